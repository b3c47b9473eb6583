"""Better readings for past days, which `wattmesh correct` leaves in a member's folder."""

import time
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_node.runtime.optional_files import paths_in
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.units import MAX_WH, Ints

CORRECTIONS_FOLDER = "corrections"
FORMAT = 1

_Energy = list[Annotated[int, msgspec.Meta(ge=0, le=MAX_WH)]]


class CorrectionsError(InputError):
    """They cannot all be read, so no reading is known to be right."""


class Correction(msgspec.Struct, frozen=True):
    format: Annotated[int, msgspec.Meta(ge=FORMAT, le=FORMAT)]
    first: date
    last: date
    known: date | None
    start: int
    load_wh: _Energy | None
    generation_wh: _Energy | None
    """In the community's slots from `start`. None leaves that side as it was metered."""

    def is_known_on(self, day: date) -> bool:
        return self.known is None or self.known <= day


@dataclass(slots=True)
class Corrections:
    """A file is never changed, and a later one overrides an earlier. Its name tells its days."""

    folder: Path | None = None
    _read: dict[str, Correction] = field(default_factory=dict)

    def add(self, correction: Correction) -> None:
        if self.folder:
            name = f"{time.time_ns()}_{correction.first}_{correction.last}.json"
            write_atomically(self.folder / name, msgspec.json.encode(correction))

    def since(self, first: date) -> list[Correction]:
        """Those that reach this day or a later one, oldest first."""
        try:
            paths = paths_in(self.folder) if self.folder else []
        except InputError as error:
            raise CorrectionsError(str(error)) from None
        self._read = {
            path.name: self._read.get(path.name) or _read_correction(path)
            for path in paths
            if path.match("[0-9]*_*_*.json") and path.stem.rpartition("_")[2] >= str(first)
        }
        return list(self._read.values())

    def faults_since(self, first: date) -> list[str]:
        try:
            self.since(first)
        except CorrectionsError as error:
            return [str(error)]
        return []


def _read_correction(path: Path) -> Correction:
    try:
        return msgspec.json.decode(path.read_bytes(), type=Correction)
    except OSError as error:
        fault = f"cannot be read ({error.strerror}). Let this user read it, or remove it"
    except (ValueError, RecursionError) as error:
        fault = f"is damaged ({error}). Remove it"
    raise CorrectionsError(f"{path}: {fault} and run `wattmesh correct` again.")


def corrected(
    sides_wh: tuple[Ints, Ints],
    day: TradingDay,
    corrections: list[Correction],
    added_wh: tuple[Ints, Ints] | None,
) -> tuple[Ints, Ints]:
    """A day's load and generation. `added_wh` comes on top of each slot that is corrected."""
    load_wh, generation_wh = sides = sides_wh[0].copy(), sides_wh[1].copy()
    for correction in corrections:
        place = (day.slot_starts() - correction.start) // day.slot_s
        for side, better in enumerate((correction.load_wh, correction.generation_wh)):
            if better and correction.first <= day.date <= correction.last:
                slots = np.flatnonzero((place >= 0) & (place < len(better)))
                extra_wh = added_wh[side][slots] if added_wh else 0
                sides[side][slots] = (np.array(better)[place[slots]] + extra_wh).clip(0, MAX_WH)
    return load_wh, generation_wh
