"""The steps of a trading day and their gates: the instants at which they begin."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from functools import lru_cache
from heapq import heappop, heappush
from itertools import accumulate, dropwhile

from wattmesh_protocol.charter import ByRoster, Charter, Member
from wattmesh_protocol.markets import DECLARED, SETTLEMENT_ORDER, UNDO, WEEK_AHEAD
from wattmesh_protocol.messages import MAX_CORRECTION_DAYS, Resettlement, Step, stage_name
from wattmesh_protocol.slots import DAY_S, FIRST_DATE, HOUR_S, LAST_DATE, Period

PRICES = "prices"
METERING = "metering"
CLOSING = "closing"
REOPENING = "reopening"

GATE_SPACING_S = 300
LAPSE_DAYS = 5
"""A deal that is still in doubt so many closings after its own lapses, and its day closes."""

_MARKETS = [DECLARED[name] for name in SETTLEMENT_ORDER]
# Minutes from the day-ahead gate, hours into the day, and minutes from the metering gate.
_AHEAD = {PRICES: -60} | {stage: minute for market in _MARKETS for stage, minute in market.ahead.items()}
_INTRADAY = {stage: hour for market in _MARKETS for stage, hour in market.intraday.items()}
_AFTER = {METERING: 0, **{market.settlement: market.minute for market in _MARKETS}, CLOSING: 170}
# Not a whole minute, so that no choice of the other gates falls on an intraday one.
_INTRADAY_LEAD_S = 29 * 60 + 30

# The stages of settling a day again, in order, each with the stage that calls for it.
_AGAIN = {
    REOPENING: METERING,
    **{undo: DECLARED[name].settlement for undo, name in UNDO.items()},
    **{stage: stage for stage in _AFTER},
}
# Frozen: stored ledgers have gates that leave room for these, whether or not they were run.
_ALWAYS_TIMED = ("auction", "association", "storage", "retail", "cooperative")
STAGES = tuple({**_AHEAD, **_INTRADAY, **_AFTER, **_AGAIN})


def first_unbegun_day(charter: Charter, today: date) -> date:
    """The first day for which nobody can have signed anything by the end of today."""
    has_week_ahead = any(WEEK_AHEAD in era.auction.horizons for era in charter.eras)
    return today + timedelta(8 if has_week_ahead else 2)


def waves_by_stage(charter: Charter, members: Sequence[Member]) -> dict[str, int]:
    """The stages that a community runs on a day with these members."""
    waves = {METERING: 1, CLOSING: 1}
    if any(member.flexible for member in members):
        waves[PRICES] = 1
    for market in _MARKETS:
        if market.name in charter.markets:
            waves |= market.waves_by_stage(charter, members)
    return waves


@lru_cache(maxsize=4)
def _waves_in(charter: Charter) -> ByRoster[dict[str, int]]:
    return ByRoster(charter, lambda members: waves_by_stage(charter, members))


def _waves_of(charter: Charter, kind: str, day: date, later: int | None) -> int:
    waves = _waves_in(charter.on(day)).on(day)
    if later is None:
        return waves.get(kind, 0)
    first_time = waves.get(_AGAIN[kind], 0) if kind in _AGAIN else 0
    return min(first_time, 1) if kind in UNDO else first_time


@lru_cache(maxsize=16)
def _seconds_again(charter: Charter, night: date) -> tuple[dict[str, int], int]:
    """When each stage begins as a day is settled again, and how long the day takes. A wave takes a second.

    A newer market takes room only once the community has run it, and so moves no gate of an earlier night.
    """
    eras = charter.eras[: 1 + sum(amendment.start <= night for amendment in charter.amendments)]
    timed = {*_ALWAYS_TIMED, *(name for era in eras for name in era.markets)}
    room = dict.fromkeys(_AGAIN, 0) | {REOPENING: 1, METERING: 1, CLOSING: 2}
    for market in _MARKETS:
        if market.name in timed:
            room |= {market.undo: 1, market.settlement: market.most_waves}
    *begins, whole = accumulate(room.values(), initial=0)
    return dict(zip(room, begins, strict=True)), whole


@lru_cache(maxsize=1024)
def _gate_of(charter: Charter, step: Step) -> int:
    stage, gates = step.stage, charter.on(step.day).gates
    if (later := step.later) is not None:
        closing = _gate_of(charter, Step(CLOSING, step.night, 1))
        begins, day_s = _seconds_again(charter, step.night)
        return closing + (MAX_CORRECTION_DAYS - later) * day_s + begins[step.kind] + step.wave
    if stage in _AFTER:
        first = charter.day(step.day).end + (gates.metering_minute + _AFTER[stage]) * 60
    elif stage in _AHEAD:
        day = charter.day(step.day - timedelta(days=6) if stage == WEEK_AHEAD else step.day)
        first = day.start - DAY_S + (gates.day_ahead_minute + _AHEAD[stage]) * 60
    else:
        first = charter.day(step.day).start + _INTRADAY[stage] * HOUR_S - _INTRADAY_LEAD_S
    return first + (step.wave - 1) * GATE_SPACING_S


@lru_cache(maxsize=64)
def _steps_on(charter: Charter, day: date, later: int | None = None) -> Sequence[tuple[int, Step]]:
    steps = [
        Step(stage_name(kind, later), day, 1 + wave)
        for kind in (_waves_in(charter.on(day)).on(day) if later is None else _AGAIN)
        for wave in range(_waves_of(charter, kind, day, later))
    ]
    return [(_gate_of(charter, step), step) for step in steps]


class Timetable:
    def __init__(
        self,
        charter: Charter,
        period: Period,
        resettlements: Mapping[date, Resettlement] | None = None,
        last_night: date | None = None,
    ) -> None:
        """A member that has left keeps its nights up to `last_night`, as its days may be settled again."""
        self._charter, self.period, self._resettlements = charter, period, resettlements or {}
        self._nights = Period(period.first, (last_night - period.first).days + 1) if last_night else period

    @property
    def last(self) -> Step:
        return Step(CLOSING, self.period.last, 1)

    def has_stage(self, step: Step) -> bool:
        is_sane = FIRST_DATE <= step.day <= LAST_DATE
        return is_sane and step.wave <= _waves_of(self._charter, step.kind, step.day, step.later)

    def __contains__(self, step: Step) -> bool:
        if step.day not in self.period:
            return step.day in self._nights and step.stage in (METERING, CLOSING)
        return self.has_stage(step) and (step.later is None or step.day in self._days_again(step.night))

    def gate(self, step: Step) -> int:
        return _gate_of(self._charter, step)

    def steps_on(self, day: date) -> list[Step]:
        return [step for _, step in _steps_on(self._charter, day)]

    def since(self, gate: int) -> Iterator[tuple[int, Step]]:
        """Gates and their steps, in order. Days overlap: tomorrow's auctions precede today's settlement."""
        nights = self._nights.since(self._charter.date_at(gate) - timedelta(2)) if gate > 0 else self._nights
        return dropwhile(lambda timed: timed[0] < gate, self._merged(nights))

    def __iter__(self) -> Iterator[Step]:
        return (step for _, step in self._merged(self._nights))

    def _days_again(self, night: date) -> Period:
        if night not in self._nights or (again := self._resettlements.get(night)) is None:
            return Period(night, 0)
        return Period(again.first, (min(again.last, self.period.last) - again.first).days + 1)

    def _merged(self, nights: Period) -> Iterator[tuple[int, Step]]:
        coming: list[tuple[int, Step]] = []
        for offset in range(nights.days):
            day = nights.first + timedelta(days=offset)
            earliest = self.gate(Step(WEEK_AHEAD, day, 1))
            while coming and coming[0][0] < earliest:
                yield heappop(coming)
            timed = [pair for pair in _steps_on(self._charter, day) if day in self.period or pair[1] in self]
            for earlier in self._days_again(day).since(self.period.first).dates():
                timed += _steps_on(self._charter, earlier, (day - earlier).days)
            for pair in timed:
                heappush(coming, pair)
        while coming:
            yield heappop(coming)
