"""A member's sealed orders open with their salt alone, and their length tells nothing of the readings."""

import struct
from hashlib import blake2b

import numpy as np
import pytest

from tests.node.ledger.support import CHARTER, refused
from wattmesh_node.ledger.sums import seal, unseal
from wattmesh_orchestrator.retail.allocation import ProRataRule
from wattmesh_orchestrator.retail.pool import PoolRule
from wattmesh_protocol.errors import PeerError

POOL, ALLOCATION = PoolRule(CHARTER.retail), ProRataRule(CHARTER.retail)
ORDERS = np.array([[0, 10**8, -(10**9)], [99, -5, 10**9]])


def test_the_commitment_covers_a_byte_for_each_slot_and_then_the_other_columns():
    packed, sealed = struct.pack("<2B4i", 0, 99, 10**8, -(10**9), -5, 10**9), seal(ORDERS, b"salt")
    assert sealed[:32] == blake2b(b"salt" + packed, digest_size=32).digest()
    assert sealed[32:] != packed and len(sealed) == len(seal(ORDERS * 0, b"salt")) == 32 + len(packed)


@pytest.mark.parametrize(("rule", "orders"), [(POOL, ORDERS), (ALLOCATION, np.arange(15).reshape(3, 5))])
def test_orders_come_back_as_they_were_sealed(rule, orders):
    opened = unseal(seal(orders, b"salt"), b"salt", rule)
    assert opened.tolist() == orders.tolist() and opened.dtype == np.int64


def test_another_salt_or_another_rule_opens_nothing():
    with refused("other orders than it has committed itself to", PeerError):
        unseal(seal(ORDERS, b"salt"), b"pepper", POOL)
    with refused("sealed bytes that are no table of orders", PeerError):
        unseal(seal(ORDERS, b"salt"), b"salt", ALLOCATION)
