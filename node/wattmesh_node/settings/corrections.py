"""Better readings for past days, which `wattmesh correct` leaves in a member's folder."""

import time
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Annotated

import msgspec

from wattmesh_node.runtime.atomic_files import make_members_folder, write_atomically
from wattmesh_node.runtime.optional_files import paths_in
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import MAX_WH

CORRECTIONS_FOLDER = "corrections"
FORMAT = 2

_Energy = list[Annotated[int, msgspec.Meta(ge=0, le=MAX_WH)]]


class CorrectionsError(InputError):
    """They cannot all be read, so no reading is known to be right."""


class Correction(msgspec.Struct, frozen=True):
    format: Annotated[int, msgspec.Meta(ge=1, le=FORMAT)]
    first: date
    last: date
    known: date | None
    start: int
    load_wh: _Energy | None
    generation_wh: _Energy | None
    """In the community's slots from `start`, like the next three. None is what the file did not hold."""
    import_wh: _Energy | None = None
    export_wh: _Energy | None = None
    quality: list[Quality] | None = None
    """None if all is measured."""
    is_whole: bool = True
    """False if it lacks a direction that the member has. By itself it then fills no unknown slot."""

    def __post_init__(self) -> None:
        if len({len(column) for column in (*self.columns, self.quality) if column}) > 1:
            raise ValueError("its columns differ in length")

    @property
    def columns(self) -> tuple[list[int] | None, ...]:
        return self.load_wh, self.generation_wh, self.import_wh, self.export_wh

    def includes(self, other: "Correction", slot_s: int) -> bool:
        """Whether it says all that the other does, and the same."""
        first, slots = (other.start - self.start) // slot_s, max(len(own or ()) for own in other.columns)
        own = [column and column[first : first + slots] for column in self.columns]
        measured = [Quality.MEASURED] * slots
        quality = self.quality[first : first + slots] if self.quality else measured
        return (
            first >= 0
            and (self.known, self.is_whole) == (other.known, other.is_whole)
            and (own, quality) == (list(other.columns), other.quality or measured)
        )

    def is_known_on(self, day: date) -> bool:
        return self.known is None or self.known <= day


@dataclass(slots=True)
class Corrections:
    """A file is never changed, and a later one overrides an earlier. Its name tells its days."""

    folder: Path | None = None
    _read: dict[str, Correction] = field(default_factory=dict)

    def add(self, correction: Correction, serial: int | None = None) -> int:
        """Returns its serial, which is by default the time."""
        serial = time.time_ns() if serial is None else serial
        if folder := self.folder:
            make_members_folder(folder)
            name = f"{serial}_{correction.first}_{correction.last}.json"
            write_atomically(folder / name, msgspec.json.encode(correction))
        return serial

    def in_memory(self) -> "Corrections":
        """As they are now, for a process that cannot read the folder."""
        return Corrections(None, {str(number): own for number, own in enumerate(self.since(date.min))})

    def has(self, serial: int) -> bool:
        paths = paths_in(self.folder) if self.folder else []
        return any(path.match(f"{serial}_*.json") for path in paths)

    def repeated_by(self, new: Correction, slot_s: int) -> tuple[int, Correction] | None:
        """The one, with its serial, that holds on those days and already says what the new one does."""
        self.since(new.first)
        for name, held in reversed(self._read.items()):
            serial = name.partition("_")[0]
            # One that gives only the other direction overrides nothing of it.
            overlaps = any(own and other for own, other in zip(held.columns, new.columns, strict=True))
            if held.first <= new.last and (overlaps or any(held.columns[:2]) or any(new.columns[:2])):
                return (int(serial), held) if serial.isdecimal() and held.includes(new, slot_s) else None
        return None

    def since(self, first: date) -> list[Correction]:
        """Those that reach this day or a later one, oldest first."""
        if not self.folder:
            return [own for own in self._read.values() if own.last >= first]
        try:
            paths = paths_in(self.folder)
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
