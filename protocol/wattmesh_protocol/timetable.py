"""The steps of a trading day and their gates: the instants at which they begin."""

from collections.abc import Iterator
from datetime import timedelta
from heapq import merge

from wattmesh_protocol.charter import Charter
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import HOUR_S, Period

DAY_AHEAD = "day-ahead"
METERING = "metering"
DELIVERY = "delivery"
CLOSING = "closing"

GATE_SPACING_S = 600

# Seconds from the day's start, then from its end.
_AHEAD = {DAY_AHEAD: -HOUR_S}
_AFTER = {METERING: GATE_SPACING_S, DELIVERY: 2 * GATE_SPACING_S, CLOSING: 3 * HOUR_S}


class Timetable:
    def __init__(self, charter: Charter, period: Period) -> None:
        self._charter = charter
        self._period = period
        self._waves = {METERING: 1, CLOSING: 1}
        if "auction" in charter.markets:
            self._waves |= {DAY_AHEAD: charter.auction.waves, DELIVERY: 1}

    @property
    def last(self) -> Step:
        return Step(CLOSING, self._period.last, 1)

    def has_stage(self, step: Step) -> bool:
        return step.wave <= self._waves.get(step.stage, 0)

    def __contains__(self, step: Step) -> bool:
        return self.has_stage(step) and step.day in self._period

    def gate(self, step: Step) -> int:
        day = self._charter.day(step.day)
        first = day.start + _AHEAD[step.stage] if step.stage in _AHEAD else day.end + _AFTER[step.stage]
        return first + (step.wave - 1) * GATE_SPACING_S

    def __iter__(self) -> Iterator[Step]:
        """Steps by their gates. Days overlap: tomorrow's auctions come before today's settlement."""
        return merge(*map(self._steps_of, self._waves), key=self.gate)

    def _steps_of(self, stage: str) -> Iterator[Step]:
        for offset in range(self._period.days):
            for wave in range(1, self._waves[stage] + 1):
                yield Step(stage, self._period.first + timedelta(days=offset), wave)
