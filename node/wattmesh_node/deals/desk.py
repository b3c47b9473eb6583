"""Plays one step's deals, as convener and as member.

    convener --call--> members --offer--> convener --outcome--> members

Each part first looks in the journal for what it did before a restart, so a step can be played twice.
"""

from collections.abc import Callable, Sequence

from wattmesh_node.deals.outcomes import check_offer, decide
from wattmesh_node.deals.role import Role
from wattmesh_node.deals.seat import Phase, Seat
from wattmesh_node.ledger.statements import Decided, Placed
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Ask, Call, DealId, Offer, Pass, Signed, Step, Want
from wattmesh_protocol.orders import MAX_ORDERS, pack
from wattmesh_protocol.units import Ints


class Desk:
    def __init__(self, seat: Seat, role: Role, step: Step, patience_s: float) -> None:
        self._seat = seat
        self._role = role
        self._step = step
        self._own = DealId(step, seat.name)
        self._day = seat.journal.day(step.day)
        self._rule = seat.rules[step.stage]
        self._tray = seat.inbox.trays[step]
        self._patience_s = patience_s
        self._until = seat.peers.time()
        self._offered = {
            deal.convener: deal
            for convener in sorted(self._day.callers.get(step, ()))
            if (deal := DealId(step, convener)) in self._day.positions and convener != seat.name
        }

    async def play(self) -> None:
        audience, conveners = self._role.audience(), self._role.conveners()
        offered, doubts = self._offered, self._day.doubts
        if not audience and not conveners and self._own not in self._day.positions:
            return
        self._seat.met |= dict.fromkeys((*audience, *conveners))

        self._call(audience)
        await self._wait([] if offered else conveners, "call", self._tray.calls.__contains__)
        self._offer(conveners)
        await self._wait(audience, "offer", self._tray.offers.__contains__)
        self._conclude(audience)
        await self._wait(list(offered), "outcome", lambda peer: offered[peer] not in doubts)

        for deal in offered.values():
            if deal in doubts:
                self._seat.log.warning("in_doubt", deal=str(deal))

    def _call(self, audience: Sequence[str]) -> None:
        seat = self._seat
        orders = self._role.call() if audience and self._own not in self._day.deals else None
        if orders is not None:
            self._place(Call(self._own, pack(orders)), orders)
            seat.log_orders("called", self._own, orders)
        record = self._day.deals.get(self._own)
        self._publish([(audience, record.call.signed if record else Pass(self._own))])
        seat.phase = Phase.CALLED

    def _offer(self, conveners: Sequence[str]) -> None:
        seat, theirs = self._seat, {convener: DealId(self._step, convener) for convener in conveners}
        heard = {peer: call for peer, deal in theirs.items() if (call := self._heard(deal))}
        self._day.callers.setdefault(self._step, set()).update(heard)
        if heard and not self._offered:
            ranked = sorted(heard, key=lambda peer: theirs[peer].tie_key(seat.charter.seed, seat.name))
            offers = self._role.offers({peer: heard[peer].orders for peer in ranked})
            for peer, orders in zip(ranked, offers, strict=True):
                if len(orders):
                    self._offer_to(heard[peer], orders[:MAX_ORDERS])
        self._publish([([peer], self._answer_to(deal)) for peer, deal in theirs.items()])
        seat.phase = Phase.OFFERED

    def _offer_to(self, call: Placed, orders: Ints) -> None:
        seat, deal = self._seat, call.statement.deal
        seat.journal.add_placed(call)
        self._place(Offer(deal, seat.name, call.digest, pack(orders)), orders)
        self._offered[deal.convener] = deal
        seat.log_orders("offered", deal, orders)

    def _place(self, statement: Call | Offer, orders: Ints) -> None:
        self._seat.journal.add_placed(Placed(self._seat.signer.sign(statement), statement, orders))

    def _answer_to(self, deal: DealId) -> Signed | Pass:
        record = self._day.deals.get(deal)
        return record.offers[self._seat.name].signed if record else Pass(deal)

    def _conclude(self, audience: Sequence[str]) -> None:
        seat, record = self._seat, self._day.deals.get(self._own)
        if record is None or record.outcome:
            return
        heard = {member: offer for member in audience if (offer := self._tray.offers.get(member))}
        offers = [offer for offer in heard.values() if self._admits(offer, record.call)]
        outcome, trades, shares = decide(record.call, offers, self._rule, seat.charter.seed)
        signed = seat.signer.sign(outcome)
        for offer in offers:
            seat.journal.add_placed(offer)
        stored = Signed(signed.statement, signed.signature, pack(trades))
        seat.journal.add_decided(Decided.of(stored, outcome, self._rule, seat.name))
        seat.log_outcome("decided", self._own)
        fills = dict(zip(outcome.parties[1:], shares, strict=True))
        self._publish([([m], Signed(signed.statement, signed.signature, fills.get(m, b""))) for m in heard])

    def _heard(self, deal: DealId) -> Placed | None:
        call = self._tray.calls.get(deal.convener)
        try:
            if call:
                self._role.check_call(deal.convener, call.orders)
        except PeerError as error:
            self._seat.complaints.warn("call_refused", deal.convener, deal=str(deal), reason=str(error))
            return None
        return call

    def _admits(self, offer: Placed, call: Placed) -> bool:
        member = offer.statement.author
        try:
            check_offer(offer, call, self._rule, self._seat.charter.day(self._step.day).slots)
            self._role.check_offer(member, offer.orders)
        except PeerError as error:
            self._seat.complaints.warn("offer_refused", member, deal=str(self._own), reason=str(error))
            return False
        return True

    def _publish(self, messages: list[tuple[Sequence[str], Signed | Pass]]) -> None:
        # Written before it is sent: a crash must not forget a promise.
        self._seat.journal.commit()
        for peers, message in messages:
            self._seat.peers.send(peers, message)

    async def _wait(self, peers: Sequence[str], want: Want, is_done: Callable[[str], bool]) -> None:
        def ask(peer: str) -> None:
            self._seat.peers.send(
                [peer], Ask(self._own if want == "offer" else DealId(self._step, peer), want)
            )

        # Each phase ends later than the one before, so a peer that waited out a staller is still in time.
        self._until += self._patience_s
        if peers:
            await self._seat.peers.wait_for(peers, is_done, ask, self._until)
