"""Makes an outcome from a deal's orders, and checks one against a member's own offer."""

from collections.abc import Iterable
from functools import partial

from wattmesh_node.ledger.day_state import DealRecord
from wattmesh_node.ledger.signed import SignedOrders, SignedOutcome
from wattmesh_node.ledger.sums import totals_in
from wattmesh_orchestrator.deal.fills import check_fills, fills_by_party, fills_of
from wattmesh_orchestrator.deal.rule import Rule, check_orders, require
from wattmesh_orchestrator.deal.sum_rule import SumRule, check_terms
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import (
    Offer,
    Outcome,
    Receipt,
    Signed,
    SumCall,
    SumOffer,
    SumOutcome,
    receipt_digest,
)
from wattmesh_protocol.signing import Verifier
from wattmesh_protocol.tables import NOTICE_PARTY, ORDER, TERM, TRADE, Orders, pack, unpack


def check_call(call: Orders, rule: Rule, slots: int) -> None:
    check_orders(call, slots)
    rule.check_call(call)


def check_offered(offer: Orders, call: Orders, rule: Rule, slots: int) -> None:
    check_orders(offer, slots)
    rule.check_offer(call, offer)


def check_signed_call(call: SignedOrders, rule: Rule, slots: int) -> None:
    if not isinstance(message := call.message, SumCall):
        check_call(call.orders, rule, slots)
        return
    step, basis = message.deal.step, message.basis
    named = (*basis.chain, *basis.unless)
    is_of_stage = all((deal.step.day, deal.step.kind) == (step.day, step.kind) for deal in named)
    require(is_of_stage and basis.root.step == step and len(set(named)) == len(named), "a false basis")
    check_terms(call.orders, _sum_rule(rule), slots)


def _sum_rule(rule: Rule) -> SumRule:
    if not isinstance(rule, SumRule):
        raise PeerError("a sum in a stage that has none")
    return rule


def check_offer(offer: SignedOrders, call: SignedOrders, rule: Rule, slots: int) -> None:
    message = offer.message
    require(isinstance(message, Offer) and message.call == call.digest, "another call")
    require(message.author != message.deal.convener, "an offer to itself")
    require(isinstance(message, SumOffer) == isinstance(call.message, SumCall), "another kind of deal")
    if isinstance(message, SumOffer):
        check_terms(offer.orders, _sum_rule(rule), slots)
    else:
        check_offered(offer.orders, call.orders, rule, slots)


def decide(
    call: SignedOrders, offers: Iterable[SignedOrders], rule: Rule, seed: int
) -> tuple[Outcome, bytes, dict[str, bytes]]:
    """The outcome, all its trades, and the fills that go with each member's receipt. Both are packed."""
    deal, by_name = call.message.deal, {offer.message.author: offer for offer in offers}
    names = sorted(by_name, key=partial(deal.tie_key, seed))
    orders = [by_name[name].orders for name in names]
    trades, notice = rule.decide(call.orders, orders), pack(rule.notice(call.orders, orders))
    shares = dict(zip(names, map(pack, fills_by_party(trades, 1 + len(names))[1:]), strict=True))
    receipts = [Receipt(name, receipt_digest(by_name[name].digest, shares[name])) for name in names]
    return Outcome(deal, call.digest, tuple(receipts), notice), pack(trades), shares


def copy_for(member: str, decided: Signed) -> Signed:
    """The convener's stored outcome as it goes to one member: with that member's fills alone."""
    outcome = decode_deal_message(decided.content)
    fills = b""
    if isinstance(outcome, Outcome) and member in outcome.parties:
        fills = pack(fills_of(unpack(decided.attachment, TRADE), outcome.parties.index(member)))
    return Signed(decided.content, decided.signature, fills)


def check_vouched_for(member: str, record: DealRecord, signed: Signed, outcome: Outcome) -> None:
    """Fills that the signature does not cover prove nothing, either way."""
    receipts = [receipt.digest for receipt in outcome.receipts if receipt.member == member]
    expected = receipt_digest(record.offers[member].digest, signed.attachment)
    require(expected in receipts if receipts else not signed.attachment, "trades that have no receipt")


def check_sum(outcome: SumOutcome, record: DealRecord, rule: SumRule) -> None:
    """Its form, as far as the member's own orders tell it."""
    call, rounds, orders = record.call.message, outcome.rounds, record.own_orders
    is_as_called = isinstance(call, SumCall) and outcome.basis == call.basis
    require(is_as_called and outcome.call == record.call.digest, "it answers another call")
    require(
        len(rounds) == len(outcome.parties) and max(rounds) <= len(outcome.totals), "rounds with no totals"
    )
    if outcome.totals and orders is not None:
        check_terms(terms := unpack(outcome.terms, TERM), rule, int(orders[:, ORDER.slot].max()) + 1)
        totals_in(outcome.totals, rule.addend(orders, terms, []))


def accepted(
    member: str, record: DealRecord, signed: Signed, outcome: Outcome, rule: Rule, roster: Verifier
) -> SignedOutcome:
    """Raises PeerError if the outcome breaks the member's offer."""
    decided, orders = SignedOutcome.of(signed, outcome, rule, member), record.offers[member].orders
    parties, named = decided.parties, set(decided.parties)
    require(len(named) == len(parties) and roster.knows(named), "a false party")
    require(
        isinstance(outcome, SumOutcome) == isinstance(record.call.message, SumCall), "another kind of deal"
    )
    if isinstance(outcome, SumOutcome):
        require(not (signed.attachment or outcome.notice), "trades attached to a sum")
        check_sum(outcome, record, _sum_rule(rule))
        return decided
    if len(decided.notice):
        noticed = decided.notice[:, NOTICE_PARTY].tolist()
        require(len(set(noticed) & set(range(len(parties)))) == len(noticed), "a notice about a false party")
    if member in named:
        require(outcome.call == record.call.digest, "it answers another call")
        check_fills(orders, decided.fills, parties.index(member), len(parties))
        rule.check_fills(record.call.orders, orders, decided.fills)
    return decided
