"""Handles each message as it arrives, whatever step the node is in."""

from wattmesh_node.deals.outcomes import accepted, check_call, check_vouched_for, copy_for
from wattmesh_node.deals.seat import Phase, Seat
from wattmesh_node.deals.sums import Adder
from wattmesh_node.ledger.statements import Placed
from wattmesh_node.membership import Membership
from wattmesh_orchestrator.rule import require
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import (
    Ask,
    AskStatus,
    AskSums,
    Call,
    Certificates,
    DealId,
    Here,
    Message,
    Offer,
    Outcome,
    Pass,
    Ping,
    Signed,
    Sums,
)


class Responder:
    def __init__(self, seat: Seat, adder: Adder, membership: Membership) -> None:
        self._membership = membership
        self._adder = adder
        self._seat = seat

    def handle(self, peer: str, message: Message) -> None:
        seat = self._seat
        if peer == seat.name:
            raise PeerError("a message under this node's own key")
        if self._membership.is_shut_out(peer):
            raise PeerError("its membership is revoked")
        try:
            match message:
                case Signed():
                    self._on_signed(peer, message)
                case Pass():
                    self._check_deal(peer, message.deal)
                    seat.inbox.note(message.deal, peer)
                case Ask():
                    self._on_ask(peer, message)
                case Sums():
                    self._adder.on_sums(peer, message)
                case AskSums():
                    self._adder.on_ask(peer, message)
                case Ping():
                    seat.peers.announce([peer])
                case Here():
                    seat.peers.on_here(peer, message)
                    if message.directory != seat.peers.directory:
                        self._membership.share_with(peer)
                case Certificates():
                    self._membership.take(message.certificates)
                case AskStatus():
                    raise PeerError("only the operator may ask for the status")
        finally:
            seat.peers.on_any_message(peer)

    def _check_deal(self, peer: str, deal: DealId) -> None:
        seat, step = self._seat, deal.step
        if step.stage not in seat.rules or not (step in seat.inbox.trays or seat.timetable.has_stage(step)):
            raise PeerError("no such step")
        if deal.convener not in (peer, seat.name):
            raise PeerError("about a deal between others")

    def _on_signed(self, peer: str, signed: Signed) -> None:
        statement = self._seat.signer.open(signed)
        require(statement.author == peer, "another member's statement")
        self._check_deal(peer, statement.deal)
        if isinstance(statement, Outcome):
            self._on_outcome(signed, statement)
        else:
            self._on_orders(peer, signed, statement)

    def _on_orders(self, peer: str, signed: Signed, statement: Call | Offer) -> None:
        seat, deal = self._seat, statement.deal
        rule = seat.rules[deal.step.stage]
        if (heard := seat.inbox.note(deal, peer)) is None:
            seat.complaints.note("stale_dropped", peer, deal=str(deal))
            return
        # From here on a faulty statement counts as a pass, so nobody waits for a better one.
        require(not signed.attachment, "orders with an attachment")
        placed = Placed.of(signed, statement, rule)
        if isinstance(statement, Call):
            check_call(placed, rule, seat.charter.day(deal.step.day).slots)
        else:
            require(deal.convener == seat.name, "an offer to itself")
        heard[peer] = placed

    def _on_outcome(self, signed: Signed, outcome: Outcome) -> None:
        seat, deal = self._seat, outcome.deal
        record = seat.journal.deal(deal)
        if record is None:
            raise PeerError("the outcome of a deal in which this node made no offer")
        if (
            deal.step.day < seat.journal.first_safe
            or record.disputed
            or (record.outcome and record.outcome.statement == signed.statement)
        ):
            seat.complaints.note("stale_dropped", deal.convener, deal=str(deal))
            return
        if not record.outcome:
            check_vouched_for(seat.name, record, signed, outcome)
        try:
            require(not record.outcome, "a second, different outcome")
            decided = accepted(seat.name, record, signed, outcome, seat.rules[deal.step.stage], seat.signer)
        except PeerError as fault:
            seat.journal.add_dispute(deal, signed)
            seat.log.error("outcome_refused", deal=str(deal), peer=deal.convener, reason=str(fault))
            return
        seat.journal.add_decided(decided)
        seat.log_outcome("booked", deal)
        # Within a step, one commit at its end serves all outcomes. A lost one can be asked for again.
        if seat.phase == Phase.OVER:
            seat.journal.commit()

    def _on_ask(self, peer: str, ask: Ask) -> None:
        seat = self._seat
        self._check_deal(peer, ask.deal)
        require((ask.want == "offer") == (ask.deal.convener == peer), "asks the wrong party")
        if answer := self._answer(peer, ask):
            seat.peers.send([peer], answer)
        seat.peers.announce([peer])

    def _answer(self, peer: str, ask: Ask) -> Signed | Pass | None:
        """Always from the journal, so the answer is the same however often it is asked."""
        seat, step = self._seat, ask.deal.step
        record = seat.journal.deal(ask.deal)
        if ask.want == "outcome":
            return copy_for(peer, record.outcome) if record and record.outcome else None
        if record:
            return (record.call if ask.want == "call" else record.offers[seat.name]).signed
        phase = Phase.CALLED if ask.want == "call" else Phase.OFFERED
        return Pass(ask.deal) if step not in seat.timetable or seat.is_past(step, phase) else None
