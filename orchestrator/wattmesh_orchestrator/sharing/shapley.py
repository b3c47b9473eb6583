"""Each member's Shapley value, where a group is worth the most that it can save within each slot.

For each band of prices, a group saves the band's width on min(lack, spare) of those who would trade at such a
price. That is (lack + spare - |sum of net|) / 2, so only the imbalance, |sum of net|, depends on the group.
From that goes what a member on both sides of a slot could only trade with itself.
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
    for lack, spare in _bands(days):
        bands = lack - spare
        # A group is a part of each half, so its imbalance is the distance between those parts' sums.
        worth -= cdist(high @ bands[half:], -(low @ bands[:half]), "cityblock").ravel() / 2
        own = (lack + spare).sum(axis=1) / 2
        worth += np.add.outer(high @ own[half:], low @ own[:half]).ravel()
        worth -= _unmatched_in_groups(_two_way(lack, spare))
    chance = np.array([1 / (members * comb(members - 1, size)) for size in range(members)])
    gains = np.zeros(members)
    for member in range(members):
        others = np.flatnonzero(groups[:, member] == 0)
        gains[member] = chance[np.bitwise_count(others)] @ (worth[others + (1 << member)] - worth[others])
    return gains


def sampled(days: Sequence[SharedDay]) -> Values:
    """Members join in random orders, and in each one's reverse. The gains add up to the exact total."""
    members, draw = len(days[0].net_wh), np.random.default_rng(0)
    cells = sum(lack.size + _two_way(lack, spare).size + _CELLS_A_CALL for lack, spare in _bands(days))
    orders = min(max(_CELLS_SAMPLED // max(cells, 1), _FEWEST_ORDERS), _MOST_ORDERS)
    gains, variances = np.zeros((2, members))
    for lack, spare in _bands(days):
        bands, two_way = lack - spare, _two_way(lack, spare)
        added, whole = np.empty((orders, members)), bands.sum(axis=0)
        for sample in added:
            order = draw.permutation(members)
            so_far = bands[order].cumsum(axis=0)
            imbalances = (np.abs(so_far) - np.abs(whole - so_far)).sum(axis=1)
            sample[order] = np.diff(imbalances, prepend=-imbalances[-1]) / 2
            for joining in (order, order[::-1]) if two_way.size else ():
                sides = two_way[:, joining]
                lacking, spared = sides[:2].cumsum(axis=1)
                unmatched = _unmatched(lacking, spared, np.maximum.accumulate(sides[2]))
                sample[joining] += np.diff(unmatched, prepend=0)
        gains += ((lack + spare).sum(axis=1) - added.mean(axis=0)) / 2
        variances += (added / 2).var(axis=0, ddof=1) / orders
    return Values(gains, np.sqrt(variances))


def _groups(members: int) -> Ints:
    """A row for each group, with a 1 for each of its members."""
    return np.arange(1 << members)[:, None] >> np.arange(members) & 1


def _two_way(lack: Floats, spare: Floats) -> Floats:
    """The lack, the spare energy and their sum, in the bands in which some member has both."""
    is_two_way = np.minimum(lack, spare).any(axis=0)
    lack, spare = lack[:, is_two_way], spare[:, is_two_way]
    return np.array([lack, spare, lack + spare])


def _unmatched(lack: Floats, spare: Floats, largest: Floats) -> Floats:
    """With a row for each group. `largest` is the most that one of its members has on both sides together."""
    unmatched: Floats = np.maximum(largest - np.maximum(lack, spare), 0).sum(axis=1)
    return unmatched


def _unmatched_in_groups(two_way: Floats) -> Floats:
    _, members, bands = two_way.shape
    unmatched = np.zeros(1 << members)
    for first in range(0, bands, step := (_CELLS_AT_ONCE >> members) + 1):
        part = two_way[:, :, None, first : first + step]
        groups = np.zeros((3, 1 << members, part.shape[-1]))
        for member in range(members):
            without, joined = groups[:, : 1 << member], groups[:, 1 << member : 2 << member]
            np.add(without[:2], part[:2, member], out=joined[:2])
            np.maximum(without[2], part[2, member], out=joined[2])
        unmatched += _unmatched(*groups)
    return unmatched


def _bands(days: Sequence[SharedDay]) -> Iterator[tuple[Floats, Floats]]:
    """A column for each slot and band with buyers and sellers: their lack and spare, times its width."""
    for day in days:
        lack_wh, spare_wh, limit, floor = day.lack_wh, day.spare_wh, day.limit, day.export_price
        worth = np.where(lack_wh > 0, limit, floor)
        lowest = np.where(spare_wh > 0, floor, np.inf).min(axis=0)
        highest = np.where(lack_wh > 0, limit, -np.inf).max(axis=0)
        edges = np.sort(np.concatenate([worth, np.where(spare_wh > 0, floor, worth)]), axis=0)
        widths = np.diff(edges, axis=0) * ((lowest <= edges[:-1]) & (edges[1:] <= highest))
        ranks, slots = widths.nonzero()
        for first in range(0, len(slots), step := _CELLS_AT_ONCE // len(worth) + 1):
            rank, slot = ranks[first : first + step], slots[first : first + step]
            edge, width = edges[rank, slot], widths[rank, slot]
            buys, sells = limit[:, slot] > edge, floor[:, slot] <= edge
            yield lack_wh[:, slot] * buys * width, spare_wh[:, slot] * sells * width
