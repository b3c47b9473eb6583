"""A member's masked tables, against a peer that is written from the specification."""

import struct

import numpy as np
import pytest
from nacl.bindings import crypto_scalarmult, randombytes_buf_deterministic

from tests.node.deals.harness import DAY
from tests.node.deals.peers import community, hashed, ring_of
from tests.support import keys_of
from wattmesh_protocol.masks import pair_key
from wattmesh_protocol.messages import Step, Sums

PRICES = Step("prices", DAY, 1)
FIRST, SECOND = ring_of(["ash", "elm"])
NONCE = struct.pack("<q", 77)


@pytest.fixture
def node(start):
    terms = {"markets": ("retail",)}
    return start(FIRST, {0: 500}, community((), (FIRST, SECOND), {SECOND: {"flexible": True}}, **terms))


def answer_roll(node):
    """Returns the whole roll, and the node's cells of the first round."""
    node.hear(SECOND, Sums(PRICES, 0, 0, bytes(8) + NONCE))
    (_, roll), (_, masked) = node.sent(Sums)
    return roll.table[:8] + NONCE, np.frombuffer(masked.table, "<i8")


def test_the_mask_is_as_specified(node):
    node.reach(PRICES)
    roll, cells = answer_roll(node)
    shared = crypto_scalarmult(keys_of(SECOND).link_secret, keys_of(FIRST).link_key)
    label = hashed(node.charter.context + b"prices/2024-05-02/1" + roll) + struct.pack("<BBI", 1, 0, 0b11)
    stream = randombytes_buf_deterministic(98 * 8, hashed(hashed(b"wattmesh mask 1\n" + shared) + label))
    assert (cells - np.frombuffer(stream, "<i8"))[:-1].tolist() == [500, *[0] * 71, *[1] * 24, 0]
    assert cells[-1] == 0b01


def test_a_node_that_restarts_masks_anew(node):
    node.reach(PRICES)
    _, before = answer_roll(node)
    node.restart()
    node.wait(0.5)
    _, after = answer_roll(node)
    assert (before != after)[:-1].all()


@pytest.mark.parametrize(
    ("table", "event"),
    [
        (bytes(8), "message_dropped"),
        (struct.pack("<98q", *[0] * 97, -1), "sums_ignored"),
        (struct.pack("<98q", *[2**63 - 1] * 97, 0b10), "sums_withheld"),
    ],
    ids=["wrong size", "unknown senders", "no masks"],
)
def test_after_a_bad_first_table_it_sends_no_more(node, table, event):
    node.reach(PRICES)
    answer_roll(node)
    node.hear(SECOND, Sums(PRICES, 1, 0, table))
    assert node.sent(Sums) == [] and node.logged("planned")
    assert len(node.logged(event)) == 1


def test_a_link_key_of_low_order_gives_a_key_that_is_no_secret():
    assert pair_key(keys_of(FIRST).link_secret, bytes(32)) == pair_key(keys_of(SECOND).link_secret, bytes(32))
