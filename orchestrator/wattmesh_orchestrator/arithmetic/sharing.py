"""Shares whole units by largest remainders, for many groups at once."""

import numpy as np

from wattmesh_orchestrator.arithmetic.compiled import Column, compiled
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_protocol.units import Floats, Ints

MAX_TOTAL = 2**62
_WEIGHT_BITS = 50
_SUM_BITS = 61


@compiled
def _quotas(totals: Column, weights: Column, group: Column) -> tuple[Column, Column]:
    """divmod(total x weight, the group's weight), exactly, though the product may need 112 bits.

    Floats come so near the quotient that what they miss fits in 64 bits, where unsigned wrap-arounds cancel.
    """
    sums = sum_by(group, weights, len(totals))
    shares, remainders = np.zeros(len(weights), np.int64), np.zeros(len(weights), np.int64)
    for row, owner in enumerate(group):
        if weights[row]:
            guess = np.int64(totals[owner] * (weights[row] / sums[owner]))
            product = np.uint64(totals[owner]) * np.uint64(weights[row])
            missed = np.int64(product - np.uint64(guess) * np.uint64(sums[owner]))
            shares[row], remainders[row] = guess + missed // sums[owner], missed % sums[owner]
    return shares, remainders


@compiled
def apportion(totals: Column, weights: Column, group: Column) -> Column:
    """Row i gets its share of `totals[group[i]]`, by weight. A weight of 0 gets nothing.

    Odd units go to the largest remainders, and among equal ones to the earlier row.
    """
    shares, remainders = _quotas(totals, weights, group)
    (odd,) = np.nonzero(remainders)
    if len(odd):
        given = sum_by(group, shares, len(totals))
        for row in odd[np.argsort(-remainders[odd], kind="mergesort")]:
            if given[group[row]] < totals[group[row]]:
                given[group[row]] += 1
                shares[row] += 1
    return shares


@compiled
def share_out(available: Column, claims: Column, group: Column) -> Column:
    """Shares what each group has among its claims, in proportion, and gives none more than it claims."""
    given = sum_by(group, claims, len(available))
    for owner, most in enumerate(available):
        given[owner] = min(given[owner], most)
    return apportion(given, claims, group)


def whole_weights(weights: Floats) -> Ints:
    """Scales each row by a power of two, as far as `share_fairly` allows."""
    bits = min(_WEIGHT_BITS, _SUM_BITS - weights.shape[-1].bit_length())
    _, exponent = np.frexp(weights.max(axis=-1, keepdims=True, initial=0))
    scaled: Ints = np.rint(np.ldexp(weights, bits - exponent)).astype(np.int64)
    return scaled


def share_fairly(totals: Ints, weights: Ints, group: Ints, caps: Ints | None = None) -> Ints:
    """Shares each group's total by weight. What would pass a cap goes to the others by their weights."""
    full, left = np.zeros_like(weights), totals
    while caps is not None:
        shares, remainders = _quotas(left, weights, group)
        if not (over := shares + (remainders > 0) > caps).any():
            break
        full, weights = np.where(over, caps, full), np.where(over, 0, weights)
        left = totals - sum_by(group, full, len(totals))
    return apportion(left, weights, group) + full
