"""One trading day as a member's entries tell it. The node and the audit both read ledgers through this."""

from collections.abc import Callable

import numpy as np

from wattmesh_node.ledger import records
from wattmesh_node.ledger.day_state import DayState, DealRecord
from wattmesh_node.ledger.profiles import Profile, Valuation
from wattmesh_node.ledger.records import (
    Charge,
    Closing,
    Lapse,
    Masks,
    Record,
    Reopening,
    Salt,
    Tally,
    Witness,
    decode_record,
)
from wattmesh_node.ledger.signed import SignedOrders, SignedOutcome
from wattmesh_node.ledger.store import LedgerError, LedgerReader
from wattmesh_node.ledger.sums import Part, unseal
from wattmesh_node.ledger.witnesses import book_witnessed
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.deal.rule import require
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import (
    Call,
    Offer,
    Outcome,
    Signed,
    SumCall,
    SumOffer,
    SumOutcome,
)
from wattmesh_protocol.tables import empty


class DayRecord(DayState):
    """Takes in the day's entries, one after another, and refuses one that does not fit."""

    __slots__ = ()

    def read(
        self,
        ledger: LedgerReader,
        known: dict[bytes, SignedOrders] | None = None,
        on_closing: Callable[["DayRecord"], None] | None = None,
        **equal: str,
    ) -> "DayRecord":
        """`known` gathers calls and offers by their bytes, so that ledgers which hold the same share them."""
        known = {} if known is None else known
        entries = list(ledger.entries(**equal))
        for entry in entries:
            try:
                if entry.kind not in (records.CALL, records.OFFER):
                    self._add(entry.kind, decode_record(entry))
                elif placed := known.get(entry.body):
                    self.add_orders(placed)
                else:
                    self.add_orders(known.setdefault(entry.body, self._placed(decode_record(entry))))
                # A day may hold many sums, and only the last share is needed. One deal alone tells none.
                is_last = entry is entries[-1] and "deal" not in equal
                if is_last or (on_closing and entry.kind == records.CLOSING):
                    self._book_sums()
                if on_closing and entry.kind == records.CLOSING:
                    on_closing(self)
            except (PeerError, LookupError, ValueError) as error:
                raise LedgerError(
                    f"{ledger.path}: {entry} does not fit the entries before it: {error}"
                ) from None
        return self

    def add(self, kind: str, record: Record) -> None:
        self._add(kind, record)
        if isinstance(record, Signed):
            self._book_sums()

    def _add(self, kind: str, record: Record) -> None:
        if isinstance(record, Signed):
            self._add_stored_outcome(kind, record)
        elif isinstance(record, Closing):
            self.closing = record
            self.closings.append(record)
            self.place_in(record.month)
        elif isinstance(record, Reopening):
            self.closing, self.later = None, self.later if record.later is None else record.later
            self.booked = record.booked if self.closings else None
            self.has_cuts |= record.cuts
        elif isinstance(record, Lapse | Witness):
            self._add_hearsay(record)
        elif isinstance(record, Salt | Masks | Tally):
            self._add_to_sum(record)
        elif isinstance(record, Charge):
            self.level = record.level
        elif isinstance(record, Valuation):
            record.check(self.forecasts[record.stage])
            self.valuations.append(record)
        elif not isinstance(record, Profile):
            raise PeerError("it does not belong to a day")
        elif kind == records.PLAN:
            self.plan, self.plan_notes, self.plan_marks = record.day(), record.notes, record.marks
            self.own_marks = record.own_marks
        elif kind == records.READING:
            self.replaced += (self.meter,) if self.meter else ()
            self.meter = record.day()
            self.place_in(self.closings[-1].month if self.closings else {})
        elif kind == records.UNPRICED:
            self.unpriced = record.day()
        else:
            self._add_forecast(record)

    def _add_forecast(self, forecast: Profile) -> None:
        day = self.forecasts[forecast.stage] = forecast.day()
        if forecast.stage == records.TARIFF:
            self.guessed = tuple(np.flatnonzero(day.quality).tolist())
        elif forecast.stage not in (records.REPLANNED, records.STEERED):
            self.untradable = self.guessed

    def add_orders(self, placed: SignedOrders) -> None:
        message = placed.message
        deal, author = message.deal, message.author
        if isinstance(message, Call) and deal not in self.deals:
            self.deals[deal] = DealRecord(placed, {})
            self.note_callers(deal.step, [author])
        elif isinstance(message, Offer) and author not in self.deals[deal].offers:
            self.deals[deal].offers[author] = placed
        else:
            raise PeerError(f"a second {type(message).__name__.lower()}")
        if author == self.owner:
            rule, is_summed = self.rules[deal.step.kind], isinstance(message, SumCall | SumOffer)
            # Sealed orders follow with their salt.
            orders = empty(self.sums_in(deal.step.kind).rule.order_columns) if is_summed else placed.orders
            self.positions[deal] = Position(deal, rule, orders, is_summed=is_summed)
            self.doubts[deal] = None
            # A restored ledger learns of a settlement by its deals alone.
            if deal.step.later is not None:
                self.later = max(deal.step.later, self.later or 0)

    def add_outcome(self, decided: SignedOutcome) -> Position:
        position = self._add_outcome(decided)
        if position.is_summed:
            self.sums[position.deal.step.kind].book()
        return position

    def _book_sums(self) -> None:
        for sums in self.sums.values():
            sums.book()

    def _add_outcome(self, decided: SignedOutcome) -> Position:
        deal = decided.message.deal
        record = self.deals[deal]
        if record.outcome:
            raise PeerError("a second outcome")
        record.outcome, position = decided.signed, self.positions[deal]
        if isinstance(outcome := decided.message, SumOutcome) and len(position.orders):
            self.sums_in(deal.step.kind).decide(outcome)
            if not outcome.has_failed:
                self.summed.add(deal.step.stage)
        else:
            position.fill(decided.parties, decided.fills, decided.notice)
        self.doubts.pop(deal, None)
        self.lapsed.pop(deal, None)
        return position

    def _add_to_sum(self, record: Salt | Masks | Tally) -> None:
        if isinstance(record, Tally):
            self.deals[record.roll.deal].tallies += (record,)
            return
        held, position = self.deals[record.deal], self.positions[record.deal]
        if isinstance(record, Masks):
            held.seeds = held.seeds | record.seeds
            return
        call, own = held.call.message, held.offers.get(self.owner, held.call).message
        if not (isinstance(call, SumCall) and isinstance(own, SumCall | SumOffer)):
            raise PeerError("it opens no sealed orders")
        sums = self.sums_in(record.deal.step.kind)
        require(call.basis.root not in sums.parts, "second orders in one sum")
        position.orders = held.own_orders = unseal(own.sealed, record.salt, sums.rule)
        sums.parts[call.basis.root] = Part(position, call.basis)

    def _add_hearsay(self, record: Lapse | Witness) -> None:
        if isinstance(record, Lapse):
            del self.doubts[deal := record.deal]
            self.lapsed[deal] = None
        else:
            deal = decode_deal_message(record.outcome.content).deal
            self.deals[deal].witnesses += (record,)
        if deal in self.lapsed:
            held = self.deals[deal]
            book_witnessed(self.owner, self.positions[deal], held.call.orders, held.witnesses)

    def _placed(self, record: Record) -> SignedOrders:
        if not isinstance(record, Signed) or isinstance(
            message := decode_deal_message(record.content), Outcome
        ):
            raise PeerError("it holds no orders")
        return SignedOrders.of(record, message, self.rules[message.deal.step.kind])

    def _add_stored_outcome(self, kind: str, signed: Signed) -> None:
        if not isinstance(outcome := decode_deal_message(signed.content), Outcome):
            raise PeerError("it holds no outcome")
        if kind == records.TOTALS and isinstance(outcome, SumOutcome):
            self.sums_in(outcome.deal.step.kind).news.append((signed, outcome))
        elif kind == records.DISPUTE:
            self.deals[outcome.deal].disputed = signed
            self.doubts.pop(outcome.deal, None)
            self.lapsed.pop(outcome.deal, None)
        else:
            self._add_outcome(
                SignedOutcome.of(signed, outcome, self.rules[outcome.deal.step.kind], self.owner)
            )
