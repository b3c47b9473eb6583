"""The steps of a trading day and their gates: the instants at which they begin."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from functools import lru_cache
from heapq import heappop, heappush
from itertools import count, dropwhile

from wattmesh_protocol.charter import SECTION_SIZE, ByRoster, Charter, Member
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import DAY_S, HOUR_S, Period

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


# Minutes from the day-ahead gate, and from the metering gate.
_AHEAD = {WEEK_AHEAD: -120, PRICES: -60, DAY_AHEAD: 0, ASSOCIATION: 30, ESTIMATE: 60, CLUSTERING: 90}
_AFTER = {
    METERING: 0,
    DELIVERY: 10,
    ASSOCIATION_DELIVERY: 15,
    STORAGE: 20,
    POOL: 50,
    COOPERATIVE: 110,
    CLOSING: 170,
}
# Not a whole minute, so that no choice of the other gates falls on an intraday one.
_INTRADAY_LEAD_S = 29 * 60 + 30


def pool_axes(members: int) -> int:
    """How many axes the pool's grid must have for no line of it to be longer than a section."""
    return next(axes for axes in count(1) if SECTION_SIZE**axes >= members)


def waves_by_stage(charter: Charter, members: Sequence[Member]) -> dict[str, int]:
    """The stages that a community runs on a day with these members."""
    waves = {METERING: 1, CLOSING: 1}
    if "auction" in charter.markets:
        auction = charter.auction
        waves |= {stage: auction.waves for horizon in auction.horizons for stage in HORIZONS[horizon]}
        if not auction.firm:
            waves[DELIVERY] = 1
    if any(member.flexible for member in members):
        waves[PRICES] = 1
    if "retail" in charter.markets:
        # What a grid's rows and columns leave on opposite sides shares neither, so diagonals follow.
        axes = pool_axes(sum(not member.buyer for member in members))
        waves[POOL] = TURNS * (axes + (axes > 1))
    # With no battery, clusters could only do in part what the pool does in full.
    if "storage" in charter.markets and (POOL not in waves or any(member.battery for member in members)):
        waves |= {CLUSTERING: TURNS, STORAGE: TURNS}
    if "association" in charter.markets:
        waves |= {ASSOCIATION: TURNS, ASSOCIATION_DELIVERY: 1}
    if "cooperative" in charter.markets:
        waves |= {ESTIMATE: TURNS, COOPERATIVE: TURNS}
    return waves


@lru_cache(maxsize=4)
def _waves_in(charter: Charter) -> ByRoster[dict[str, int]]:
    return ByRoster(charter, lambda members: waves_by_stage(charter, members))


@lru_cache(maxsize=1024)
def _gate_of(charter: Charter, step: Step) -> int:
    stage = step.stage
    if stage in _AFTER:
        first = charter.day(step.day).end + (charter.gates.metering_minute + _AFTER[stage]) * 60
    elif stage in _AHEAD:
        day = charter.day(step.day - timedelta(days=6) if stage == WEEK_AHEAD else step.day)
        first = day.start - DAY_S + (charter.gates.day_ahead_minute + _AHEAD[stage]) * 60
    else:
        first = charter.day(step.day).start + INTRADAY[stage] * HOUR_S - _INTRADAY_LEAD_S
    return first + (step.wave - 1) * GATE_SPACING_S


@lru_cache(maxsize=16)
def _steps_on(charter: Charter, day: date) -> Sequence[tuple[int, Step]]:
    stages = _waves_in(charter).on(day)
    steps = [Step(stage, day, 1 + wave) for stage, waves in stages.items() for wave in range(waves)]
    return [(_gate_of(charter, step), step) for step in steps]


class Timetable:
    def __init__(self, charter: Charter, period: Period) -> None:
        self._charter = charter
        self.period = period
        self._waves = _waves_in(charter)

    @property
    def last(self) -> Step:
        return Step(CLOSING, self.period.last, 1)

    def has_stage(self, step: Step) -> bool:
        return step.wave <= self._waves.on(step.day).get(step.stage, 0)

    def __contains__(self, step: Step) -> bool:
        return self.has_stage(step) and step.day in self.period

    def gate(self, step: Step) -> int:
        return _gate_of(self._charter, step)

    def steps_on(self, day: date) -> list[Step]:
        return [step for _, step in _steps_on(self._charter, day)]

    def since(self, gate: int) -> Iterator[tuple[int, Step]]:
        """Gates and their steps, in order. Days overlap: tomorrow's auctions precede today's settlement."""
        return dropwhile(lambda timed: timed[0] < gate, self._merged())

    def __iter__(self) -> Iterator[Step]:
        return (step for _, step in self._merged())

    def _merged(self) -> Iterator[tuple[int, Step]]:
        coming: list[tuple[int, Step]] = []
        for offset in range(self.period.days):
            day = self.period.first + timedelta(days=offset)
            earliest = self.gate(Step(WEEK_AHEAD, day, 1))
            while coming and coming[0][0] < earliest:
                yield heappop(coming)
            for timed in _steps_on(self._charter, day):
                heappush(coming, timed)
        while coming:
            yield heappop(coming)
