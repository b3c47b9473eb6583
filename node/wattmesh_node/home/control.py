"""A live member's part in its cluster's control loop: it adds to their sum, and commands its own battery."""

from dataclasses import dataclass, field

import numpy as np

from wattmesh_node.books.home_model import HomeModel
from wattmesh_node.home.power_sum import PowerSum
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.live.gateway import Gateway
from wattmesh_node.net.peers import Peers
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.logs import ThrottledLog
from wattmesh_node.settings.devices import BATTERY
from wattmesh_orchestrator.accounts.positions import PeerBookings
from wattmesh_orchestrator.deal.rule import require
from wattmesh_orchestrator.storage.control import STALE_ROUNDS, ControlLoop, Decision, Report, SlotTerms
from wattmesh_orchestrator.storage.prices import joint_quote, prices_of
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Power
from wattmesh_protocol.tables import Booking

ROUND_S = 5.0
_LEAST_WALL_S = 0.03
_METER_STALE_S = 65
"""A meter may send only once a minute."""
_UNSTEERED = Decision(None)


def round_s_at(speed: int) -> float:
    """A rehearsal's rounds cannot be as many as its clock would ask for."""
    return max(ROUND_S, _LEAST_WALL_S * speed)


def refuse_power(_peer: str, _power: Power) -> None:
    raise PeerError("power, though this node is not live")


@dataclass
class Control:
    journal: Journal
    calendar: Calendar
    home: HomeModel
    peers: Peers
    gateway: Gateway
    throttled: ThrottledLog
    sums: PowerSum
    _mates: list[str] = field(default_factory=list)
    _terms: SlotTerms | None = None
    _decided: Decision = _UNSTEERED
    _last_round: int = 0
    _was_blind: bool = False

    def __post_init__(self) -> None:
        self._loop = ControlLoop(round_s_at(self.gateway.clock.live.time_scale))
        self._stale_s = max(_METER_STALE_S, STALE_ROUNDS * self._loop.round_s)

    async def run(self) -> None:
        while True:
            await self.gateway.clock.next_round(self._loop.round_s)
            self.play_round(self.gateway.clock.now())

    def troubles(self) -> list[str]:
        return ["the battery does not follow its set-point"] * self._loop.is_disobedient + self._blindness()

    def on_power(self, peer: str, power: Power) -> None:
        now = self.gateway.clock.now()
        require(abs(self._round_at(now) - power.round) <= STALE_ROUNDS, "a stale report of power")
        instants = now, power.round * self._loop.round_s
        records = (self.journal.open_days.get(self.calendar.charter.date_at(at)) for at in instants)
        require(
            any(record and peer in record.cluster() for record in records), "power from outside the cluster"
        )
        self.sums.hear(peer, power)

    def play_round(self, now: float) -> None:
        terms, loop, number = self._terms_at(now), self._loop, self._round_at(now)
        sensed = self.gateway.sense(now, self._stale_s)
        self._log_blindness()
        if not terms:
            self._rest()
            return
        charter = self.calendar.charter.on(self.calendar.charter.date_at(now))
        quotes = [quote for mate, quote in self.sums.quotes(number).items() if mate in self._mates]
        prices = prices_of(joint_quote(np.array([terms.quote, *quotes])), charter.retail.price)
        if not sensed:
            # Its mates' masks must still cancel.
            self._send(number, terms, charter, Report())
            self._rest()
            return
        was_disobedient = loop.is_disobedient
        self._send(number, terms, charter, loop.report(now, terms, sensed, prices))
        if loop.is_disobedient and not was_disobedient:
            self.throttled.warn("set_point_missed", BATTERY, reason="it is left to itself for an hour")
        before = self._decided
        if terms.battery:
            self._decided = loop.decide(now, terms, sensed, prices, self.sums.of_others(terms.start))
        if self._decided[1:] != before[1:]:
            # Stored before it acts: a node that is killed must still settle what it gave or took.
            self.gateway.meter.keep_limits(terms.start, self._decided.limit, self._decided.floor)
        self._command(self._decided.discharge_w)

    def _blindness(self) -> list[str]:
        if self.gateway.meter.has_ended:
            return []
        if self.gateway.devices.is_controlled(BATTERY):
            return [f"the battery is left to itself: {why}" for why in self.gateway.doubts(self._stale_s)]
        roster = self.calendar.charter.on(self.calendar.charter.date_at(self.gateway.clock.now())).roster
        if not any(
            roster[name].battery for name in self._mates if name in roster and name != self.journal.owner
        ):
            return []
        return [
            f"no neighbour's battery serves this home: {why}" for why in self.gateway.too_slow(self._stale_s)
        ]

    def _log_blindness(self) -> None:
        if (reasons := self._blindness()) and not self._was_blind:
            self.throttled.warn("control_paused", BATTERY, reason="; ".join(reasons))
        elif self._was_blind and not reasons:
            self.throttled.note("control_resumed", BATTERY)
        self._was_blind = bool(reasons)

    def _round_at(self, now: float) -> int:
        # A sleep may end a moment early.
        return int(now / self._loop.round_s + 0.01)

    def _send(self, number: int, terms: SlotTerms, charter: Charter, report: Report) -> None:
        """All mates hear that it is there, and only those with a battery get its addend."""
        mates = [charter.roster[name] for name in self._mates if name != self.journal.owner]
        if not (charter.roster[self.journal.owner].battery or any(mate.battery for mate in mates)):
            return
        keys = {mate.name: mate.link_key for mate in mates}
        # A round that it was too late for would otherwise have no sum.
        first = max(min(self._last_round + 1, number), number - STALE_ROUNDS + 1, self._round_at(terms.start))
        for missed in range(first, number + 1):
            cells = self.sums.masked(missed, terms.start, charter.context, keys, report)
            for has_battery in (True, False):
                names = [mate.name for mate in mates if mate.battery == has_battery]
                self.peers.send(names, Power(missed, terms.quote, cells * has_battery))
        self._last_round = number

    def _rest(self) -> None:
        self._loop.rest()
        self._command(None)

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
        self.home.begin(day.date)
        if not ((record := self.journal.open_days.get(day.date)) and (prices := record.prices)):
            return None
        if slot == 0:
            self._loop.begin_day()
        self._mates, household = record.cluster(), self.home.household_on(day.date)
        # Among mates, a contract only puts a price on energy that the cluster would match anyway.
        traded = PeerBookings.of(held for held in record.contracts() if not held.reserved)
        booked, is_mate = Booking(*traded.bookings.T), np.isin(traded.peers, self._mates)[traded.peer]
        contracts_wh = booked.energy_wh[(booked.slot == slot) & ~is_mate]
        devices, has_plan = self.gateway.devices, record.steering is not None
        is_steered = devices.is_controlled(BATTERY) and (has_plan or self.home.lends_battery(day.date))
        self._terms = SlotTerms(
            day.start + slot * day.slot_s,
            day.slot_s,
            int(prices[0][slot]),
            int(prices[1][slot]),
            int(charter.fees(day.date)[slot]),
            int(contracts_wh.clip(min=0).sum()),
            -int(contracts_wh.clip(max=0).sum()),
            self.home.priced_battery_on(day.date, prices) if is_steered else None,
            None if record.steering is None else record.steering[slot],
            household.limit_wh(day.slot_s) if household else None,
            self.home.site_meter.site.shares_battery,
        )
        return self._terms
