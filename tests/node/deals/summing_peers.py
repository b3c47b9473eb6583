"""What scripted peers say in the pool's masked sum. Seals and masks are worked out here from the keys.

All energy is in slot 12. Every member imports at 0.30 and exports at 0.08, and so shows a price of 0.19.
"""

import msgspec
import numpy as np
from nacl.bindings import crypto_scalarmult, randombytes_buf_deterministic
from nacl.signing import SigningKey

from tests.node.deals.harness import DAY
from tests.node.deals.peers import NEXT_DAY, community, hashed, hello, packed, receipt, ring_of, signed_by
from tests.support import keys_of
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.messages import (
    Addend,
    Basis,
    DealId,
    Resettlement,
    Step,
    SumCall,
    SumOffer,
    SumOutcome,
    Unlock,
)
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.spare_keys import pad_for, seal_key, split

POOL, SECOND_TURN, AGAIN = Step("pool", DAY, 1), Step("pool", DAY, 2), Step("pool+1", DAY, 1)


def in_turn(size):
    """The members of a pool, in the order in which they convene it on DAY."""
    ring = ring_of(f"home-{number}" for number in range(size))
    return [ring[(DAY.toordinal() + turn) % size] for turn in range(size)]


def pool_of(names, roster=None):
    return community((), names, roster, markets=("retail",))


def settle_again(node, peer, night=NEXT_DAY):
    node.hear(peer, hello(node, Resettlement(night, DAY, DAY, True)))


def bills(node):
    """Those of DAY, once the node has finished."""
    node.finish(within_s=7200)
    lines = node.logged("day_closed") + node.logged("day_closed_anew")
    return [line["bill"] for line in lines if line["day"] == str(DAY)]


def prices(price):
    return packed([slot, price] for slot in range(24))


SHOWN, TERMS = prices(190_000), prices(200_000)


def total(demand_wh=0, supply_wh=0, two_way=0):
    """Demand by slot, supply by slot, and the members on both sides of one, who need a second round."""
    cells = np.zeros(49, "<i8")
    cells[[12, 36, 48]] = demand_wh, supply_wh, two_way
    return cells.tobytes()


FIRST_TOTALS = (total(1000, 400),)
"""A member that lacks 1 kWh then buys 0.4 kWh at 0.20 and 0.6 kWh at 0.30, which comes to 0.26."""


def change(demand_wh=0, supply_wh=0, two_way=0, new=1):
    """To the total. Then come the members that have new orders, and a cell that shows a leftover mask."""
    return np.append(np.frombuffer(total(demand_wh, supply_wh, two_way), "<i8"), (new, 0))


def pair_key(keys, other):
    return hashed(b"wattmesh mask 1\n" + crypto_scalarmult(keys.link_secret, keys_of(other).link_key))


def sealed(node, keys, deal, net_wh):
    purchases = [[max(net_wh, 0) * (slot == 12), 300_000] for slot in range(24)]
    sales = [[min(net_wh, 0) * (slot == 12), 80_000] for slot in range(24)]
    orders = bytes(range(24)) * 2 + packed(purchases + sales)
    key = seal_key(keys.link_secret, node.charter.context)
    salt = hashed(b"wattmesh salt 1\n" + key + str(deal).encode())
    commitment = hashed(salt + orders)
    stream = randombytes_buf_deterministic(len(orders), hashed(b"stream" + salt + commitment))
    return commitment + (np.frombuffer(orders, np.uint8) ^ np.frombuffer(stream, np.uint8)).tobytes()


def spare_key(node, keys):
    """The node's own, which the three members on each side of it keep."""
    ring, context = ring_of(node.charter.roster), node.charter.context
    near = {ring[(ring.index(node.name) + offset) % len(ring)] for offset in (-3, -2, -1, 1, 2, 3)}
    pads = {name: pad_for(node.name, pair_key(keys, name), context) for name in sorted(near - {node.name})}
    return split(seal_key(keys.link_secret, context), pads)


def sum_call(node, convener, step=POOL, shown=SHOWN, **basis):
    deal = DealId(step, convener)
    return signed_by(convener, SumCall(deal, shown, b"sealed", Basis(**{"root": deal} | basis)), node)


def sum_offer(node, author, called, shown=SHOWN):
    deal = decode_deal_message(called.content).deal
    return signed_by(author, SumOffer(deal, author, hashed(called.content), shown, b"sealed"), node)


def own_call(node, net_wh, step=POOL, **basis):
    """As the node should make it."""
    deal, keys = DealId(step, node.name), keys_of(node.name)
    basis = Basis(**{"root": deal} | basis)
    message = SumCall(deal, SHOWN, sealed(node, keys, deal, net_wh), basis, spare_key(node, keys))
    return signed_by(node.name, message, node)


def own_offer(node, called, net_wh, keys=None):
    """As the node should make it, or would have made it with other keys."""
    deal, keys = decode_deal_message(called.content).deal, keys or keys_of(node.name)
    closed = sealed(node, keys, deal, net_wh), spare_key(node, keys)
    message = SumOffer(deal, node.name, hashed(called.content), SHOWN, *closed)
    return Signer(node.charter, keys.signing_seed).sign(message)


def sum_outcome(node, called, offers=(), totals=(), **changes):
    """Unless told otherwise, each party has had a part in every round."""
    call, rounds = decode_deal_message(called.content), (len(totals),) * (1 + len(offers))
    receipts = tuple(map(receipt, offers))
    message = SumOutcome(call.deal, hashed(called.content), receipts, b"", call.basis, TERMS, totals, rounds)
    return signed_by(call.author, msgspec.structs.replace(message, **changes), node)


def _label(roll):
    return hashed(msgspec.msgpack.encode(roll))


def seed(node, deal, one, other):
    return hashed(pair_key(keys_of(one), other) + node.charter.context + str(deal).encode())


def _mask(key):
    return np.frombuffer(randombytes_buf_deterministic(51 * 8, hashed(key)), "<i8")


def unlock(node, roll):
    """The answer of either of the roll's first two members."""
    key = hashed(b"lock" + seed(node, roll.deal, *roll.members[:2]) + _label(roll))
    return Unlock(roll.deal, roll.attempt, key)


def addend(node, roll, name, cells, signer=None):
    """In a roll of up to seven, where each member masks with all the others."""
    for place, other in enumerate(roll.members):
        if other != name:
            mask = _mask(seed(node, roll.deal, name, other) + _label(roll))
            cells = cells + mask if roll.members.index(name) < place else cells - mask
    if len(roll.members) > 1 and name == roll.members[0]:
        cells = cells + _mask(unlock(node, roll).key)
    return signed_addend(node, roll, signer or name, cells.tobytes())


def signed_addend(node, roll, name, cells):
    content = b"wattmesh addend 1\n" + node.charter.on(DAY).context + _label(roll) + cells
    signature = SigningKey(keys_of(name).signing_seed).sign(content).signature
    return Addend(roll.deal, roll.attempt, cells, signature)


def dropped_out(roll):
    return Addend(roll.deal, roll.attempt, b"")


def answer(node, roll, changes):
    """The roll's members send these changes, and the first two send their key."""
    for name, cells in zip(roll.members, changes, strict=True):
        node.hear(name, addend(node, roll, name, cells))
    for name in roll.members[:2] if roll.members[1:] else ():
        node.hear(name, unlock(node, roll))


def to_each(names, message):
    return [(name, message) for name in names]
