"""A run of meter readings."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import IntEnum
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from wattmesh_protocol.slots import DAY_S, FIRST_DATE, LAST_DATE, Period, midnight
from wattmesh_protocol.units import Ints

BOTH_REGISTERS = frozenset(("import", "export"))


class Quality(IntEnum):
    """How a slot's energy is known. Where several sources make a slot, it has the highest of theirs."""

    MEASURED = 0
    ESTIMATED = 1
    UNKNOWN = 2


def zero() -> Ints:
    """The default of a column that is as long as the others, and zero throughout."""
    return np.zeros((), np.int64)


@dataclass(frozen=True, slots=True)
class Readings:
    """Consecutive slots from `start`. An unknown slot holds no energy."""

    start: int
    slot_s: int
    load_wh: Ints
    generation_wh: Ints
    two_way_wh: Ints = field(default_factory=zero)
    """The lesser of the grid meter's two registers: so much went both in and out within the slot."""
    quality: Ints = field(default_factory=zero)
    registers: frozenset[str] = frozenset()
    """Which of "import" and "export" the source has. With neither, it is netted in slots of any length."""

    def __post_init__(self) -> None:
        for name in ("two_way_wh", "quality"):
            if not (column := getattr(self, name)).ndim:
                object.__setattr__(self, name, np.broadcast_to(column, self.load_wh.shape))

    @classmethod
    def of_registers(
        cls, start: int, slot_s: int, import_wh: Ints, export_wh: Ints, quality: Ints | None = None
    ) -> Self:
        """From a grid meter alone, which shows no more of the load and the generation than these."""
        two_way_wh, quality = np.minimum(import_wh, export_wh), zero() if quality is None else quality
        return cls(start, slot_s, import_wh, export_wh, two_way_wh, quality, BOTH_REGISTERS)

    @property
    def end(self) -> int:
        return self.start + len(self.load_wh) * self.slot_s

    @property
    def net_wh(self) -> Ints:
        """Positive where energy is lacking, and negative where it is spare."""
        return self.load_wh - self.generation_wh

    @property
    def import_wh(self) -> Ints:
        return np.maximum(self.net_wh, 0) + self.two_way_wh

    @property
    def export_wh(self) -> Ints:
        return np.maximum(-self.net_wh, 0) + self.two_way_wh

    @property
    def is_known(self) -> NDArray[np.bool_]:
        return self.quality < Quality.UNKNOWN.value

    @property
    def columns(self) -> tuple[Ints, Ints, Ints, Ints]:
        return self.load_wh, self.generation_wh, self.two_way_wh, self.quality

    def slot_starts(self) -> Ints:
        return np.arange(self.start, self.end, self.slot_s, dtype=np.int64)

    def between(self, start: int, end: int) -> "Readings":
        """The slots that lie wholly within this time."""
        first = max(0, -((self.start - start) // self.slot_s))
        last = max(first, (end - self.start) // self.slot_s)
        return self.with_columns(self.start + first * self.slot_s, (own[first:last] for own in self.columns))

    def with_columns(self, start: int, columns: Iterable[Ints]) -> "Readings":
        load_wh, generation_wh, two_way_wh, quality = columns
        return Readings(start, self.slot_s, load_wh, generation_wh, two_way_wh, quality, self.registers)

    def padded(self, start: int, end: int) -> "Readings":
        """Just this time. The slots that these readings lack are unknown."""
        own, columns = self.between(start, end), np.zeros((4, (end - start) // self.slot_s), np.int64)
        first, columns[-1] = (own.start - start) // self.slot_s, Quality.UNKNOWN
        columns[:, first : first + len(own.load_wh)] = own.columns
        return self.with_columns(start, columns)

    def to_learn_from(self) -> "Readings":
        """From the first known slot to the last. One between them that is unknown gets what is usual then."""
        if (is_known := self.is_known).all():
            return self
        if not len(known := self.slot_starts()[is_known]):
            return self.between(self.start, self.start)
        own = self.between(int(known[0]), int(known[-1]) + self.slot_s)
        time_of_day, is_known = own.slot_starts() % DAY_S // self.slot_s, own.is_known
        counts = np.bincount(time_of_day, is_known)[time_of_day]

        def filled(energy_wh: Ints) -> Ints:
            usual_wh = np.bincount(time_of_day, energy_wh)[time_of_day] / np.maximum(counts, 1)
            usual_wh[counts == 0] = energy_wh[is_known].mean()
            return np.where(is_known, energy_wh, np.rint(usual_wh).astype(np.int64))

        return Readings(own.start, self.slot_s, filled(own.load_wh), filled(own.generation_wh))

    def whole_days(self, zone: ZoneInfo) -> Period:
        first = datetime.fromtimestamp(self.start - 1, zone).date() + timedelta(days=1)
        return Period(first, max(0, (datetime.fromtimestamp(self.end, zone).date() - first).days))


class NoLoad(Readings):
    """Of a battery with no home behind its meter: zero at all times. It holds no slots until it is asked."""

    @classmethod
    def of(cls, zone: ZoneInfo, slot_s: int) -> Self:
        return cls(midnight(LAST_DATE, zone), slot_s, np.zeros(0, np.int64), np.zeros(0, np.int64))

    def between(self, start: int, end: int) -> Readings:
        first = start + (self.start - start) % self.slot_s
        nothing_wh = np.zeros(max(0, (end - first) // self.slot_s), np.int64)
        return Readings(first, self.slot_s, nothing_wh, nothing_wh)

    def whole_days(self, zone: ZoneInfo) -> Period:
        return Period(FIRST_DATE, (LAST_DATE - FIRST_DATE).days + 1)
