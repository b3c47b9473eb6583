"""What a member expects of the pool, from the last days' totals."""

from collections.abc import Iterable, Sequence
from operator import mul
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.accounts.worth import PoolProspect
from wattmesh_orchestrator.deal.sum_rule import Share
from wattmesh_orchestrator.retail.pool import PoolRule, middle_of
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.slots import DAY_S, TradingDay
from wattmesh_protocol.tables import ORDER, Orders
from wattmesh_protocol.units import MILLI, Ints

MEMORY_DAYS = 7
_FIRST_SHARE, _DAILY_STEP = 0.5, 0.3


class PooledDay(NamedTuple):
    """Rows for buying and for selling, by the time of day in UTC, to which the sun keeps."""

    ordered_wh: Ints
    filled_wh: Ints
    above_middle: int
    """The amount by which the trades lay above the middle of the member's own tariffs."""

    @classmethod
    def each_in(cls, charter: Charter, pools: Iterable[Position]) -> list["PooledDay"]:
        """By the street's totals, which also tell of slots in which the member had no order."""
        by_day = {}
        for pool in pools:
            if pool.share and isinstance(pool.rule, PoolRule):
                day = pool.deal.step.day
                pool.lesson = pool.lesson or cls._of(charter.day(day), pool.rule, pool.share, pool.orders)
                by_day[day] = pool.lesson
        return list(by_day.values())

    @classmethod
    def _of(cls, day: TradingDay, rule: PoolRule, share: Share, orders: Orders) -> "PooledDay":
        cleared = rule.cleared(share.terms, share.total)
        sides_wh = cleared.ordered_wh.sum(axis=2)
        # The first Wh on a side that nobody took would have been filled.
        first_wh = (sides_wh == 0) & (sides_wh[::-1] > 0)
        ordered_wh, filled_wh = sides_wh + first_wh, cleared.filled_wh.sum(axis=2) + first_wh
        limit, floor = orders[:, ORDER.limit].reshape(2, -1)
        above = cleared.price - middle_of(limit, floor, 0)
        above_middle = sum(map(mul, filled_wh.sum(axis=0).tolist(), above.tolist()))
        by_time_wh = np.zeros((2, 2, DAY_S // day.slot_s), np.int64)
        by_time_wh[..., day.times_of_day()] = ordered_wh, filled_wh
        return cls(by_time_wh[0], by_time_wh[1], above_middle)


def pool_prospect(
    terms: RetailTerms, day: TradingDay, limit: Ints, export_price: Ints, lately: Sequence[PooledDay]
) -> PoolProspect:
    """`limit` is the import price less the fee. The days come oldest first."""
    shares = np.full((2, DAY_S // day.slot_s), _FIRST_SHARE)
    sides_wh = np.array([pooled[:2] for pooled in lately], np.int64).reshape(-1, 2, *shares.shape)
    ordered_wh, filled_wh = sides_wh[:, 0], sides_wh[:, 1]
    steps, filled = _DAILY_STEP * (ordered_wh > 0), filled_wh / np.maximum(ordered_wh, 1)
    for step, share in zip(steps, filled, strict=True):
        shares += step * (share - shares)
    if terms.zero_cost or isinstance(terms.price, int):
        price = np.full_like(limit, terms.margin if terms.zero_cost else terms.price)
    else:
        above_middle = sum(pooled.above_middle for pooled in lately) // (int(filled_wh.sum()) or 1)
        price = middle_of(limit, export_price, above_middle)
    suits = np.array([price <= limit, price >= export_price])
    return PoolProspect(price, *np.rint(MILLI * shares[:, day.times_of_day()] * suits).astype(np.int64))
