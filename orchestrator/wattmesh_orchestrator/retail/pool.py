"""The pool nets what the members' meters have left, slot by slot, from the totals of demand and supply.

Orders are added up by price level. With a posted or median price a slot has one level. At the marginal
price it has one for each limit that a member has.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.arithmetic.sharing import nearest_share
from wattmesh_orchestrator.deal.rule import refuse_any, require
from wattmesh_orchestrator.deal.sum_rule import SumRule
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.tables import ORDER, TERM, Order, Orders, Term, table
from wattmesh_protocol.units import MAX_PRICE, Ints, bounded_price, bounded_wh

_MOST_LEVELS = 64
_BUY, _SELL = 0, 1


class Cleared(NamedTuple):
    """Each array but `price` is by side (demand, then supply), slot and level."""

    levels: Ints
    ordered_wh: Ints
    filled_wh: Ints
    price: Ints


class PoolRule(SumRule):
    """A member's orders are a purchase for each slot, and then a sale for each slot.

    Its addend has its energy by side, slot and level. A last cell is 1 if it is on both sides of a slot.
    """

    market = "retail"
    counterparty = "pool"

    def __init__(self, terms: RetailTerms) -> None:
        self._terms = terms
        # Stored deals at such a price have a fourth column.
        self.call_columns = self.offer_columns = tuple(range(len(ORDER) + terms.is_posted))

    def shown(self, orders: Orders) -> Ints:
        limits = _by_side(orders, ORDER.limit)
        if not self._terms.is_posted:
            return _as_terms(np.sort(limits.T))
        price = self._terms.price
        middle = middle_of(limits[_BUY], limits[_SELL], 0)
        return _as_terms((middle if isinstance(price, str) else np.full_like(middle, price))[:, None])

    def terms(self, shown: Sequence[Ints]) -> Ints:
        prices = np.concatenate([_levels(own) for own in shown], axis=1)
        if self._terms.is_posted:
            return _as_terms(median(prices.T)[:, None])
        distinct = [np.unique(own) for own in prices]
        count = min(max(map(len, distinct)), _MOST_LEVELS)
        return _as_terms(np.array([own[np.arange(count) * len(own) // count] for own in distinct]))

    def check_terms(self, terms: Ints, slots: int) -> None:
        count, price = len(terms) // slots, self._terms.price
        require(1 <= count <= (1 if self._terms.is_posted else _MOST_LEVELS), "too few or too many prices")
        require(np.array_equal(terms[:, 0], np.arange(slots).repeat(count)), "prices for other slots")
        levels = _levels(terms)
        refuse_any(levels[:, 1:] < levels[:, :-1], "prices that do not rise")
        if self._terms.is_posted and isinstance(price, int):
            refuse_any(levels != price, "not the posted price")

    def addend(self, orders: Orders, terms: Ints, totals: Sequence[Ints]) -> Ints:
        levels, (limit, floor) = _levels(terms), _by_side(orders, ORDER.limit)
        suits = np.array([levels <= limit[:, None], levels >= floor[:, None]])
        # A purchase stands at the highest level that suits it, and a sale at the lowest.
        is_own = suits.copy()
        is_own[_BUY, :, :-1] &= ~suits[_BUY, :, 1:]
        is_own[_SELL, :, 1:] &= ~suits[_SELL, :, :-1]
        own_wh = is_own * np.abs(_by_side(orders, ORDER.energy_wh))[..., None]
        is_two_way = own_wh.any(axis=2).all(axis=0)
        if totals and is_two_way.any():
            # Nobody trades with itself, so each of its orders counts for no more than the others offer.
            others_wh = (totals[0][:-1].reshape(own_wh.shape) - own_wh)[::-1]
            most_wh = np.maximum((others_wh * suits).sum(axis=2), 0)
            own_wh = np.where(is_two_way[:, None], np.minimum(own_wh, most_wh[..., None]), own_wh)
            for later in totals[1:]:
                own_wh = _clear_of_itself(own_wh, self.cleared(terms, later))
        return np.append(own_wh, is_two_way.any())

    def is_final(self, totals: Sequence[Ints]) -> bool:
        if len(totals) == 1:
            return not totals[0][-1]
        return self._terms.is_posted or (len(totals) > 2 and np.array_equal(totals[-1], totals[-2]))

    def share(self, orders: Orders, addend: Ints, terms: Ints, total: Ints) -> tuple[Ints, Ints]:
        cleared = self.cleared(terms, total)
        own_wh = addend[:-1].reshape(cleared.ordered_wh.shape)
        return _filled_wh(own_wh, cleared).ravel(), np.concatenate([cleared.price] * 2)

    def cleared(self, terms: Ints, total: Ints) -> Cleared:
        """Keener levels are filled first, and the least keen that trade set the price."""
        levels = _levels(terms)
        demand_wh, supply_wh = ordered_wh = np.maximum(total[:-1].reshape(2, *levels.shape), 0)
        if levels.shape[1] == 1:
            return Cleared(levels, ordered_wh, np.minimum(ordered_wh, ordered_wh[::-1]), levels[:, 0])
        demanded_wh, supplied_wh = demand_wh[:, ::-1].cumsum(axis=1)[:, ::-1], supply_wh.cumsum(axis=1)
        # A level may be there twice, with the sales at the first and the purchases at the second.
        traded_wh = np.minimum(demanded_wh, supplied_wh).max(axis=1, keepdims=True)
        filled_wh = (traded_wh - np.array([demanded_wh, supplied_wh]) + ordered_wh).clip(0, ordered_wh)
        floor = np.where(filled_wh[_SELL] > 0, levels, levels[:, :1]).max(axis=1)
        ceiling = np.where(filled_wh[_BUY] > 0, levels, levels[:, -1:]).min(axis=1)
        return Cleared(
            levels, ordered_wh, filled_wh, floor if self._terms.zero_cost else (floor + ceiling) // 2
        )


def pool_orders(
    lacking_wh: Ints, spare_wh: Ints, limit: Ints, export_price: Ints, terms: RetailTerms
) -> Orders:
    """For what a member still lacks and has spare, at what the utility would give."""
    limits = np.concatenate([limit, np.full_like(limit, terms.margin) if terms.zero_cost else export_price])
    energy_wh = bounded_wh(np.concatenate([lacking_wh, -spare_wh])) * (np.abs(limits) <= MAX_PRICE)
    return table(Order(np.arange(len(limits)) % len(limit), energy_wh, bounded_price(limits)))


def median(rows: Ints) -> Ints:
    ranked = np.sort(rows, axis=0)
    middle: Ints = (ranked[len(rows) // 2] + ranked[(len(rows) - 1) // 2]) // 2
    return middle


def middle_of(limit: Ints, export_price: Ints, above: int) -> Ints:
    """Halfway between the two, and so much above that."""
    return bounded_price(bounded_price((limit + export_price) // 2) + above)


def _filled_wh(own_wh: Ints, cleared: Cleared) -> Ints:
    filled_wh: Ints = nearest_share(own_wh, cleared.filled_wh, cleared.ordered_wh).sum(axis=2)
    return filled_wh


def _clear_of_itself(own_wh: Ints, cleared: Cleared) -> Ints:
    """Where its own two limits are the keenest, it would still meet itself. It then gives up the lesser."""
    filled_wh = _filled_wh(own_wh, cleared)
    meets_itself = filled_wh.sum(axis=0) > cleared.filled_wh[_BUY].sum(axis=1) + 1
    is_lesser = np.arange(2)[:, None] == filled_wh.argmin(axis=0)
    kept_wh: Ints = own_wh * ~(meets_itself & is_lesser)[..., None]
    return kept_wh


def _by_side(orders: Orders, column: int) -> Ints:
    return orders[:, column].reshape(2, -1)


def _levels(terms: Ints) -> Ints:
    """A row of rising prices for each slot."""
    levels: Ints = terms[:, TERM.price].reshape(terms[-1, TERM.slot] + 1, -1)
    return levels


def _as_terms(levels: Ints) -> Ints:
    return table(Term(np.arange(len(levels)).repeat(levels.shape[1]), levels.ravel()))
