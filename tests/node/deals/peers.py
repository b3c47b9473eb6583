"""What scripted peers say. Tables, digests and tie order are worked out here as protocol/README.md says."""

import struct
from datetime import timedelta
from hashlib import blake2b

from msgspec import msgpack
from msgspec.structs import replace

from tests.node.deals.harness import DAY
from tests.support import auction_terms, charter_of, keys_of, member
from wattmesh_protocol.charter import Amendment
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.messages import (
    Call,
    Certificates,
    DealId,
    Hello,
    Offer,
    Outcome,
    Receipt,
    Signed,
    Step,
)
from wattmesh_protocol.signing import Signer, Verifier

NEXT_DAY = DAY + timedelta(days=1)
AUCTION = Step("day-ahead", DAY, 1)
METERING = Step("metering", DAY, 1)
ASHS, ELMS = DealId(AUCTION, "ash"), DealId(AUCTION, "elm")

LOT = [12, -500, 100_000, 300_000, 2000, 5]
"""Slot, energy, floor, ask, concession and sub-games."""


def community(producers=("ash",), consumers=("birch", "cedar"), roster=None, waves=1, firm=False, **terms):
    """`roster` holds more fields of some members."""
    members = [member(name, name in producers) for name in sorted((*producers, *consumers))]
    usual = {
        "timezone": "UTC",
        "markets": ("auction",),
        "auction": auction_terms(waves=waves, firm=firm),
        "founding_key": keys_of("founder").signing_key,
    }
    return charter_of([replace(m, **(roster or {}).get(m.name, {})) for m in members], **usual | terms)


def hashed(content):
    return blake2b(content, digest_size=32).digest()


def packed(rows):
    return b"".join(struct.pack(f"<{len(row)}i", *row) for row in rows)


def unpacked(content, columns):
    return [list(row) for row in struct.iter_unpack(f"<{columns}i", content)]


def ring_of(names):
    """For members that all produce, or all do not."""
    return sorted(names, key=lambda name: hashed(name.encode()))


def tie_key(seed, deal, name):
    return hashed(f"{seed}\n{deal}\n{name}".encode())


def bid(energy_wh, price, slot=12):
    """One that opens at its limit, so it pays just that."""
    return [slot, energy_wh, price, price, 0]


def signed_by(name, message, node):
    return Signer(node.charter, keys_of(name).signing_seed).sign(message)


def opened(signed, node):
    """The message, if its author's signature is on it."""
    return Verifier(node.charter).open(signed)


def call(node, rows=(LOT,), deal=ASHS):
    return signed_by(deal.convener, Call(deal, packed(rows)), node)


def offer(node, author, to_call, rows):
    deal = decode_deal_message(to_call.content).deal
    return signed_by(author, Offer(deal, author, hashed(to_call.content), packed(rows)), node)


def receipt(for_offer, fills=()):
    author = decode_deal_message(for_offer.content).author
    return Receipt(author, hashed(hashed(for_offer.content) + packed(fills)))


def outcome(node, for_offer, fills=(), **changes):
    """With one receipt, which vouches for the fills: rows of order, other party, energy and price."""
    offered = decode_deal_message(for_offer.content)
    message = replace(Outcome(offered.deal, offered.call, (receipt(for_offer, fills),), b""), **changes)
    return with_fills(signed_by(offered.deal.convener, message, node), fills)


def with_fills(signed, fills):
    return Signed(signed.content, signed.signature, packed(fills))


def certified(name, claim, node):
    return Certificates((Directory(node.charter).certify(claim, keys_of(name).signing_seed),))


def amend(node, start=DAY + timedelta(days=30)):
    """The node learns of a change to the auction's rounds. By default, it is for after all its days."""
    amendment = Amendment(start, 1, msgpack.encode({"auction.rounds": 80}), "", (), ())
    node.as_client(certified("founder", amendment, node))
    return amendment


def amend_for_all(node):
    """From DAY on, the node and its peers sign under amended settings."""
    node.charter = replace(node.charter, amendments=(amend(node, DAY),))


def hello(node, *resettlements, latest=None):
    return Hello(node.charter.roster_digest, resettlements, latest)


def offer_for(node, rows=(LOT,), deal=ASHS):
    """Takes the node to the deal's step, calls, and returns its answer."""
    node.reach(deal.step)
    node.hear(deal.convener, call(node, rows, deal))
    return dict(node.sent())[deal.convener]


def call_in(node, step=AUCTION):
    """Takes the node to a step that it convenes, and returns its call."""
    node.reach(step)
    (signed,) = {message for _, message in node.sent(Signed)}
    return signed
