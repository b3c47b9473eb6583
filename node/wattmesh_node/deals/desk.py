"""Plays one step's deals, as convener and as member.

    convener --call--> members --offer--> convener --outcome--> members

Each part first looks in the journal for what it did before a restart, so a step can be played twice.
"""

import asyncio
from collections.abc import Callable, Sequence

from wattmesh_node.deals.outcomes import check_offer, decide
from wattmesh_node.deals.role import Role
from wattmesh_node.deals.seat import Phase, Seat
from wattmesh_node.ledger.day import Placed
from wattmesh_node.ledger.records import CALL, OFFER, OUTCOME
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Ask, Call, DealId, Offer, Pass, Signed, Step, Want, digest
from wattmesh_protocol.orders import MAX_ORDERS, pack


class Desk:
    def __init__(self, seat: Seat, role: Role, step: Step, patience_s: float) -> None:
        self._seat = seat
        self._role = role
        self._step = step
        self._own = DealId(step, seat.name)
        self._day = seat.journal.day(step.day)
        self._rule = seat.rules[step.stage]
        self._patience_s = patience_s
        self._until = asyncio.get_running_loop().time()

    async def play(self) -> None:
        audience, conveners = self._role.audience(self._step), self._role.conveners(self._step)
        theirs = {convener: DealId(self._step, convener) for convener in conveners}
        inbox, positions = self._seat.inbox, self._day.positions

        if not audience and not conveners and self._own not in positions:
            return
        self._seat.met |= dict.fromkeys((*audience, *conveners))
        self._call(audience)
        unheard = [] if self._offered() else conveners
        await self._wait(unheard, "call", lambda peer: inbox.has(theirs[peer], peer))
        self._offer(theirs)
        await self._wait(audience, "offer", lambda peer: inbox.has(self._own, peer))
        self._conclude(audience)
        offered = self._offered()
        await self._wait(list(offered), "outcome", lambda peer: not positions[offered[peer]].in_doubt)

        for deal in offered.values():
            if positions[deal].in_doubt:
                self._seat.log.warning("in_doubt", deal=str(deal))

    def _call(self, audience: Sequence[str]) -> None:
        seat = self._seat
        orders = self._role.call(self._step) if audience and self._own not in self._day.deals else None
        if orders is not None:
            seat.journal.add_statement(self._own, CALL, seat.signer.sign(Call(self._own, pack(orders))))
            seat.log_orders("called", self._own, orders)
        record = self._day.deals.get(self._own)
        self._publish([(audience, record.call.signed if record else Pass(self._own))])
        seat.phase = Phase.CALLED

    def _offer(self, theirs: dict[str, DealId]) -> None:
        seat = self._seat
        ranked = sorted(theirs.values(), key=lambda deal: deal.tie_key(seat.charter.seed, seat.name))
        calls = {deal: call for deal in ranked if (call := self._heard(deal))}
        self._day.heard += calls
        if calls and not self._offered():
            offers = self._role.offers(
                self._step, {deal.convener: call.orders for deal, call in calls.items()}
            )
            for (deal, call), orders in zip(calls.items(), offers, strict=True):
                if len(orders):
                    offer = Offer(deal, seat.name, digest(call.signed.statement), pack(orders[:MAX_ORDERS]))
                    seat.journal.add_statement(deal, CALL, call.signed)
                    seat.journal.add_statement(deal, OFFER, seat.signer.sign(offer))
                    seat.log_orders("offered", deal, orders)
        made = {
            peer: self._day.deals[deal].offers[seat.name].signed for peer, deal in self._offered().items()
        }
        self._publish([([peer], made.get(peer) or Pass(deal)) for peer, deal in theirs.items()])
        seat.phase = Phase.OFFERED

    def _conclude(self, audience: Sequence[str]) -> None:
        seat, record = self._seat, self._day.deals.get(self._own)
        if record is None or record.outcome:
            return
        offers = [offer for member in audience if (offer := self._admitted(member, record.call))]
        outcome, trades, shares = decide(record.call, offers, self._rule, seat.charter.seed)
        signed = seat.signer.sign(outcome)
        for offer in offers:
            seat.journal.add_statement(self._own, OFFER, offer.signed)
        seat.journal.add_statement(
            self._own, OUTCOME, Signed(signed.statement, signed.signature, pack(trades))
        )
        seat.log_outcome("decided", self._own)
        fills = dict(zip(outcome.parties[1:], shares, strict=True))
        offering = (member for member in audience if seat.inbox.get(self._own, member))
        self._publish(
            [([m], Signed(signed.statement, signed.signature, fills.get(m, b""))) for m in offering]
        )

    def _heard(self, deal: DealId) -> Placed | None:
        call = self._seat.inbox.get(deal, deal.convener)
        try:
            if call:
                self._role.check_call(self._step, deal.convener, call.orders)
        except PeerError as error:
            self._seat.complaints.warn("call_refused", deal.convener, deal=str(deal), reason=str(error))
            return None
        return call

    def _admitted(self, member: str, call: Placed) -> Placed | None:
        offer = self._seat.inbox.get(self._own, member)
        try:
            if offer:
                check_offer(offer, call, self._rule, self._seat.slots(self._step))
                self._role.check_offer(self._step, member, offer.orders)
        except PeerError as error:
            self._seat.complaints.warn("offer_refused", member, deal=str(self._own), reason=str(error))
            return None
        return offer

    def _publish(self, messages: list[tuple[Sequence[str], Signed | Pass]]) -> None:
        # Written before it is sent: a crash must not forget a promise.
        self._seat.journal.commit()
        for peers, message in messages:
            self._seat.peers.send(peers, message)

    def _offered(self) -> dict[str, DealId]:
        return {d.convener: d for d in self._day.positions if d.step == self._step and d != self._own}

    async def _wait(self, peers: Sequence[str], want: Want, is_done: Callable[[str], bool]) -> None:
        def ask(peer: str) -> None:
            self._seat.peers.send(
                [peer], Ask(self._own if want == "offer" else DealId(self._step, peer), want)
            )

        # Each phase ends later than the one before, so a peer that waited out a staller is still in time.
        self._until += self._patience_s
        await self._seat.peers.wait_for(peers, is_done, ask, self._until)
