"""Shares whole units by largest remainders, for many groups at once."""

import numpy as np

from wattmesh_orchestrator.arithmetic.rows import places_in, sum_by
from wattmesh_protocol.units import Floats, Ints

MAX_TOTAL = 2**62
_WEIGHT_BITS = 50
_SUM_BITS = 61


def _divided(total: Ints, weights: Ints, whole: Ints) -> tuple[Ints, Ints]:
    """divmod(total x weight, whole), exactly, though the product may need 112 bits.

    Floats come so near the quotient that what they miss fits in 64 bits, where wrap-arounds cancel.
    """
    guess = (total * (weights / whole)).astype(np.int64)
    missed, remainders = np.divmod(total * weights - guess * whole, whole)
    return guess + missed, remainders


def _quotas(totals: Ints, weights: Ints, group: Ints) -> tuple[Ints, Ints]:
    return _divided(totals[group], weights, np.maximum(sum_by(group, weights, len(totals)), 1)[group])


def nearest_share(part: Ints, filled: Ints, whole: Ints) -> Ints:
    """What falls to `part` where `filled` of `whole` is served. Halves go to the even unit."""
    whole = np.maximum(np.maximum(whole, part), 1)
    shares, remainders = _divided(np.minimum(np.maximum(filled, 0), whole), part, whole)
    rounded: Ints = shares + (2 * remainders + shares % 2 > whole)
    return rounded


def apportion(totals: Ints, weights: Ints, group: Ints) -> Ints:
    """Row i gets its share of `totals[group[i]]`, by weight. A weight of 0 gets nothing.

    Odd units go to the largest remainders, and among equal ones to the earlier row.
    """
    return _rounded(totals, group, *_quotas(totals, weights, group))


def _rounded(totals: Ints, group: Ints, shares: Ints, remainders: Ints) -> Ints:
    (short,) = remainders.nonzero()
    queue = short[np.lexsort((-remainders[short], group[short]))]
    odd_units = totals - sum_by(group, shares, len(totals))
    shares[queue] += places_in(group[queue]) < odd_units[group[queue]]
    return shares


def share_out(available: Ints, claims: Ints, group: Ints) -> Ints:
    """Shares what each group has among its claims, in proportion, and gives none more than it claims."""
    claimed = sum_by(group, claims, len(available))
    totals = np.minimum(claimed, available)
    return _rounded(totals, group, *_divided(totals[group], claims, np.maximum(claimed, 1)[group]))


def beyond_themselves(lacking: Ints, spare: Ints) -> tuple[Ints, Ints]:
    """With a row for each member. One that both lacks and has spare can trade only what the others offer."""
    is_two_way = (lacking > 0) & (spare > 0)
    return (
        np.where(is_two_way, np.minimum(lacking, spare.sum(axis=0) - spare), lacking),
        np.where(is_two_way, np.minimum(spare, lacking.sum(axis=0) - lacking), spare),
    )


def whole_weights(weights: Floats) -> Ints:
    """Scales each row by a power of two, as far as `share_fairly` allows."""
    bits = min(_WEIGHT_BITS, _SUM_BITS - weights.shape[-1].bit_length())
    _, exponent = np.frexp(weights.max(axis=-1, keepdims=True, initial=0))
    scaled: Ints = np.rint(np.ldexp(weights, bits - exponent)).astype(np.int64)
    return scaled


def share_fairly(totals: Ints, weights: Ints, group: Ints, caps: Ints | None = None) -> Ints:
    """Shares each group's total by weight. What would pass a cap goes to the others by their weights."""
    full, left = np.zeros_like(weights), totals
    while True:
        shares, remainders = _quotas(left, weights, group)
        if caps is None or not (over := shares + (remainders > 0) > caps).any():
            return _rounded(left, group, shares, remainders) + full
        full, weights = np.where(over, caps, full), np.where(over, 0, weights)
        left = totals - sum_by(group, full, len(totals))
