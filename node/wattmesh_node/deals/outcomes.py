"""Makes an outcome from a deal's orders, and checks one against a member's own offer."""

from collections.abc import Iterable
from functools import partial

from wattmesh_node.ledger.day import DealRecord
from wattmesh_node.ledger.signed import SignedOrders, SignedOutcome
from wattmesh_orchestrator.deal.fills import check_fills, fills_by_party, fills_of
from wattmesh_orchestrator.deal.rule import Rule, check_orders, require
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.messages import Offer, Outcome, Receipt, Signed, receipt_digest
from wattmesh_protocol.signing import Verifier
from wattmesh_protocol.tables import NOTICE_PARTY, TRADE, Orders, pack, unpack


def check_call(call: Orders, rule: Rule, slots: int) -> None:
    check_orders(call, slots)
    rule.check_call(call)


def check_offered(offer: Orders, call: Orders, rule: Rule, slots: int) -> None:
    check_orders(offer, slots)
    rule.check_offer(call, offer)


def check_offer(offer: SignedOrders, call: SignedOrders, rule: Rule, slots: int) -> None:
    message = offer.message
    require(isinstance(message, Offer) and message.call == call.digest, "another call")
    require(message.author != message.deal.convener, "an offer to itself")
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
    require(expected in receipts if receipts else not signed.attachment, "fills that have no receipt")


def accepted(
    member: str, record: DealRecord, signed: Signed, outcome: Outcome, rule: Rule, roster: Verifier
) -> SignedOutcome:
    """Raises PeerError if the outcome breaks the member's offer."""
    decided, orders = SignedOutcome.of(signed, outcome, rule, member), record.offers[member].orders
    parties, named = decided.parties, set(decided.parties)
    require(len(named) == len(parties) and roster.knows(named), "a false party")
    if len(decided.notice):
        noticed = decided.notice[:, NOTICE_PARTY].tolist()
        require(len(set(noticed) & set(range(len(parties)))) == len(noticed), "a notice about a false party")
    if member in named:
        require(outcome.call == record.call.digest, "it answers another call")
        check_fills(orders, decided.fills, parties.index(member), len(parties))
        rule.check_fills(record.call.orders, orders, decided.fills)
    return decided
