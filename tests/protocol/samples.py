"""One message of each kind. `python -m tests.protocol.samples` writes them to protocol/vectors.json."""

import json
from datetime import date

import msgspec
import numpy as np

from tests.support import ROOT, keys_of, member
from wattmesh_node.deals.outcomes import decide
from wattmesh_node.ledger.signed import SignedOrders
from wattmesh_orchestrator.auction import reference
from wattmesh_orchestrator.auction.rule import AuctionRule
from wattmesh_protocol.charter import AuctionTerms, Charter
from wattmesh_protocol.codec import encode_frame
from wattmesh_protocol.directory import Directory, Whereabouts
from wattmesh_protocol.messages import (
    Addend,
    Ask,
    AskHello,
    AskRecords,
    AskStatus,
    AskSums,
    Basis,
    Call,
    Certificates,
    DealId,
    Hello,
    Here,
    Offer,
    Parcel,
    ParcelNote,
    Pass,
    Ping,
    Power,
    Receipt,
    Records,
    Resettlement,
    Roll,
    Signed,
    Step,
    SumCall,
    SumOffer,
    SumOutcome,
    Sums,
    Testimony,
    Unlock,
    digest,
)
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.tables import pack

VECTORS = ROOT / "protocol/vectors.json"
NAMES = ("ash", "birch", "cedar")
# The first fields alone, as the others are left out of the bytes while they have the encoding's defaults.
SETTINGS = "vectors", "", True, 0, "Europe/Berlin", 60, "EUR", 0, ("auction",), AuctionTerms(90, 3, 16)
CHARTER = Charter(*SETTINGS, tuple(map(member, NAMES)))
DEAL = DealId(Step("day-ahead", date(2024, 6, 1), 1), "ash")
POOL = DealId(Step("pool", date(2024, 6, 1), 1), "ash")
PRICES = Step("prices", date(2024, 6, 1), 1)
MOVE = Whereabouts("ash", "ash.example:7400", 1)
AGAIN = Resettlement(date(2024, 6, 20), date(2024, 6, 1), date(2024, 6, 2), True)
ORDERS = {
    "ash": [[12, -1000, 80_000, 300_000, 2200, 3]],
    "birch": [[12, 600, 300_000, 80_000, 170]],
    "cedar": [[12, 700, 250_000, 80_000, 170]],
}


def signer(name):
    return Signer(CHARTER, keys_of(name).signing_seed)


def sum_messages():
    """Their forms alone: what is sealed or masked is a few plain bytes."""
    terms, total = pack(np.array([[0, 190_000]])), np.array([500, 700, 0], "<i8").tobytes()
    call = signer("ash").sign(SumCall(POOL, terms, b"sealed", Basis(POOL), b"spare"))
    offer = signer("birch").sign(SumOffer(POOL, "birch", digest(call.content), terms, b"sealed", b"spare"))
    receipts = (Receipt("birch", digest(digest(offer.content))),)
    outcome = SumOutcome(POOL, digest(call.content), receipts, b"", Basis(POOL), terms, (total,), (1, 1))
    return {
        "sum-call": call,
        "sum-offer": offer,
        "roll": Roll(POOL, 0, ("birch",), terms, ()),
        "addend": Addend(POOL, 0, total, b"signature"),
        "unlock": Unlock(POOL, 0, b"key"),
        "sum-outcome": signer("ash").sign(outcome),
    }


def messages():
    rule = AuctionRule(reference.play, CHARTER.auction.rounds)
    message = Call(DEAL, pack(np.array(ORDERS["ash"])))
    call = SignedOrders.of(signer("ash").sign(message), message, rule)
    offers = {}
    for name in NAMES[1:]:
        message = Offer(DEAL, name, digest(call.signed.content), pack(np.array(ORDERS[name])))
        offers[name] = SignedOrders.of(signer(name).sign(message), message, rule)
    outcome, _, shares = decide(call, offers.values(), rule, CHARTER.seed)
    signed = signer("ash").sign(outcome)
    bookings = pack(np.array([[12, 600, 190_000]]))
    return {
        "call": call.signed,
        **{f"offer of {name}": offer.signed for name, offer in offers.items()},
        **{
            f"outcome for {name}": Signed(signed.content, signed.signature, fills)
            for name, fills in shares.items()
        },
        **sum_messages(),
        "pass": Pass(DEAL),
        "ask": Ask(DEAL, "outcome"),
        "sums": Sums(PRICES, 3, 0, np.array([5, -6], "<i8").tobytes()),
        "ask-sums": AskSums(PRICES, 3, 0),
        "certificates": Certificates((Directory(CHARTER).certify(MOVE, keys_of("ash").signing_seed),)),
        "ask-status": AskStatus(),
        "power": Power(343437840, (300_000, 80_000, 300_000, 80_000), bytes(range(56))),
        "ping": Ping(1717189199),
        "here": Here(CHARTER.context, 1717189200, False, 1717189201, digest(b""), 1717189199),
        "parcel": Parcel("birch", 1717189200_000000000, DEAL.step.day, bytes(range(48)), bytes(64)),
        "parcel-note": ParcelNote(1717189200_000000000, "kept"),
        "ask-hello": AskHello(),
        "hello": Hello(digest(b"roster"), (AGAIN,), offers["birch"].signed, (Basis(POOL).head,)),
        "ask-records": AskRecords(DEAL.step.day, 1717189200),
        "records": Records(
            DEAL.step.day, True, (Testimony(call.signed, None, signed, bookings),), (), (digest(b"pad"),)
        ),
    }


def vectors():
    return {
        "version": 2,
        "charter": msgspec.to_builtins(msgspec.structs.replace(CHARTER, members=())),
        "context": CHARTER.context.hex(),
        "signing_seeds": {name: keys_of(name).signing_seed.hex() for name in NAMES},
        "deal": msgspec.to_builtins(DEAL),
        "orders": ORDERS,
        "frames": {name: encode_frame(message).hex() for name, message in messages().items()},
    }


if __name__ == "__main__":
    VECTORS.write_text(json.dumps(vectors(), indent=1) + "\n")
