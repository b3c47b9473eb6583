"""Runs a real battery by the cluster's rule.

Each round, every mate says what its home has needed in the slot so far, and its power now. The rule gives the
battery's share of that. A meter bills import and export apart, so in one slot a battery either gives to its
mates or takes from them, and is otherwise left to serve its home. A home's need leaves out its battery, so no
set-point feeds back into another.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.battery import LEVEL_PER_WH, NO_BATTERY, Battery
from wattmesh_orchestrator.storage.mate import Mate
from wattmesh_orchestrator.storage.orders import MateDay
from wattmesh_orchestrator.storage.rule import slot_trades, worth_of
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.tables import Orders
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, Ints

STALE_ROUNDS = 4
"""A report that is older is dropped."""

_AHEAD_S = 180
_AHEAD_ROUNDS = 3
"""Power is taken to last for the longer of the two, in which a battery also catches up."""
_CATCH_UP = 3
"""A battery gives or takes at most so many times the power that its cluster lacks or has spare."""
_MARGIN = 2
"""A smaller trade than so many of its home's usual swings could turn the meter's direction."""
_SMOOTHING_S = 600
_TOLERANCE_W = 200
_DISOBEDIENT_ROUNDS = 12
_RETRY_S = HOUR_S


class SlotTerms(NamedTuple):
    """What holds for a member throughout one slot."""

    start: int
    slot_s: int
    import_price: int
    export_price: int
    fee: int
    bought_wh: int = 0
    sold_wh: int = 0
    """Both by contracts with others than mates, which settle before the cluster does."""
    battery: Battery | None = None
    """Only if the node may control it."""
    marks: Ints | None = None
    connection_wh: int | None = None

    @property
    def end(self) -> int:
        return self.start + self.slot_s


class Sensed(NamedTuple):
    """Energy since the slot began, and power now. The battery's is positive when it discharges."""

    home_wh: float
    home_w: float
    battery_wh: float = 0
    battery_w: float = 0
    charge: float | None = None
    """From 0 to 1."""


class Report(NamedTuple):
    orders: Orders
    """As for a day of one slot."""
    level_alone: int
    direction: int
    """Whether its battery would give to mates (1), or take from them (-1)."""
    grid_w: int
    """What its meter would show now, if its battery only served its home."""


class Decision(NamedTuple):
    discharge_w: float | None
    """None leaves the battery to serve its own home."""
    limit: int = MAX_PRICE
    floor: int = -MAX_PRICE
    """The price at which what it has taken, or given, in this slot is worth the member's while."""


@dataclass(slots=True)
class _Slot:
    """What the loop remembers of the present slot."""

    terms: SlotTerms
    is_whole: bool
    """Whether it has seen the slot begin. Otherwise it cannot know what the battery has already traded."""
    need_wh: int = 0
    import_wh: float = 0
    export_wh: float = 0
    side: int = 0
    """Whether the battery has been steered to export (1), or to import (-1)."""
    prices: tuple[int, int] = MAX_PRICE, -MAX_PRICE

    def count(self, sensed: Sensed) -> None:
        gain_wh = sensed.home_wh - sensed.battery_wh - (self.import_wh - self.export_wh)
        self.import_wh, self.export_wh = self.import_wh + max(0, gain_wh), self.export_wh + max(0, -gain_wh)


@dataclass(slots=True)
class ControlLoop:
    """Each round takes a `report`, and then a `decide`."""

    round_s: float
    is_disobedient: bool = False
    _slot: _Slot | None = None
    _home_w: float | None = None
    _swing_w: float = 0
    _level_alone: int = 0
    _direction: int = 0
    _turned_at: float = 0
    _asked_w: float | None = None
    _missed_rounds: int = 0
    _retry_at: float = 0

    def report(self, now: float, terms: SlotTerms, sensed: Sensed) -> Report:
        self._check_obedience(now, sensed)
        swing_w = 0 if self._home_w is None else abs(sensed.home_w - self._home_w)
        self._swing_w += min(1, self.round_s / _SMOOTHING_S) * (swing_w - self._swing_w)
        self._home_w, ahead_h = sensed.home_w, self._ahead_s(now, terms) / HOUR_S
        need_wh = round(np.clip(sensed.home_wh + sensed.home_w * ahead_h, -MAX_WH, MAX_WH))
        store, level, in_wh, out_wh = NO_BATTERY, 0, 0, 0
        flow_wh, flow_w = round(sensed.battery_wh + sensed.battery_w * ahead_h), sensed.battery_w
        if (battery := self._battery(terms, sensed)) and terms.marks is None:
            store, level = battery.store, _level_at_start(battery, sensed)
            in_wh, out_wh = _limits_wh(battery, terms, need_wh)
            in_wh = int(np.clip(battery.charge_w * ahead_h - sensed.battery_wh, 0, in_wh))
            out_wh = int(np.clip(battery.discharge_w * ahead_h + sensed.battery_wh, 0, out_wh))
            flow_wh, _ = store.serve(level, need_wh, in_wh, out_wh)
            flow_w = _able_w(battery, sensed, sensed.home_w)
            # It keeps what its own home will need until the slot ends, or the meter would turn.
            kept_wh = round(sensed.home_w * ((terms.end - now) / HOUR_S - ahead_h))
            out_wh = min(out_wh, max(flow_wh, 0, (level - store.floor) // LEVEL_PER_WH - kept_wh))
            in_wh = min(in_wh, max(-flow_wh, 0, (store.top - level) // store.gain + 1 + kept_wh))
        left_wh, grid_w = _left(need_wh, flow_wh), _left(sensed.home_w, flow_w)
        contracted_wh = min(max(left_wh, -terms.sold_wh), terms.bought_wh)
        need_wh = int((need_wh if store.top else left_wh) - contracted_wh)
        slot = self._slot_at(now, terms, level)
        slot.need_wh, prices = need_wh, (terms.import_price - terms.fee, terms.export_price)
        slot.count(sensed)
        need, limit, floor, most_in, most_out = np.array([[need_wh, *prices, in_wh, out_wh]]).T
        orders = MateDay(need, limit, floor, store, level, most_in, most_out).orders()
        direction, grid_w = self._direction if store.top else 0, np.clip(grid_w, -MAX_WH, MAX_WH)
        return Report(orders, min(self._level_alone, store.top), direction, round(grid_w))

    def decide(
        self, now: float, terms: SlotTerms, sensed: Sensed, reports: list[Report], own: int
    ) -> Decision:
        """`reports` are the fresh ones, in an order on which all agree. `own` is this member's place."""
        mates = [Mate.of(report.orders) for report in reports]
        for mate, report in zip(mates, reports, strict=True):
            mate.level_alone = report.level_alone
        # As a slot begins, no mate has been heard in it yet. That is no turn.
        direction = int(np.sign(sum(each.slots[0].need_wh - _flow_wh(each, 0) for each in mates)))
        if mates[1:] and direction != self._direction:
            self._direction, self._turned_at = direction, now
        slot, self._asked_w = self._slot_at(now, terms, mates[own].level), None
        if (battery := self._battery(terms, sensed)) and terms.marks is not None:
            self._asked_w = self._by_marks(now, slot, battery, sensed, terms.marks)
        elif battery and slot.is_whole:
            self._asked_w = self._for_mates(now, slot, battery, sensed, reports, mates, own)
        return Decision(self._asked_w, *slot.prices)

    def begin_day(self) -> None:
        """As in the rule, all that a battery holds at midnight is its owner's."""
        self._slot = None

    def rest(self) -> None:
        """For a round with no readings."""
        self._asked_w = self._home_w = None

    def _battery(self, terms: SlotTerms, sensed: Sensed) -> Battery | None:
        return None if sensed.charge is None or self.is_disobedient else terms.battery

    @property
    def _most_ahead_s(self) -> float:
        return max(_AHEAD_S, _AHEAD_ROUNDS * self.round_s)

    def _ahead_s(self, now: float, terms: SlotTerms) -> float:
        return min(terms.end - now, self._most_ahead_s)

    def _for_mates(
        self,
        now: float,
        slot: _Slot,
        battery: Battery,
        sensed: Sensed,
        reports: list[Report],
        mates: list[Mate],
        own: int,
    ) -> float | None:
        """Steers until one register of the meter shows the battery's share of the slot so far."""
        terms, mate = slot.terms, mates[own]
        trades = slot_trades(mates, 0, terms.fee)
        bought_wh = sum(wh * ((buyer == own) - (seller == own)) for seller, buyer, wh, _ in trades)
        flow_wh = _flow_wh(mate, bought_wh)
        if not (side := int(np.sign(flow_wh - _flow_wh(mate, 0)))) or side == -slot.side:
            return None
        ahead_s, own_w = self._ahead_s(now, terms), _able_w(battery, sensed, sensed.home_w)
        shown_wh = slot.export_wh if side > 0 else slot.import_wh
        owed_wh = side * (flow_wh - sensed.home_wh - sensed.home_w * ahead_s / HOUR_S) - shown_wh
        owed_w = owed_wh * HOUR_S / max(ahead_s, self.round_s)
        most_w = _CATCH_UP * side * sum(report.grid_w for report in reports)
        power_w = side * min(side * sensed.home_w + owed_w, side * own_w + most_w)
        # By then each mate has either heard of this turn, or dropped this member.
        is_known = now - self._turned_at > (STALE_ROUNDS + 1) * self.round_s
        if not (is_known and self._direction == side and all(side * each.direction >= 0 for each in reports)):
            power_w = side * min(side * power_w, max(side * sensed.home_w, 0))
        power_w = _able_w(battery, sensed, _within_connection(terms, sensed, power_w))
        if side * (power_w - own_w) <= 0 or side * (power_w - sensed.home_w) <= _MARGIN * self._swing_w:
            return None
        supply, demand = mate.tranches(0, terms.fee)
        slot.side = side
        if side > 0:
            slot.prices = MAX_PRICE, worth_of(supply, -bought_wh) // -bought_wh
        else:
            slot.prices = worth_of(demand, bought_wh) // bought_wh, -MAX_PRICE
        return power_w

    def _by_marks(
        self, now: float, slot: _Slot, battery: Battery, sensed: Sensed, marks: Ints
    ) -> float | None:
        """Where they ask for no more than that it serves its home, its own controller does that best."""
        terms, store = slot.terms, battery.store
        span_s = round(max(self._ahead_s(now, terms), 2 * self.round_s))
        left_s = max(span_s, round(terms.end - now))
        level, need_wh = int((sensed.charge or 0) * store.top), round(sensed.home_w * span_s / HOUR_S)
        wanted_wh = store.wanted_wh(level, need_wh, marks.tolist(), span_s, left_s)
        wanted_w = sensed.home_w if wanted_wh and wanted_wh == need_wh else wanted_wh * HOUR_S / span_s
        if side := (wanted_wh > max(need_wh, 0)) - (wanted_wh < min(need_wh, 0)):
            # Having bought or sold past a mark, it does not go back.
            wanted_w, slot.side = (0, slot.side) if side == -slot.side else (wanted_w, side)
        power_w = _able_w(battery, sensed, _within_connection(terms, sensed, wanted_w))
        return None if sensed.home_w and power_w == _able_w(battery, sensed, sensed.home_w) else power_w

    def _check_obedience(self, now: float, sensed: Sensed) -> None:
        """A battery that keeps missing its set-point is left alone for a while, and no mate counts on it."""
        if self._asked_w is not None and abs(self._asked_w) > _TOLERANCE_W:
            is_missed = abs(sensed.battery_w - self._asked_w) > _TOLERANCE_W + abs(self._asked_w) / 2
            self._missed_rounds = self._missed_rounds + 1 if is_missed else 0
        if self._missed_rounds >= _DISOBEDIENT_ROUNDS:
            self._missed_rounds, self._retry_at = 0, now + _RETRY_S
        self.is_disobedient = now < self._retry_at

    def _slot_at(self, now: float, terms: SlotTerms, level: int) -> _Slot:
        """Follows the level that the battery would have with no cluster. With no trade it is the real one."""
        if (before := self._slot) and before.terms.start == terms.start:
            return before
        if before and (battery := before.terms.battery) and before.terms.end == terms.start:
            limits_wh = _limits_wh(battery, before.terms, before.need_wh)
            _, level = battery.store.serve(self._level_alone, before.need_wh, *limits_wh)
        self._level_alone = level
        self._slot = _Slot(terms, now - terms.start <= self._most_ahead_s)
        return self._slot


def _flow_wh(mate: Mate, bought_wh: int) -> int:
    need_wh, in_wh, out_wh, *_ = mate.slots[0]
    return mate.store.serve(mate.level, need_wh - bought_wh, in_wh, out_wh)[0]


def _left(need: float, flow: float) -> float:
    """Of a home's need. What its battery draws from the grid, or gives to it, is no mate's to cover."""
    return min(max(need - flow, min(need, 0)), max(need, 0))


def _able_w(battery: Battery, sensed: Sensed, power_w: float) -> float:
    charge_wh = (sensed.charge or 0) * battery.capacity_wh
    most_in_w, most_out_w = battery.charge_w * (charge_wh < battery.capacity_wh), battery.discharge_w
    return min(max(power_w, -most_in_w), most_out_w * (charge_wh > battery.floor_wh))


def _within_connection(terms: SlotTerms, sensed: Sensed, power_w: float) -> float:
    limit_w = np.inf if terms.connection_wh is None else terms.connection_wh * HOUR_S / terms.slot_s
    return min(max(power_w, sensed.home_w - limit_w), sensed.home_w + limit_w)


def _level_at_start(battery: Battery, sensed: Sensed) -> int:
    store, flow_wh = battery.store, sensed.battery_wh
    level = (sensed.charge or 0) * store.top + flow_wh * (LEVEL_PER_WH if flow_wh > 0 else store.gain)
    return int(np.clip(level, 0, store.top))


def _limits_wh(battery: Battery, terms: SlotTerms, need_wh: int) -> tuple[int, int]:
    prices = np.array([[terms.import_price], [terms.export_price]])
    in_wh, out_wh = (int(limit[0]) for limit in battery.limits_wh(terms.slot_s, *prices))
    if (limit_wh := terms.connection_wh) is None:
        return in_wh, out_wh
    return min(in_wh, max(0, limit_wh - need_wh)), min(out_wh, max(0, limit_wh + need_wh))
