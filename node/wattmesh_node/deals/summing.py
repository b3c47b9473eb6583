"""A deal on masked sums. Each member seals its orders, and books its own share of the signed totals.

convener --call--> members --offer--> convener --roll--> members --addend--> convener --outcome--> members

A large group is a tree, in which a convener is also a member of the deal above its own.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from wattmesh_node.deals.convener import Convener
from wattmesh_node.deals.deal_log import log_orders
from wattmesh_node.deals.gathering import Gathering, packed
from wattmesh_node.deals.masking import CHANGED, change_in, key_of, label_of, masks_of
from wattmesh_node.deals.party import Party
from wattmesh_node.deals.role import Role
from wattmesh_node.deals.sealing import Sealing
from wattmesh_node.deals.side import Side
from wattmesh_node.ledger import records
from wattmesh_node.ledger.records import Masks, Salt
from wattmesh_node.ledger.signed import SignedOrders, SignedOutcome
from wattmesh_node.ledger.sums import Part, StageSums, seal, totals_in
from wattmesh_node.runtime.progress import Phase
from wattmesh_orchestrator.deal.rule import require
from wattmesh_orchestrator.deal.sum_rule import MAX_TOTAL, check_terms, fewest_in, is_last_round
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.markets import TURNS
from wattmesh_protocol.masks import CELL, mask_partners
from wattmesh_protocol.messages import (
    Addend,
    Ask,
    Basis,
    DealId,
    Pass,
    Receipt,
    Roll,
    Signed,
    Step,
    SumCall,
    SumOffer,
    SumOutcome,
    Unlock,
    receipt_digest,
)
from wattmesh_protocol.signing import ADDEND
from wattmesh_protocol.tables import TERM, Orders, pack, unpack
from wattmesh_protocol.units import Ints


@dataclass(slots=True)
class _Turn:
    """What a member holds in memory during one step. After a restart it has dropped out."""

    sums: StageSums
    basis: Basis
    base: SumOutcome | None
    """Whose total the member went by as the step began."""
    gathering: Gathering | None = None
    above: DealId | None = None
    roll: Roll | None = None
    addend: Addend | None = None
    """Its answer to that roll."""
    changes: dict[tuple[bytes, ...], Ints | None] = field(default_factory=dict)
    """By the terms and totals that they answer."""

    @property
    def part(self) -> Part:
        return self.sums.parts[self.basis.root]


@dataclass(frozen=True)
class Summing(Side):
    convener: Convener
    party: Party
    sealing: Sealing
    _turns: dict[Step, _Turn] = field(default_factory=dict)

    async def play(self, step: Step, role: Role, patience_s: float) -> None:
        own, began = DealId(step, self.journal.owner), self.peers.time()
        depth, height = role.levels()
        until, offered = began + (2 * (depth + height) + 2) * patience_s, self.party.offered_in(step)
        if not offered and own not in self.journal.day(step.day).deals:
            await self.party.wait_for_calls(step, role.conveners(), began + depth * patience_s)
            try:
                await self._take_turn(own, role, began, patience_s)
                if (turn := self._turns.get(step)) and turn.above:
                    offered[turn.above.convener] = turn.above
                    await self._follow(turn, turn.above, until)
            finally:
                self._turns.clear()
        elif not offered and own in self.journal.day(step.day).doubts:
            self._give_up(own, role)
        self.journal.progress.enter(Phase.OFFERED)
        await self.party.wait_for_outcomes(step, offered, until)
        self.pass_down()

    def pass_down(self) -> None:
        """Decides the deals that have waited for the outcome of the one above."""
        for own in self.journal.in_doubt():
            if own.convener == self.journal.owner and self.journal.may_sign(own.step):
                day = self.journal.day(own.step.day)
                for above in self.party.offered_in(own.step).values():
                    signed = day.deals[above].outcome
                    if signed and isinstance(told := decode_deal_message(signed.content), SumOutcome):
                        rounds = told.rounds_of(own.convener)
                        self._decide(own, told.terms, () if rounds is None else told.totals, rounds)

    def take(self, signed: Signed, outcome: SumOutcome) -> None:
        """An outcome that any peer has passed on: of a deal in doubt, or of a change that was missed."""
        journal, deal = self.journal, outcome.deal
        require(not signed.attachment, "trades attached to a sum")
        if held := journal.deal(deal):
            if deal.convener != journal.owner:
                self.party.on_outcome(signed, outcome)
            elif not held.outcome:
                self._book("decided", SignedOutcome.of(signed, outcome, self._rule(deal), journal.owner))
        elif outcome.totals and deal.step.day not in journal.recovering:
            sums = journal.latest(deal.step.day).sums.get(deal.step.kind)
            if sums and sums.newest and sums.lacks(outcome.basis.head):
                totals_in(outcome.totals[-1:], np.frombuffer(sums.newest.totals[-1], CELL))
                journal.add_totals(deal, signed)

    def on_roll(self, peer: str, roll: Roll) -> None:
        turn, names = self._turns.get(roll.deal.step), set(roll.members)
        require(peer == roll.deal.convener, "about a deal between others")
        if turn is None or turn.above != roll.deal:
            self.peers.send([peer], Addend(roll.deal, roll.attempt, b""))
        elif turn.roll is None or roll.attempt > turn.roll.attempt:
            is_sound = len(names) == len(roll.members) and self.signer.knows(names)
            require(is_sound and self.journal.owner in names, "a false roll")
            turn.roll = roll
        elif turn.addend and turn.addend.attempt == roll.attempt:
            self.peers.send([peer], turn.addend)

    def on_addend(self, peer: str, addend: Addend) -> None:
        if (turn := self._turns.get(addend.deal.step)) and turn.gathering:
            turn.gathering.on_addend(peer, addend)

    def on_unlock(self, peer: str, unlock: Unlock) -> None:
        turn, deal, owner = self._turns.get(unlock.deal.step), unlock.deal, self.journal.owner
        if peer == deal.convener:
            roll, key = turn.roll if turn else None, b""
            if roll and (roll.deal, roll.attempt) == (deal, unlock.attempt) and roll.members[1:]:
                key = key_of(roll, owner, self._seeds(roll)) if owner in roll.members[:2] else b""
            self.peers.send([peer], Unlock(deal, unlock.attempt, key))
        elif turn and turn.gathering:
            turn.gathering.on_key(peer, unlock)

    async def _take_turn(self, own: DealId, role: Role, began: float, patience_s: float) -> None:
        step, above, below = own.step, role.conveners(), role.callees()
        call = self.inbox.steps[step].calls.get(above[0]) if above else None
        # A section that nobody has called in any turn settles by itself.
        may_lead = bool(below) and (not above or step.wave == TURNS)
        if not (begun := self._begin(own, role, call) if call or may_lead else None):
            self._publish([(below, Pass(own)), *(([peer], Pass(DealId(step, peer))) for peer in above)])
            return
        turn, orders = begun
        rule, (depth, height) = turn.sums.rule, role.levels()
        shown = rule.shown(orders)
        if below:
            sealed, spare_key = self._sealed(orders, own)
            own_call = SumCall(own, pack(shown), sealed, turn.basis, spare_key)
            self._publish([(below, self._place_sealed("called", own_call))])
            self.journal.progress.enter(Phase.CALLED)
            await self.convener.wait_for_offers(own, below, began + (depth + height + 1) * patience_s)
            offers = self.convener.admitted(own, role, below)
            for offer in offers:
                self.journal.add_orders(offer)
            self.peers.welcome(members := tuple(offer.message.author for offer in offers))
            fewest = 1 if turn.basis.earlier else fewest_in(1 + len(below), is_retry=bool(turn.basis.unless))
            turn.gathering = Gathering(own, members, fewest - 1, self.peers, self.signer, height * patience_s)
            shown = rule.terms([shown, *(offer.orders for offer in offers)])
        if call is None:
            await self._lead(turn, own, turn.base.terms if turn.base else pack(shown))
            return
        turn.above = deal = call.message.deal
        self.journal.add_orders(call)
        sealed, spare_key = (b"", b"") if below else self._sealed(orders, deal)
        message = SumOffer(deal, own.convener, call.digest, pack(shown), sealed, spare_key)
        self._publish([(above, self._place_sealed("offered", message))])
        self.peers.welcome(above)
        self.journal.progress.enter(Phase.OFFERED)

    def _begin(self, own: DealId, role: Role, call: SignedOrders | None) -> tuple[_Turn, Orders] | None:
        day = self.journal.day(own.step.day)
        sums = day.sums_in(own.step.kind)
        basis = call.message.basis if call and isinstance(call.message, SumCall) else sums.basis_for(own)
        if basis.root in sums.parts or day.keeps_its_orders or not sums.may_join(basis):
            return None
        if (orders := role.call()) is None:
            if call:
                day.summed.add(own.step.stage)
            return None
        self._turns[own.step] = turn = _Turn(sums, basis, sums.newest)
        return turn, orders

    async def _lead(self, turn: _Turn, own: DealId, terms: bytes) -> None:
        rule, totals, rounds = turn.sums.rule, list[Ints](), None
        like = turn.part.addend_after(terms, ())
        total = totals_in(turn.base.totals[-1:], like)[0] if turn.base else like * 0
        while not (totals and is_last_round(rule, totals)):
            if (cells := await self._change(turn, terms, tuple(map(packed, totals)))) is None:
                break
            total = total + cells[:CHANGED].reshape(like.shape)
            if total.min() < -MAX_TOTAL or total.max() > MAX_TOTAL:
                break
            if not (totals or cells[CHANGED]):
                rounds = 0
                break
            totals.append(total)
            rounds = len(totals)
        self._decide(own, terms, tuple(map(packed, totals)), rounds)

    async def _follow(self, turn: _Turn, deal: DealId, until: float) -> None:
        doubts, answered = self.journal.day(deal.step.day).doubts, None

        def has_news(_: str) -> bool:
            return deal not in doubts or turn.roll is not answered

        while self.peers.time() < until:
            await self.peers.wait_for([deal.convener], has_news, lambda _: [Ask(deal, "outcome")], until)
            if deal not in doubts or turn.roll is None or turn.roll is answered:
                return
            answered = roll = turn.roll
            if (asked := (roll.terms, *roll.totals)) not in turn.changes:
                turn.changes[asked] = await self._change(turn, roll.terms, roll.totals)
            turn.addend = self._masked(roll, turn.changes[asked])
            self.peers.send([deal.convener], turn.addend)

    async def _change(self, turn: _Turn, terms: bytes, totals: Sequence[bytes]) -> Ints | None:
        """The member's own in one round, with that of all below it."""
        root = turn.basis.root
        try:
            check_terms(unpack(terms, TERM), turn.sums.rule, self.calendar.charter.day(root.step.day).slots)
            change = change_in(turn.sums, turn.part, terms, totals)
        except PeerError as error:
            self.throttled.warn("message_dropped", (turn.above or root).convener, reason=str(error))
            return None
        if (gathering := turn.gathering) is None:
            return change
        cells, own = await gathering.add_up(terms, totals, change), gathering.deal
        record = self.journal.day(own.step.day).deals[own]
        for tally in gathering.tallies[len(record.tallies) :]:
            self.journal.add(own.step.day, records.TALLY, tally, own)
        if turn.above:
            # After a restart it must still know whom it has counted.
            self.journal.commit()
        return cells

    def _masked(self, roll: Roll, change: Ints | None) -> Addend:
        if change is None:
            return Addend(roll.deal, roll.attempt, b"")
        cells = packed(change + masks_of(roll, self.journal.owner, self._seeds(roll), len(change)))
        signature = self.signer.signature(ADDEND, label_of(roll) + cells, roll.deal.step)
        return Addend(roll.deal, roll.attempt, cells, signature)

    def _seeds(self, roll: Roll) -> dict[str, bytes]:
        deal, partners = roll.deal, mask_partners(roll.members, self.journal.owner)
        held = self.journal.day(deal.step.day).deals[deal]
        if new := {name: self.sealing.seed(name, deal) for name in sorted(partners.keys() - held.seeds)}:
            self.journal.add(deal.step.day, records.MASKS, Masks(deal, new), deal)
        return held.seeds

    def _give_up(self, own: DealId, role: Role) -> None:
        """A restart has lost what the members had sent."""
        if self.journal.day(own.step.day).positions[own].is_summed:
            self._decide(own, b"", (), None)
        else:
            self.convener.conclude(own, role, [])

    def _decide(self, own: DealId, terms: bytes, totals: tuple[bytes, ...], rounds: int | None) -> None:
        """`rounds` are those that count for this convener's members, and None if its deal has failed."""
        record = self.journal.day(own.step.day).deals[own]
        call = record.call.message
        assert isinstance(call, SumCall)
        counts = Counter(
            name for tally in record.tallies for name in tally.roll.members if rounds is not None
        )
        receipts = tuple(Receipt(name, receipt_digest(record.offers[name].digest, b"")) for name in counts)
        taken = rounds or 0, *(min(rounds or 0, count) for count in counts.values())
        outcome = SumOutcome(own, record.call.digest, receipts, b"", call.basis, terms, totals, taken)
        signed = self.signer.sign(outcome)
        self._book("decided", SignedOutcome.of(signed, outcome, self._rule(own), own.convener))
        heard = self.inbox.steps[own.step].offers if own.step in self.inbox.steps else {}
        self._publish([(sorted({*record.offers, *(name for name in heard if heard[name])}), signed)])

    def _place_sealed(self, event: str, message: SumCall | SumOffer) -> Signed:
        deal, signed = message.deal, self.signer.sign(message)
        self.journal.add_orders(SignedOrders.of(signed, message, self._rule(deal)))
        if message.sealed:
            self.journal.add(deal.step.day, records.SALT, Salt(deal, self.sealing.salt(deal)), deal)
            orders = self.journal.day(deal.step.day).positions[deal].orders
            log_orders(self.log, event, self.calendar.charter.day(deal.step.day), deal, orders)
        return signed

    def _sealed(self, orders: Orders, deal: DealId) -> tuple[bytes, bytes]:
        return seal(orders, self.sealing.salt(deal)), self.sealing.spare_key(deal.step.day)
