"""Tells a partner what this member holds of their deals, and takes in what partners tell it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date

import msgspec

from wattmesh_node.deals.outcomes import check_offer, check_signed_call, copy_for, decide
from wattmesh_node.deals.party import Party
from wattmesh_node.deals.summing import Summing
from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.day_state import DealRecord
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.ledger.records import Salt, Witness
from wattmesh_node.ledger.signed import SignedOrders, SignedOutcome
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_orchestrator.deal.rule import require
from wattmesh_orchestrator.deal.sum_rule import SumRule
from wattmesh_protocol.codec import MAX_FRAME_BYTES
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import (
    AskRecords,
    Call,
    DealId,
    Offer,
    Outcome,
    Records,
    Signed,
    Step,
    SumCall,
    SumOffer,
    SumOutcome,
    Testimony,
)
from wattmesh_protocol.signing import Verifier
from wattmesh_protocol.tables import BOOKING, MAX_ORDERS, pack, unpack
from wattmesh_protocol.timetable import CLOSING

_MOST_DEALS = 1000


@dataclass(slots=True)
class Witnessing:
    journal: Journal
    calendar: Calendar
    verifier: Verifier
    party: Party
    summing: Summing
    _offers: dict[DealId, dict[str, SignedOrders]] = field(default_factory=dict)
    """Those that have come back so far, of deals that this member convened and has lost."""
    stages: dict[date, int] = field(default_factory=dict)
    """A lost day comes back one settlement after another, so that each goes on its own statement."""
    put_off: dict[date, dict[int, set[str]]] = field(default_factory=dict)
    """By day, its later settlements, and who has told of them."""
    _counted: dict[date, dict[DealId, tuple[Signed, DealId]]] = field(default_factory=dict)
    """For a lost day, the outcomes of sums that the member had a part in, each with its root."""
    _is_shut: bool = False

    def answer(self, peer: str, ask: AskRecords) -> Records:
        timetable, closing = self.calendar.timetable, Step(CLOSING, ask.day, 1)
        require(timetable.has_stage(closing), "no such day")
        record, told, room = self.journal.latest(ask.day), list[Testimony](), MAX_FRAME_BYTES - 1000
        asked = [deal for deal in record.deals if timetable.gate(deal.step) >= ask.since]
        sums = [s for s in _sums_for(record, asked, peer) if (room := room - len(s.content) - 100) > 0]
        for testimony in filter(None, (_testimony(record, deal, peer) for deal in asked)):
            if (room := room - len(msgspec.msgpack.encode(testimony))) > 0:
                told.append(testimony)
        is_past = ask.day not in timetable.period or self.journal.progress.gate >= timetable.gate(closing)
        is_final = is_past and ask.day not in self.journal.recovering
        pads = self.summing.sealing.pads_for(peer)
        return Records(ask.day, is_final, tuple(told[:_MOST_DEALS]), tuple(sums[:_MOST_DEALS]), pads)

    def take(self, peer: str, told: Records) -> bool:
        """Tells whether it could open all its own orders among them."""
        self.summing.sealing.pads[peer], self._is_shut = told.pads, False
        for testimony in told.deals:
            self._take_deal(peer, told.day, testimony)
        for outcome in told.sums:
            self._take_sum(told.day, outcome)
        return not self._is_shut

    def note_lost_orders(self, day: date) -> None:
        """Stores the totals with orders that nobody has given back, so that it never adds those twice."""
        sums = self.journal.latest(day).sums
        for deal, (signed, root) in self._counted.pop(day, {}).items():
            held = sums.get(deal.step.kind)
            is_known = held and (root in held.parts or root in held.lost)
            if not is_known and deal.step.later not in self.put_off.get(day, ()):
                self.journal.add_totals(deal, signed)

    def _take_sum(self, day: date, signed: Signed) -> None:
        outcome = self.verifier.open(signed)
        if (
            not isinstance(outcome, SumOutcome)
            or not outcome.deal.step.day == day in self.calendar.timetable.period
        ):
            raise PeerError("no outcome of that day's sums")
        self.summing.take(signed, outcome)
        self.summing.pass_down()
        is_summed = isinstance(self.journal.rules_on(day).get(outcome.deal.step.kind), SumRule)
        if outcome.rounds_of(self.journal.owner) and is_summed and day in self.journal.recovering:
            self._counted.setdefault(day, {})[outcome.deal] = signed, outcome.basis.root

    def _take_deal(self, peer: str, day: date, testimony: Testimony) -> None:
        require(day in self.calendar.timetable.period, "no such day")
        journal, call = self.journal, self._orders(testimony.call)
        outcome = self.verifier.open(testimony.outcome)
        deal, offer = call.message.deal, self._orders(testimony.offer) if testimony.offer else None
        if not (isinstance(call.message, Call) and isinstance(outcome, Outcome)):
            raise PeerError("a testimony that is no deal")
        require(
            deal.step.day == day and (outcome.deal, outcome.call) == (deal, call.digest), "parts of two deals"
        )
        if offer:
            check_offer(offer, call, journal.rules_on(day)[deal.step.kind], self._slots(day))
        if journal.deal(deal) is None and not self._take_back_own(peer, call, offer):
            return
        if isinstance(outcome, SumOutcome):
            self.summing.take(Signed(testimony.outcome.content, testimony.outcome.signature), outcome)
        elif peer == deal.convener:
            self.party.on_outcome(testimony.outcome, outcome)
        elif (held := journal.deal(deal)) and not (held.outcome or held.disputed):
            self._take_hearsay(peer, held, testimony, outcome)
            if offer and deal.convener == journal.owner:
                self._offers.setdefault(deal, {})[offer.message.author] = offer
                self._rebuild(held, testimony.outcome, outcome)

    def _take_back_own(self, peer: str, call: SignedOrders, offer: SignedOrders | None) -> bool:
        """The member's own signature shows that it made these orders before its ledger was lost."""
        journal, step = self.journal, call.message.deal.step
        own = [call] if call.message.author == journal.owner else [call, offer] if offer else []
        if not own or own[-1].message.author != journal.owner or step.day not in journal.recovering:
            return False
        check_signed_call(call, journal.rules_on(step.day)[step.kind], self._slots(step.day))
        record, last, salt = journal.latest(step.day), own[-1].message, None
        if isinstance(last, SumCall | SumOffer) and last.sealed:
            salt = self.summing.sealing.salt_of(last, journal.blank(step.day).sums_in(step.kind).rule)
            if salt is None:
                self._is_shut = True
                return False
        is_later = step.later is not None and (record.later is None or step.later > record.later)
        if step.later is not None and is_later and step.later > self.stages.get(step.day, -1):
            self.put_off.setdefault(step.day, {}).setdefault(step.later, set()).add(peer)
            return False
        journal.reopen(step.day, step.later if is_later else None)
        for placed in own:
            journal.add_orders(placed)
        if salt:
            journal.add(step.day, records.SALT, Salt(last.deal, salt), last.deal)
        return True

    def _take_hearsay(self, peer: str, held: DealRecord, testimony: Testimony, outcome: Outcome) -> None:
        signed = Signed(testimony.outcome.content, testimony.outcome.signature)
        is_new = all(w.member != peer and w.outcome == signed for w in held.witnesses)
        trades = len(unpack(testimony.bookings, BOOKING))
        # They are stored, and worked through each time that the day is read.
        require(trades <= MAX_ORDERS, "more trades than a deal can have")
        if is_new and peer in outcome.parties and trades:
            self.journal.add_witness(outcome.deal, Witness(peer, signed, testimony.bookings))

    def _rebuild(self, held: DealRecord, signed: Signed, outcome: Outcome) -> None:
        """With all offers back, the rule gives the trades that the member once signed for."""
        journal, deal = self.journal, outcome.deal
        offers = [self._offers[deal][name] for name in outcome.parties[1:] if name in self._offers[deal]]
        if len(offers) < len(outcome.receipts):
            return
        rule, seed = journal.rules_on(deal.step.day)[deal.step.kind], journal.charter_on(deal.step.day).seed
        again, trades, _ = decide(held.call, offers, rule, seed)
        require(again == outcome, "an offer that the outcome does not rest on")
        journal.reopen(deal.step.day)
        for offer in offers:
            journal.add_orders(offer)
        stored = Signed(signed.content, signed.signature, trades)
        journal.add_outcome(SignedOutcome.of(stored, outcome, rule, journal.owner))
        del self._offers[deal]

    def _orders(self, signed: Signed) -> SignedOrders:
        message = self.verifier.open(signed)
        step, rules = message.deal.step, self.journal.rules_on(message.deal.step.day)
        if not isinstance(message, Call | Offer) or signed.attachment:
            raise PeerError("a testimony that is no deal")
        require(step.kind in rules and self.calendar.timetable.has_stage(step), "no such step")
        return SignedOrders.of(signed, message, rules[step.kind])

    def _slots(self, day: date) -> int:
        return self.calendar.charter.day(day).slots


def _sums_for(record: DayRecord, asked: list[DealId], asker: str) -> Iterator[Signed]:
    """Totals go only to a member that has been in one of that stage's sums with this one."""
    for kind, sums in record.sums.items():
        held = {deal: own for deal, own in record.deals.items() if deal.step.kind == kind}
        is_mate = any(asker in (deal.convener, *record.positions[deal].parties) for deal in held)
        for deal, own in held.items():
            is_newest = sums.newest is not None and sums.newest.deal == deal
            if own.outcome and record.positions[deal].is_summed and (deal in asked or is_newest):
                yield from [own.outcome] * (is_mate or not record.positions[deal].parties)
        yield from (signed for signed, outcome in sums.news if is_mate and outcome is sums.newest)


def _testimony(record: DayRecord, deal: DealId, asker: str) -> Testimony | None:
    """Only a convener has seen the offers, so another party learns just its own trades with this one."""
    held = record.deals[deal]
    if held.outcome is None:
        return None
    if deal.convener == record.owner:
        offer = held.offers.get(asker)
        return (
            Testimony(held.call.signed, offer.signed, copy_for(asker, held.outcome), b"") if offer else None
        )
    bookings = pack(record.positions[deal].bookings_with(asker) * (1, -1, 1))
    own = held.offers[record.owner].signed if asker == deal.convener else None
    outcome = Signed(held.outcome.content, held.outcome.signature)
    return Testimony(held.call.signed, own, outcome, bookings) if own or bookings else None
