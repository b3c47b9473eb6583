"""The steps of a trading day and their gates: the instants at which they begin."""

from collections.abc import Iterator
from datetime import timedelta
from heapq import merge
from itertools import count
from typing import NamedTuple

from wattmesh_protocol.charter import SECTION_SIZE, Charter
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import Period

WEEK_AHEAD = "week-ahead"
PRICES = "prices"
DAY_AHEAD = "day-ahead"
ASSOCIATION = "association"
ESTIMATE = "estimate"
CLUSTERING = "clustering"
INTRADAY = {f"intraday-{hour}": hour for hour in (9, 12, 15)}
"""Each trades the slots from so many hours into the day."""
METERING = "metering"
DELIVERY = "delivery"
ASSOCIATION_DELIVERY = "association-delivery"
STORAGE = "storage"
POOL = "pool"
COOPERATIVE = "cooperative"
CLOSING = "closing"

HORIZONS = {WEEK_AHEAD: (WEEK_AHEAD,), DAY_AHEAD: (DAY_AHEAD,), "intraday": tuple(INTRADAY)}
AUCTION_STAGES = tuple(stage for stages in HORIZONS.values() for stage in stages)
GATE_SPACING_S = 300
TURNS = 3
"""A group's deal has a wave for its convener, and one for each member who may step in."""


class _Gate(NamedTuple):
    midnight: int
    """0 is the day's start, 1 its end, and -6 the start of the sixth day before."""
    minutes: int


_GATES = {
    WEEK_AHEAD: _Gate(-6, -240),
    PRICES: _Gate(0, -180),
    DAY_AHEAD: _Gate(0, -120),
    ASSOCIATION: _Gate(0, -90),
    ESTIMATE: _Gate(0, -60),
    CLUSTERING: _Gate(0, -30),
    **{stage: _Gate(0, hour * 60 - 30) for stage, hour in INTRADAY.items()},
    METERING: _Gate(1, 10),
    DELIVERY: _Gate(1, 20),
    ASSOCIATION_DELIVERY: _Gate(1, 25),
    STORAGE: _Gate(1, 30),
    POOL: _Gate(1, 60),
    COOPERATIVE: _Gate(1, 120),
    CLOSING: _Gate(1, 180),
}


def pool_axes(charter: Charter) -> int:
    """How many ways the pool's grid must have for no line of it to be longer than a section."""
    return next(axes for axes in count(1) if SECTION_SIZE**axes >= len(charter.members))


def waves_by_stage(charter: Charter) -> dict[str, int]:
    """The stages that a community runs."""
    waves = {METERING: 1, CLOSING: 1}
    if "auction" in charter.markets:
        auction = charter.auction
        waves |= {stage: auction.waves for horizon in auction.horizons for stage in HORIZONS[horizon]}
        if not auction.firm:
            waves[DELIVERY] = 1
    if any(member.flexible for member in charter.members):
        waves[PRICES] = 1
    if "retail" in charter.markets:
        # What a grid's rows and columns leave on opposite sides shares neither, so diagonals follow.
        axes = pool_axes(charter)
        waves[POOL] = TURNS * (axes + (axes > 1))
    # With no battery, clusters could only do in part what the pool does in full.
    if "storage" in charter.markets and (POOL not in waves or any(m.battery for m in charter.members)):
        waves |= {CLUSTERING: TURNS, STORAGE: TURNS}
    if "association" in charter.markets:
        waves |= {ASSOCIATION: TURNS, ASSOCIATION_DELIVERY: 1}
    if "cooperative" in charter.markets:
        waves |= {ESTIMATE: TURNS, COOPERATIVE: TURNS}
    return waves


class Timetable:
    def __init__(self, charter: Charter, period: Period) -> None:
        self._charter = charter
        self.period = period
        self.waves = waves_by_stage(charter)

    @property
    def last(self) -> Step:
        return Step(CLOSING, self.period.last, 1)

    def has_stage(self, step: Step) -> bool:
        return step.wave <= self.waves.get(step.stage, 0)

    def __contains__(self, step: Step) -> bool:
        return self.has_stage(step) and step.day in self.period

    def gate(self, step: Step) -> int:
        midnight, minutes = _GATES[step.stage]
        day = self._charter.day(step.day + timedelta(days=midnight) if midnight else step.day)
        return day.start + minutes * 60 + (step.wave - 1) * GATE_SPACING_S

    def __iter__(self) -> Iterator[Step]:
        """Steps by their gates. Days overlap: tomorrow's auctions come before today's settlement."""
        return merge(*map(self._steps_of, self.waves), key=self.gate)

    def _steps_of(self, stage: str) -> Iterator[Step]:
        for offset in range(self.period.days):
            for wave in range(1, self.waves[stage] + 1):
                yield Step(stage, self.period.first + timedelta(days=offset), wave)
