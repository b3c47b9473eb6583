"""Checks the promises while a simulation runs, from what each node stores and sends.

It keeps its own plain accounts and shares no arithmetic with the node, or a fault there would hide itself.
Only a member's share of a sum, which no message holds, is worked out as the node does.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import starmap

from wattmesh_node.ledger import records
from wattmesh_node.ledger.history import rulebook
from wattmesh_node.ledger.profiles import Profile, Valuation
from wattmesh_node.ledger.store import Entry
from wattmesh_node.ledger.sums import Part, StageSums, unseal
from wattmesh_orchestrator.accounts.battery import LEVEL_PER_WH, Marks
from wattmesh_orchestrator.accounts.battery_kinds import ModelledBattery, PlannedBattery, RuleBattery
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL, load_kernel
from wattmesh_orchestrator.deal.rule import Rule
from wattmesh_orchestrator.deal.sum_rule import SumRule
from wattmesh_orchestrator.rules import rules_on
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.codec import decode_deal_message, decode_frame
from wattmesh_protocol.errors import FailureError
from wattmesh_protocol.markets import UNDO
from wattmesh_protocol.messages import (
    MAX_CORRECTION_DAYS,
    Addend,
    Basis,
    Call,
    DealId,
    Outcome,
    Signed,
    SumCall,
    SumOffer,
    SumOutcome,
    digest,
)
from wattmesh_protocol.tables import CONVENER, FILL, ORDER, TRADE, Trade, unpack
from wattmesh_protocol.timetable import METERING, STAGES


class BrokenPromiseError(FailureError):
    pass


@dataclass(slots=True)
class _Day:
    homes: dict[str, MeteredDay] = field(default_factory=dict)
    """By stage, as forecast or metered."""
    most_wh: dict[tuple[str, int, int], int] = field(default_factory=dict)
    """By stage, slot and side: the most that it thought it might lack or have, where that is on record."""
    movable_wh: Counter[int] = field(default_factory=Counter)
    """By slot, the load that it has offered to move there."""
    orders: dict[DealId, list[list[int]]] = field(default_factory=dict)
    bound_wh: dict[DealId, list[tuple[int, int]]] = field(default_factory=dict)
    """Slots and energy: the orders, until their fills take their place."""
    decided: set[DealId] = field(default_factory=set)
    is_reopened: bool = False
    bases: dict[DealId, Basis] = field(default_factory=dict)
    sealed: dict[DealId, bytes] = field(default_factory=dict)
    sums: dict[str, StageSums] = field(default_factory=dict)


class PromiseMonitor:
    """Watches one member, across its crashes."""

    def __init__(self, name: str, charter: Charter) -> None:
        self._name, self._charter, self._rules = name, charter, rulebook(load_kernel(DEFAULT_KERNEL))
        self._days: dict[str, _Day] = {}
        self._stored: dict[tuple[type, DealId], bytes] = {}
        self._first_safe = date.min

    def on_stored(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            record = records.decode_record(entry)
            if isinstance(record, Profile):
                self._day(entry).homes[record.stage.partition("+")[0]] = record.day()
            elif isinstance(record, Valuation):
                self._on_valuation(self._day(entry), record)
            elif isinstance(record, Signed) and entry.kind != records.DISPUTE:
                self._on_signed(self._day(entry), record)
            elif isinstance(record, records.Salt):
                self._on_salt(self._day(entry), record)
            elif isinstance(record, records.Gap):
                self._first_safe = record.first_safe
            elif isinstance(record, records.Reopening):
                self._day(entry).is_reopened = True
            elif isinstance(record, records.Closing):
                self._on_closing(self._day(entry), date.fromisoformat(entry.day), record)

    def _on_valuation(self, day: _Day, valuation: Valuation) -> None:
        slots = len(day.homes[valuation.stage].net_wh)
        for cell, (net_wh,) in enumerate(unpack(valuation.cases, (0,)).tolist()):
            for side in (1, -1):
                key = valuation.stage, cell % slots, side
                day.most_wh[key] = max(day.most_wh.get(key, side * net_wh), side * net_wh)
        day.movable_wh.update({slot: wh for slot, wh, _ in unpack(valuation.movable, ORDER).tolist()})

    def _on_closing(self, day: _Day, closed: date, closing: records.Closing) -> None:
        # The audit follows a battery, which moves savings between days, and trades that outlast a correction.
        has_battery = any(home.battery.model for home in day.homes.values())
        may_lose = has_battery or day.is_reopened or self._charter.on(closed).risky_rules
        if int(closing.bill) > int(closing.bill_alone) and not may_lose:
            raise BrokenPromiseError(f"{self._name} pays more than it would alone on {closed}")
        self._days.pop(str(closed - timedelta(2 * MAX_CORRECTION_DAYS)), None)

    def _rule(self, deal: DealId) -> Rule:
        charter = self._charter.on(deal.step.day)
        return rules_on(deal.step.day, charter, self._rules(charter))[deal.step.kind]

    def on_sent(self, frame: bytes) -> None:
        message = decode_frame(frame)
        if isinstance(message, Addend) and message.cells and (SumOffer, message.deal) not in self._stored:
            raise BrokenPromiseError(f"{self._name} added to {message.deal} before storing its offer")
        if isinstance(message, Signed):
            deal_message = decode_deal_message(message.content)
            if self._stored.get((type(deal_message), deal_message.deal)) != digest(message.content):
                kind = type(deal_message).__name__.lower()
                raise BrokenPromiseError(
                    f"{self._name} sent its {kind} in {deal_message.deal} before storing it"
                )

    def _day(self, entry: Entry) -> _Day:
        return self._days.setdefault(entry.day, _Day())

    def _on_signed(self, day: _Day, signed: Signed) -> None:
        deal_message = decode_deal_message(signed.content)
        if deal_message.author == self._name:
            key = (type(deal_message), deal_message.deal)
            if key in self._stored:
                raise BrokenPromiseError(f"{self._name} signed twice in {deal_message.deal}")
            self._stored[key] = digest(signed.content)
        if isinstance(deal_message, SumCall):
            day.bases[deal_message.deal] = deal_message.basis
        if isinstance(deal_message, SumOutcome):
            self._on_totals(day, signed, deal_message)
        elif isinstance(deal_message, Outcome):
            self._on_outcome(day, deal_message, signed.attachment)
        elif deal_message.author == self._name and isinstance(deal_message, SumCall | SumOffer):
            day.sealed[deal_message.deal] = deal_message.sealed
        elif deal_message.author == self._name:
            rule = self._rule(deal_message.deal)
            columns = rule.call_columns if isinstance(deal_message, Call) else rule.offer_columns
            self._on_orders(day, deal_message.deal, unpack(deal_message.orders, columns).tolist())

    def _on_salt(self, day: _Day, opened: records.Salt) -> None:
        deal, rule = opened.deal, self._rule(opened.deal)
        assert isinstance(rule, SumRule)
        orders, basis = unseal(day.sealed[deal], opened.salt, rule), day.bases[deal]
        sums = day.sums.setdefault(deal.step.kind, StageSums(self._name, rule))
        sums.parts[basis.root] = Part(Position(deal, rule, orders), basis)
        self._on_orders(day, deal, orders.tolist())

    def _on_totals(self, day: _Day, signed: Signed, outcome: SumOutcome) -> None:
        sums = day.sums[outcome.deal.step.kind]
        if outcome.deal in day.orders:
            sums.decide(outcome)
            day.decided.add(outcome.deal)
        elif outcome.deal not in day.bases:
            sums.news.append((signed, outcome))
        sums.book()
        booked = [part.position for part in sums.parts.values() if part.outcome]
        day.bound_wh |= {own.deal: [(slot, wh) for slot, wh, _ in own.bookings.tolist()] for own in booked}
        if sum(bool(len(own.bookings)) for own in booked) > 1:
            raise BrokenPromiseError(f"{self._name} books two shares of one total after {outcome.deal}")

    def _on_orders(self, day: _Day, deal: DealId, orders: list[list[int]]) -> None:
        rule, day.orders[deal] = self._rule(deal), orders
        day.bound_wh[deal] = [(slot, energy_wh) for slot, energy_wh, *_ in orders]

        # Taking a trade back binds no energy, and what a restored member gets back was checked before.
        if not rule.binds or deal.step.kind in UNDO or deal.step.night < self._first_safe:
            return
        # What has been delivered counts both ways. A contract or an open order only binds.
        bound_wh: Counter[tuple[int, int]] = Counter()
        for other, rows in day.bound_wh.items():
            kind = self._rule(other)
            # New orders take the place of those in this stage's sums, and in later ones.
            is_later = STAGES.index(other.step.kind) >= STAGES.index(deal.step.kind)
            if other != deal and other in day.sealed and is_later:
                continue
            if kind.binds and (kind.is_ahead if rule.is_ahead else kind.delivers):
                is_delivered = kind.delivers and other in day.decided
                for slot, energy_wh in rows:
                    for side in (1, -1):
                        bound_wh[slot, side] += side * energy_wh if is_delivered else max(0, side * energy_wh)
        home = day.homes[deal.step.stage if rule.is_ahead else METERING]
        battery, is_lent = home.battery, any(self._rule(other).moves_batteries for other in day.bound_wh)
        for slot, energy_wh in day.bound_wh[deal]:
            side = 1 if energy_wh > 0 else -1
            has_wh = side * int(home.net_wh[slot])
            if isinstance(battery, RuleBattery) and is_lent:
                has_wh = max(has_wh, bound_wh[slot, side] - abs(energy_wh)) + _power_wh(battery, side)
            elif isinstance(battery, PlannedBattery):
                # Whatever its marks, it may cancel what the home has on the other side.
                has_wh += min(_power_wh(battery, side), max(-has_wh, _marked_wh(battery, slot, side)))
            has_wh = max(has_wh, day.most_wh.get((deal.step.stage, slot, side), has_wh))
            if rule.is_ahead and side > 0 and day.movable_wh[slot]:
                has_wh = max(has_wh, 0) + day.movable_wh[slot]
            if two_way_wh := 0 if home.netting else int(home.two_way_wh[slot]):
                has_wh = max(has_wh, 0) + two_way_wh
            if energy_wh and bound_wh[slot, side] > has_wh:
                raise BrokenPromiseError(
                    f"{self._name} is bound to {'buy' if side > 0 else 'sell'} {bound_wh[slot, side]} Wh "
                    f"in slot {slot} of {deal}, where it {'lacks' if side > 0 else 'has'} {has_wh} Wh"
                )

    def _on_outcome(self, day: _Day, outcome: Outcome, attachment: bytes) -> None:
        if outcome.author == self._name:
            trades = starmap(Trade, unpack(attachment, TRADE).tolist())
            fills = [
                (trade.sell_order if trade.seller == CONVENER else trade.buy_order, trade.energy_wh)
                for trade in trades
                if CONVENER in (trade.seller, trade.buyer)
            ]
        else:
            fills = [(order, energy_wh) for order, _, energy_wh, _ in unpack(attachment, FILL).tolist()]
        orders = day.orders[outcome.deal]
        day.decided.add(outcome.deal)
        day.bound_wh[outcome.deal] = [
            (orders[n][ORDER.slot], wh if orders[n][ORDER.energy_wh] > 0 else -wh) for n, wh in fills
        ]


def _power_wh(battery: ModelledBattery, side: int) -> int:
    """The most that it can take in (side 1) or give (-1) in a slot."""
    return (battery.spec.charge_w if side > 0 else battery.spec.discharge_w) * battery.slot_s // 3600


def _marked_wh(battery: PlannedBattery, slot: int, side: int) -> int:
    """The most that its marks have it buy from the grid (side 1) or sell to it (-1), at any charge."""
    marks, store = Marks[int](*battery.marks[slot].tolist()), battery.spec.store
    if side > 0:
        return -(-marks.buy_to * LEVEL_PER_WH // store.gain)
    return max(0, store.top // LEVEL_PER_WH - marks.sell_to)
