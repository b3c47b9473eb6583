"""A live member's part in its cluster's control loop: it hears its mates, and commands its own battery."""

from dataclasses import dataclass, field

import numpy as np

from wattmesh_node.books.bookkeeper import Bookkeeper
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.live.gateway import Gateway
from wattmesh_node.net.peers import Peers
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.logs import ThrottledLog
from wattmesh_node.settings.devices import BATTERY
from wattmesh_orchestrator.accounts.positions import PeerBookings
from wattmesh_orchestrator.deal.rule import require
from wattmesh_orchestrator.storage.control import STALE_ROUNDS, ControlLoop, Decision, Report, SlotTerms
from wattmesh_orchestrator.storage.orders import STORAGE_ORDER, check_form, slots_of
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Power
from wattmesh_protocol.tables import Booking, pack, unpack
from wattmesh_protocol.units import MAX_WH

ROUND_S = 5.0
_LEAST_WALL_S = 0.03
_METER_STALE_S = 65
"""A meter may send only once a minute."""
_UNSTEERED = Decision(None)


def round_s_at(speed: int) -> float:
    """A rehearsal's rounds cannot be as many as its clock would ask for."""
    return max(ROUND_S, _LEAST_WALL_S * speed)


def power_of(now: float, report: Report) -> Power:
    return Power(int(now), pack(report.orders), report.level_alone, report.direction, report.grid_w)


def report_in(power: Power) -> Report:
    check_form(orders := unpack(power.orders, STORAGE_ORDER))
    is_in_range = slots_of(orders) == 1 and abs(orders[:2, STORAGE_ORDER.energy_wh]).max() <= MAX_WH
    require(is_in_range and abs(power.grid_w) <= MAX_WH, "power out of range")
    return Report(orders, power.level_alone, power.direction, power.grid_w)


def refuse_power(_peer: str, _power: Power) -> None:
    raise PeerError("power, though this node is not live")


@dataclass
class Control:
    journal: Journal
    calendar: Calendar
    books: Bookkeeper
    peers: Peers
    gateway: Gateway
    throttled: ThrottledLog
    _mates: list[str] = field(default_factory=list)
    _heard: dict[str, tuple[int, Report]] = field(default_factory=dict)
    _terms: SlotTerms | None = None
    _decided: Decision = _UNSTEERED

    def __post_init__(self) -> None:
        self._loop = ControlLoop(round_s_at(self.gateway.clock.live.time_scale))

    async def run(self) -> None:
        while True:
            await self.gateway.clock.next_round(self._loop.round_s)
            self.play_round(self.gateway.clock.now())

    def troubles(self) -> list[str]:
        return ["the battery does not follow its set-point"] * self._loop.is_disobedient

    def on_power(self, peer: str, power: Power) -> None:
        now = self.gateway.clock.now()
        require(abs(now - power.time) <= STALE_ROUNDS * self._loop.round_s, "a mate's power that is stale")
        record = self.journal.open_days.get(self.calendar.charter.date_at(power.time))
        require(bool(record and peer in record.cluster()), "power from outside the cluster")
        self._heard[peer] = power.time, report_in(power)

    def play_round(self, now: float) -> None:
        owner, terms, loop = self.journal.owner, self._terms_at(now), self._loop
        sensed = terms and self.gateway.sense(now, max(_METER_STALE_S, STALE_ROUNDS * loop.round_s))
        if not terms or not sensed:
            loop.rest()
            self._command(None)
            return
        was_disobedient, own = loop.is_disobedient, loop.report(now, terms, sensed)
        if loop.is_disobedient and not was_disobedient:
            self.throttled.warn("set_point_missed", BATTERY, reason="it is left to itself for an hour")
        roster = self.calendar.charter.on(self.calendar.charter.date_at(now)).roster
        power = power_of(now, own)
        self.peers.send([mate for mate in self._mates if mate != owner and roster[mate].battery], power)
        before = self._decided
        if terms.battery:
            since = max(terms.start, now - STALE_ROUNDS * loop.round_s)
            fresh = {mate: report for mate, (time, report) in self._heard.items() if time >= since} | {
                owner: own
            }
            names = sorted(fresh)
            self._decided = loop.decide(
                now, terms, sensed, [fresh[name] for name in names], names.index(owner)
            )
        if self._decided[1:] != before[1:]:
            # Stored before it acts: a node that is killed must still settle at these prices.
            self.gateway.meter.keep_limits(terms.start, self._decided.limit, self._decided.floor)
        self._command(self._decided.discharge_w)

    def _command(self, discharge_w: float | None) -> None:
        if self.gateway.devices.is_controlled(BATTERY):
            self.gateway.devices.command(BATTERY, discharge_w and -discharge_w)

    def _terms_at(self, now: float) -> SlotTerms | None:
        if self._terms and 0 <= now - self._terms.start < self._terms.slot_s:
            return self._terms
        self._terms, self._decided = None, _UNSTEERED
        day = self.calendar.charter.day(self.calendar.charter.date_at(now))
        charter, slot = self.calendar.charter.on(day.date), int(now - day.start) // day.slot_s
        if not self.calendar.has_reached(day.date):
            return None
        self.books.begin(day.date)
        if not ((record := self.journal.open_days.get(day.date)) and (prices := record.prices)):
            return None
        if slot == 0:
            self._loop.begin_day()
        self._mates, household = record.cluster(), self.books.household_on(day.date)
        # Among mates, a contract only puts a price on energy that the cluster would match anyway.
        traded = PeerBookings.of(held for held in record.contracts() if not held.reserved)
        booked, is_mate = Booking(*traded.bookings.T), np.isin(traded.peers, self._mates)[traded.peer]
        contracts_wh = booked.energy_wh[(booked.slot == slot) & ~is_mate]
        devices, has_plan = self.gateway.devices, record.steering is not None
        is_steered = devices.is_controlled(BATTERY) and (has_plan or devices.takes_watts(BATTERY))
        self._terms = SlotTerms(
            day.start + slot * day.slot_s,
            day.slot_s,
            int(prices[0][slot]),
            int(prices[1][slot]),
            charter.fee,
            int(contracts_wh.clip(min=0).sum()),
            -int(contracts_wh.clip(max=0).sum()),
            self.books.battery_on(day.date) if is_steered else None,
            None if record.steering is None else record.steering[slot],
            household.limit_wh(day.slot_s) if household else None,
        )
        return self._terms
