"""Checks one deal across the ledgers of all its parties, and plays it again."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from wattmesh._audit.findings import Verdict
from wattmesh._audit.former import former_rule
from wattmesh._audit.ledgers import Ledgers
from wattmesh._audit.sums import SumAudit
from wattmesh_node.deals.outcomes import accepted, check_offer, check_signed_call, check_vouched_for, decide
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.day_state import DealRecord
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import DealId, Outcome, Signed, SumCall, SumOutcome
from wattmesh_protocol.signing import DEAL_MESSAGE


@dataclass
class DealAudit:
    _ledgers: Ledgers
    _deal: DealId
    _holders: dict[str, DealRecord]
    _verdict: Verdict
    _present: Mapping[str, DayRecord]
    """Of the members whose ledgers can tell of the day."""
    _marked: set[str] = field(default_factory=set)
    has_false_total: bool = False

    def __post_init__(self) -> None:
        convener, day = self._deal.convener, self._deal.step.day
        history = self._ledgers.histories[
            convener if convener in self._holders else next(iter(self._holders))
        ]
        self._charter, self._rule = history.charter_on(day), history.rules_on(day)[self._deal.step.kind]
        self._is_summed = any(isinstance(held.call.message, SumCall) for held in self._holders.values())
        if not self._is_summed:
            call = next(iter(self._holders.values())).call.orders
            self._rule = former_rule(self._charter, self._deal.step.kind, call) or self._rule

    def run(self) -> set[str]:
        """Returns the members whose bills its findings touch."""
        self._verdict.deals += 1
        for check in (
            self._check_signatures,
            self._check_one_story,
            self._check_disputes,
            self._check_outcome,
        ):
            check()
            # What a marked member holds would only repeat its finding. The others are still checked.
            self._holders = {name: held for name, held in self._holders.items() if name not in self._marked}
        return self._marked

    def _fail(self, fault: str, touched: Collection[str], *held: tuple[str, Signed]) -> None:
        self._marked.update(touched)
        evidence = (self._ledgers.evidence(holder, self._deal, signed) for holder, signed in held)
        self._verdict.fail(f"Deal {self._deal}: {fault}.", *evidence, members=touched)

    def _is_excused(self, member: str) -> bool:
        """Whether it is no new finding that its ledger lacks a part of the deal."""
        is_out = member in self._marked or member not in self._present
        return is_out or self._ledgers.may_lack(member, self._deal.step)

    def _check_signatures(self) -> None:
        step, true = self._deal.step, set[tuple[bytes, bytes, bytes]]()
        for holder, record in self._holders.items():
            context = self._ledgers.histories[holder].charter_on(step.day).context
            for author, signed in _statements_in(record):
                if (key := (signed.content, signed.signature, context)) in true:
                    continue
                self._verdict.signatures += self._charter.signed
                try:
                    verifier = self._ledgers.verifiers[holder]
                    verifier.verify(author, DEAL_MESSAGE, signed.content, signed.signature, step)
                except PeerError as error:
                    self._fail(f"{holder} holds a false statement: {error}", [holder], (holder, signed))
                    break
                true.add(key)

    def _check_one_story(self) -> None:
        records = self._holders.items()
        told = {
            "calls": [(holder, record.call.signed) for holder, record in records],
            "outcomes": [(holder, signed) for holder, record in records for signed in _outcomes_in(record)],
        }
        for kind, held in told.items():
            versions = list({signed.content: (holder, signed) for holder, signed in held}.values())
            if len(versions) > 1:
                self._blame_convener(f"signed {len(versions)} different {kind}", *versions)
                return

    def _check_disputes(self) -> None:
        for holder, record in self._holders.items():
            if signed := record.disputed:
                held = [*((holder, offer.signed) for offer in record.offers.values()), (holder, signed)]
                try:
                    if holder in record.offers:
                        self._accept(holder, signed)
                except PeerError as fault:
                    self._blame_convener(f"signed an outcome that breaks {holder}'s offer: {fault}", *held)
                    return
                self._fail(f"{holder} refused an outcome that keeps to its offer", [holder], *held)

    def _check_outcome(self) -> None:
        convener = self._deal.convener
        own = self._holders.get(convener)
        if own is None or own.outcome is None:
            if not self._is_excused(convener):
                self._check_undecided(own)
            self._check_receipts()
            return
        if isinstance(totals := decode_deal_message(own.outcome.content), SumOutcome):
            self._check_sum(own, own.outcome, totals)
            return
        try:
            outcome, trades, shares = self._replay(own)
        except PeerError as error:
            self._blame_convener(f"decided on orders that break the rules: {error}", (convener, own.outcome))
            return
        if (outcome, trades) != (decode_deal_message(own.outcome.content), own.outcome.attachment):
            self._blame_convener("signed an outcome that its offers do not give", (convener, own.outcome))
            return
        self._check_members(own, shares)

    def _check_sum(self, own: DealRecord, signed: Signed, outcome: SumOutcome) -> None:
        convener, audit = self._deal.convener, SumAudit(self._ledgers, self._present, outcome)
        try:
            self._check_orders(own)
            audit.check_convener()
        except (PeerError, ValueError, IndexError) as error:
            self._blame_convener(
                f"signed an outcome that the members' figures do not give: {error}", (convener, signed)
            )
            return
        self._check_members(own, {})
        for fault, members in audit.false_addends(own):
            self.has_false_total = True
            if not self._marked.issuperset(members):
                self._fail(fault, members, (convener, signed))

    def _check_orders(self, own: DealRecord) -> None:
        slots = self._charter.day(self._deal.step.day).slots
        check_signed_call(own.call, self._rule, slots)
        for offer in own.offers.values():
            check_offer(offer, own.call, self._rule, slots)

    def _replay(self, own: DealRecord) -> tuple[Outcome, bytes, dict[str, bytes]]:
        self._check_orders(own)
        return decide(own.call, own.offers.values(), self._rule, self._charter.seed)

    def _blame_convener(self, fault: str, *held: tuple[str, Signed]) -> None:
        """This touches each member too, unless it has booked just what it is due, or its share of a sum."""
        convener, touched = self._deal.convener, set(self._holders)
        if self._is_summed:
            self.has_false_total, touched = True, set()
        elif own := self._holders.get(convener):
            with suppress(PeerError):
                shares = self._replay(own)[2]
                touched = {
                    name for name in touched if _fills_in(self._holders[name]) != shares.get(name, b"")
                }
        self._fail(f"{convener} {fault}", {convener, *touched}, *held)
        self._holders = {}

    def _accept(self, member: str, signed: Signed) -> None:
        """Raises PeerError where the member's node would refuse the outcome."""
        record, verifier = self._holders[member], self._ledgers.verifiers[member]
        if isinstance(outcome := decode_deal_message(signed.content), Outcome):
            if signed is record.outcome:
                check_vouched_for(member, record, signed, outcome)
            accepted(member, record, signed, outcome, self._rule, verifier)

    def _check_receipts(self) -> None:
        """Without the convener's record, its signed receipts are all that vouches for a member's fills."""
        for member, record in self._holders.items():
            if signed := record.outcome:
                try:
                    self._accept(member, signed)
                except PeerError as fault:
                    story = f"{member} booked what it should have refused: {fault}"
                    self._fail(story, [member], (member, signed))

    def _check_undecided(self, own: DealRecord | None) -> None:
        convener = self._deal.convener
        for holder, record in self._holders.items():
            if proof := record.outcome if own else record.call.signed:
                self._fail(f"{convener}'s ledger lacks what it sent to {holder}", [convener], (holder, proof))
                return

    def _check_members(self, own: DealRecord, shares: dict[str, bytes]) -> None:
        convener = self._deal.convener
        for member, offer in own.offers.items():
            record = self._holders.get(member)
            kept = record.offers.get(member) if record else None
            if kept.signed != offer.signed if kept else not self._is_excused(member):
                fault = f"{member}'s ledger lacks the offer that it signed"
                self._fail(fault, [member], (convener, offer.signed))
        for member, record in self._holders.items():
            is_checked = member != convener and member not in self._marked
            if is_checked and record.outcome and record.outcome.attachment != shares.get(member, b""):
                fault = f"{member} booked trades that the outcome does not give it"
                self._fail(fault, [member], (member, record.outcome))


def _statements_in(record: DealRecord) -> Iterator[tuple[str, Signed]]:
    """Each after its author."""
    convener = record.call.message.deal.convener
    yield convener, record.call.signed
    for author, offer in record.offers.items():
        yield author, offer.signed
    for signed in _outcomes_in(record):
        yield convener, signed


def _outcomes_in(record: DealRecord) -> Iterator[Signed]:
    yield from filter(None, (record.outcome, record.disputed))
    for witness in record.witnesses:
        yield witness.outcome


def _fills_in(record: DealRecord) -> bytes:
    return record.outcome.attachment if record.outcome else b""
