"""Runs a real battery by the cluster's rule.

Each round, every mate says what its home will have needed by the end of the slot. The rule gives the
battery's flow for that slot, and the set-point spreads what is still missing over the time left. A home's
need leaves out its battery, so no set-point feeds back into another.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.battery import LEVEL_PER_WH, NO_BATTERY, Battery, follow
from wattmesh_orchestrator.storage.mate import Mate
from wattmesh_orchestrator.storage.orders import MateDay
from wattmesh_orchestrator.storage.rule import slot_trades, worth_of
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.tables import Orders
from wattmesh_protocol.units import MAX_WH, Ints

STALE_ROUNDS = 4
"""A report that is older is dropped."""

_SMOOTHING_S = 180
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
    """Both by contracts, which settle before the cluster does."""
    battery: Battery | None = None
    """Only if the node may control it."""
    marks: Ints | None = None
    connection_wh: int | None = None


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


class Decision(NamedTuple):
    discharge_w: float | None
    """None leaves the battery to serve its own home."""
    limit: int
    floor: int
    """The prices within which this slot's trade is worth the member's while."""


@dataclass(slots=True)
class ControlLoop:
    """Each round takes a `report`, and then a `decide`."""

    round_s: float
    is_disobedient: bool = False
    _terms: SlotTerms | None = None
    _usual_w: float | None = None
    _need_wh: int = 0
    _level_alone: int = 0
    _planned_wh: int | None = None
    _is_engaged: bool = False
    _direction: int = 0
    _turned_at: float = 0
    _asked_w: float | None = None
    _missed_rounds: int = 0
    _retry_at: float = 0

    def report(self, now: float, terms: SlotTerms, sensed: Sensed) -> Report:
        self._check_obedience(now, sensed)
        usual_w = sensed.home_w if self._usual_w is None else self._usual_w
        self._usual_w = usual_w + min(1, self.round_s / _SMOOTHING_S) * (sensed.home_w - usual_w)
        left_h = (terms.start + terms.slot_s - now) / HOUR_S
        need_wh = round(np.clip(sensed.home_wh + self._usual_w * left_h, -MAX_WH, MAX_WH))
        self._planned_wh = None
        store, level, in_wh, out_wh = NO_BATTERY, 0, 0, 0
        flow_wh = round(sensed.battery_wh + sensed.battery_w * left_h)
        if (battery := terms.battery) and sensed.charge is not None and not self.is_disobedient:
            start_level = _level_at_start(battery, sensed.charge, sensed.battery_wh)
            if terms.marks is None:
                store, level = battery.store, start_level
                in_wh, out_wh = _limits_wh(battery, terms, need_wh)
                in_wh = int(np.clip(battery.charge_w * left_h - sensed.battery_wh, 0, in_wh))
                out_wh = int(np.clip(battery.discharge_w * left_h + sensed.battery_wh, 0, out_wh))
                flow_wh = store.serve(level, need_wh, in_wh, out_wh)[0]
            else:
                slot = np.array([need_wh]), terms.marks[None], terms.connection_wh
                flow_wh = self._planned_wh = int(follow(battery, terms.slot_s, start_level, *slot)[0][0])
        # What a battery draws from the grid, or gives to it, is no mate's to cover.
        left_wh = min(max(need_wh - flow_wh, min(need_wh, 0)), max(need_wh, 0))
        need_wh = (need_wh if store.top else left_wh) - min(max(left_wh, -terms.sold_wh), terms.bought_wh)
        self._track_level_alone(terms, level)
        self._need_wh, prices = need_wh, (terms.import_price - terms.fee, terms.export_price)
        need, limit, floor, most_in, most_out = np.array([[need_wh, *prices, in_wh, out_wh]]).T
        orders = MateDay(need, limit, floor, store, level, most_in, most_out).orders()
        return Report(orders, min(self._level_alone, store.top), self._direction if store.top else 0)

    def decide(
        self, now: float, terms: SlotTerms, sensed: Sensed, reports: list[Report], own: int
    ) -> Decision:
        """`reports` are the fresh ones, in an order on which all agree. `own` is this member's place."""
        mates = [Mate.of(report.orders) for report in reports]
        for mate, report in zip(mates, reports, strict=True):
            mate.level_alone = report.level_alone
        trades, mate = list(slot_trades(mates, 0, terms.fee)), mates[own]
        bought_wh = sum(wh * ((buyer == own) - (seller == own)) for seller, buyer, wh, _ in trades)
        (need_wh, in_wh, out_wh, limit, floor), (supply, demand) = mate.slots[0], mate.tranches(0, terms.fee)
        flow_wh, alone_wh = (
            mate.store.serve(mate.level, need_wh - wh, in_wh, out_wh)[0] for wh in (bought_wh, 0)
        )
        if (direction := int(np.sign(sum(each.slots[0].need_wh for each in mates)))) != self._direction:
            self._direction, self._turned_at = direction, now
        self._is_engaged = bool(mate.store.top and mates[1:] and (self._is_engaged or flow_wh != alone_wh))
        self._asked_w = None
        if terms.battery and self._planned_wh is not None:
            self._asked_w = self._spread(now, terms, terms.battery, sensed, self._planned_wh, (-1, 1))
        elif terms.battery and self._is_engaged:
            # By then each mate has either heard of this turn, or dropped this member.
            is_known = now - self._turned_at > (STALE_ROUNDS + 1) * self.round_s
            may_trade = is_known and all(report.direction * direction >= 0 for report in reports)
            self._asked_w = self._spread(now, terms, terms.battery, sensed, flow_wh, (direction * may_trade,))
        if bought_wh > 0:
            limit = min(limit, worth_of(demand, bought_wh) // bought_wh)
        elif bought_wh < 0:
            floor = max(floor, worth_of(supply, -bought_wh) // -bought_wh)
        return Decision(self._asked_w, limit, floor)

    def begin_day(self) -> None:
        """As in the rule, all that a battery holds at midnight is its owner's."""
        self._terms = None

    def rest(self) -> None:
        """For a round with no readings."""
        self._asked_w = self._usual_w = None

    def _spread(
        self,
        now: float,
        terms: SlotTerms,
        battery: Battery,
        sensed: Sensed,
        flow_wh: int,
        directions: tuple[int, ...],
    ) -> float:
        """Beyond serving its own home, the battery goes only in these directions."""
        left_s = max(terms.start + terms.slot_s - now, 2 * self.round_s)
        power_w = (flow_wh - sensed.battery_wh) * HOUR_S / left_s
        least_w = -np.inf if -1 in directions else min(sensed.home_w, 0)
        power_w = min(max(power_w, least_w), np.inf if 1 in directions else max(sensed.home_w, 0))
        if terms.connection_wh is not None:
            limit_w = terms.connection_wh * HOUR_S / terms.slot_s
            power_w = min(max(power_w, sensed.home_w - limit_w), sensed.home_w + limit_w)
        charge_wh = (sensed.charge or 0) * battery.capacity_wh
        most_in, most_out = battery.charge_w * (charge_wh < battery.capacity_wh), battery.discharge_w
        return min(max(power_w, -most_in), most_out * (charge_wh > battery.floor_wh))

    def _check_obedience(self, now: float, sensed: Sensed) -> None:
        """A battery that keeps missing its set-point is left alone for a while, and no mate counts on it."""
        if self._asked_w is not None and abs(self._asked_w) > _TOLERANCE_W:
            is_missed = abs(sensed.battery_w - self._asked_w) > _TOLERANCE_W + abs(self._asked_w) / 2
            self._missed_rounds = self._missed_rounds + 1 if is_missed else 0
        if self._missed_rounds >= _DISOBEDIENT_ROUNDS:
            self._missed_rounds, self._retry_at = 0, now + _RETRY_S
        self.is_disobedient = now < self._retry_at

    def _track_level_alone(self, terms: SlotTerms, level: int) -> None:
        """Follows the level that the battery would have with no cluster. With no trade it is the real one."""
        before, self._terms = self._terms, terms
        if before and before.start == terms.start:
            return
        self._is_engaged = False
        if before and before.battery and before.start + before.slot_s == terms.start:
            limits_wh = _limits_wh(before.battery, before, self._need_wh)
            _, level = before.battery.store.serve(self._level_alone, self._need_wh, *limits_wh)
        self._level_alone = level


def _level_at_start(battery: Battery, charge: float, flow_wh: float) -> int:
    store = battery.store
    return int(
        np.clip(charge * store.top + flow_wh * (LEVEL_PER_WH if flow_wh > 0 else store.gain), 0, store.top)
    )


def _limits_wh(battery: Battery, terms: SlotTerms, need_wh: int) -> tuple[int, int]:
    prices = np.array([[terms.import_price], [terms.export_price]])
    in_wh, out_wh = (int(limit[0]) for limit in battery.limits_wh(terms.slot_s, *prices))
    if (limit_wh := terms.connection_wh) is None:
        return in_wh, out_wh
    return min(in_wh, max(0, limit_wh - need_wh)), min(out_wh, max(0, limit_wh + need_wh))
