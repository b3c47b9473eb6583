"""Shares whole units by largest remainders, for many groups at once."""

import numpy as np

from wattmesh_orchestrator.compiled import Column, compiled
from wattmesh_protocol.orders import sum_by
from wattmesh_protocol.units import Floats, Ints

MAX_TOTAL = 2**62
_WEIGHT_BITS = 50
_SUM_BITS = 61


@compiled
def share_out(available: Column, claims: Column, group: Column) -> Column:
    """Shares what each group has among its claims, in proportion, and gives none more than it claims.

    Claim i draws on `available[group[i]]`. Of equal remainders the earlier claim wins.
    """
    claimed, odd = np.zeros(len(available), np.int64), np.zeros(len(available), np.int64)
    shares, shortfalls = np.zeros(len(claims), np.int64), np.zeros(len(claims), np.int64)
    for claim, owner in enumerate(group):
        claimed[owner] += claims[claim]
        odd[owner] = min(available[owner], claimed[owner])
    for claim, owner in enumerate(group):
        given = min(available[owner], claimed[owner])
        shares[claim], remainder = divmod(claims[claim] * given, max(claimed[owner], 1))
        shortfalls[claim] = -remainder
        odd[owner] -= shares[claim]
    if odd.any():
        for claim in np.argsort(shortfalls, kind="mergesort"):
            if odd[group[claim]] > 0:
                odd[group[claim]] -= 1
                shares[claim] += 1
    return shares


def whole_weights(weights: Floats) -> Ints:
    """Scales each row by a power of two, as far as `share_fairly` allows."""
    bits = min(_WEIGHT_BITS, _SUM_BITS - weights.shape[-1].bit_length())
    _, exponent = np.frexp(weights.max(axis=-1, keepdims=True, initial=0))
    scaled: Ints = np.rint(np.ldexp(weights, bits - exponent)).astype(np.int64)
    return scaled


def share_fairly(totals: Ints, weights: Ints, group: Ints, caps: Ints | None = None) -> Ints:
    """Shares each group's total by weight. What would pass a cap goes to the others by their weights.

    Odd units go to the largest remainders, and among equal ones to the earlier. A weight of 0 gets nothing.
    Group numbers rise from 0.
    """
    full = np.zeros_like(weights)
    while True:
        weight_sums = sum_by(group, weights, len(totals))
        left = np.where(weight_sums > 0, totals - sum_by(group, full, len(totals)), 0)
        shares, remainders = _divide(left[group], weights, np.maximum(weight_sums, 1)[group])
        if caps is None or not (over := shares + (remainders > 0) > caps).any():
            break
        full, weights = np.where(over, caps, full), np.where(over, 0, weights)
    odd = left - sum_by(group, shares, len(totals))
    sizes = np.bincount(group, minlength=len(totals))
    place = np.arange(len(group)) - (sizes.cumsum() - sizes)[group]
    shares[np.lexsort((-remainders, group))] += place < odd[group]
    return shares + full


def _divide(totals: Ints, weights: Ints, weight_sums: Ints) -> tuple[Ints, Ints]:
    """divmod(total x weight, sum), exactly, though the product may need 112 bits.

    Floats come so near the quotient that what they miss fits in 64 bits, where the wrap-arounds cancel.
    """
    guess = (totals * (weights / weight_sums)).astype(np.int64)
    correction, remainders = np.divmod(totals * weights - guess * weight_sums, weight_sums)
    return guess + correction, remainders
