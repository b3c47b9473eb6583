"""Each member's Shapley value, where a group is worth the most that it can save within each slot.

For each band of prices, a group saves the band's width on min(lack, spare) of those who would trade at such a
price. That is (sum of |net| - |sum of net|) / 2, so only the imbalance, |sum of net|, depends on the group.
"""

from collections.abc import Iterator, Sequence
from math import comb
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.sharing.day import SharedDay
from wattmesh_protocol.units import Floats, Ints

MAX_EXACT_MEMBERS = 16

_CELLS_AT_ONCE = 2**16
# Sampling takes about the same time for any community, until it is down to its fewest orders.
_CELLS_SAMPLED, _CELLS_A_CALL = 2 * 10**8, 4096
_FEWEST_ORDERS, _MOST_ORDERS = 8, 2000


class Values(NamedTuple):
    gains: Floats
    errors: Floats | None = None
    """Each gain's standard error, if it is sampled."""


def shapley(days: Sequence[SharedDay]) -> Values:
    return Values(exact(days)) if len(days[0].net_wh) <= MAX_EXACT_MEMBERS else sampled(days)


def exact(days: Sequence[SharedDay]) -> Floats:
    from scipy.spatial.distance import cdist  # type: ignore[import-untyped]

    members = len(days[0].net_wh)
    half, groups = members // 2, _groups(members)
    low, high = _groups(half), _groups(members - half)
    worth = np.zeros(len(groups))
    for bands in _bands(days):
        # A group is a part of each half, so its imbalance is the distance between those parts' sums.
        worth -= cdist(high @ bands[half:], -(low @ bands[:half]), "cityblock").ravel() / 2
        own = np.abs(bands).sum(axis=1) / 2
        worth += np.add.outer(high @ own[half:], low @ own[:half]).ravel()
    chance = np.array([1 / (members * comb(members - 1, size)) for size in range(members)])
    gains = np.zeros(members)
    for member in range(members):
        others = np.flatnonzero(groups[:, member] == 0)
        gains[member] = chance[np.bitwise_count(others)] @ (worth[others + (1 << member)] - worth[others])
    return gains


def sampled(days: Sequence[SharedDay]) -> Values:
    """Members join in random orders, and in each one's reverse. The gains add up to the exact total."""
    members, draw = len(days[0].net_wh), np.random.default_rng(0)
    cells = sum(bands.size + _CELLS_A_CALL for bands in _bands(days))
    orders = min(max(_CELLS_SAMPLED // max(cells, 1), _FEWEST_ORDERS), _MOST_ORDERS)
    gains, variances = np.zeros((2, members))
    for bands in _bands(days):
        added, whole = np.empty((orders, members)), bands.sum(axis=0)
        for sample in added:
            order = draw.permutation(members)
            so_far = bands[order].cumsum(axis=0)
            imbalances = (np.abs(so_far) - np.abs(whole - so_far)).sum(axis=1)
            sample[order] = np.diff(imbalances, prepend=-imbalances[-1]) / 2
        gains += (np.abs(bands).sum(axis=1) - added.mean(axis=0)) / 2
        variances += (added / 2).var(axis=0, ddof=1) / orders
    return Values(gains, np.sqrt(variances))


def _groups(members: int) -> Ints:
    """A row for each group, with a 1 for each of its members."""
    return np.arange(1 << members)[:, None] >> np.arange(members) & 1


def _bands(days: Sequence[SharedDay]) -> Iterator[Floats]:
    """A column for each slot and band with both buyers and sellers: their net energy, times its width."""
    for day in days:
        buys, sells = day.net_wh > 0, day.net_wh < 0
        worth = np.where(buys, day.limit, day.export_price)
        lowest = np.where(sells, worth, np.inf).min(axis=0)
        highest = np.where(buys, worth, -np.inf).max(axis=0)
        edges = np.sort(worth, axis=0)
        widths = np.diff(edges, axis=0) * ((lowest <= edges[:-1]) & (edges[1:] <= highest))
        ranks, slots = widths.nonzero()
        for first in range(0, len(slots), step := _CELLS_AT_ONCE // len(worth) + 1):
            rank, slot = ranks[first : first + step], slots[first : first + step]
            is_willing = (worth[:, slot] > edges[rank, slot]) == buys[:, slot]
            yield day.net_wh[:, slot] * is_willing * widths[rank, slot].astype(float)
