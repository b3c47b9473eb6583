"""A cluster's day as a summed deal: mates cover each other, and their batteries serve the remainder.

The first round adds up what the homes have left. From that total a common store works out what it gives and
takes, and adds that in the next round. The homes' batteries then do the same with what it leaves.

Each battery's whole day is planned anew, so that energy which its owner would have stored can cover a mate
at once, without losses. The sum says whether a battery was steered, so one rule serves simulated and live
ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.positions import lacking_and_spare
from wattmesh_orchestrator.arithmetic.sharing import nearest_share
from wattmesh_orchestrator.deal.rule import require
from wattmesh_orchestrator.deal.sum_rule import SumRule
from wattmesh_orchestrator.storage.mate import on_its_own, within_quota
from wattmesh_orchestrator.storage.orders import STORAGE_ORDER, MateDay, StorageOrder
from wattmesh_orchestrator.storage.prices import ClusterPrices, Quote, joint_quote, prices_of
from wattmesh_protocol.retail_terms import PoolPrice
from wattmesh_protocol.tables import Cell, Orders, table
from wattmesh_protocol.units import Ints


class Sides(NamedTuple):
    """A slot's row of the sum."""

    lacking_wh: Cell
    spare_wh: Cell
    """Of the homes."""
    given_wh: Cell = 0
    taken_wh: Cell = 0
    """By the batteries, beyond their own homes."""
    weight: Cell = 0
    """Of the homes' batteries whose turn is still to come, in sharing what is lacking."""
    unused_wh: Cell = 0
    """Of their quotas. So a day that is settled again without one battery gives the others no more."""


class Counts(NamedTuple):
    """The sum's last row."""

    stores_wh: Cell
    batteries_wh: Cell
    """The capacity of the common stores, and of the homes' batteries, whose turn is still to come."""
    steered: Cell
    """Members whose real battery has given or taken on purpose."""
    again: Cell
    """Members that settle the day again."""


def cluster_orders(day: MateDay, *, is_store: bool = False, is_again: bool = False) -> Orders:
    """The day's orders, and a last row for these two flags."""
    return np.concatenate([day.orders(), [StorageOrder(0, 0, 0, is_store, is_again)]])


def traded_in(total: Ints) -> tuple[Ints, Ints, Ints]:
    """By slot: what batteries sell, what they buy, and what goes from home to home."""
    sides, counts = Sides(*total[:-1].clip(min=0).T), _counts_in(total)
    sold_wh, bought_wh = np.minimum(sides[2:4], sides[:2])
    if not (counts.steered or counts.again):
        # Only a false addend leaves a battery short. Its later orders then rest on a charge that it lacks.
        is_short = (sold_wh < sides.given_wh) | (bought_wh < sides.taken_wh)
        sold_wh, bought_wh = np.multiply((sold_wh, bought_wh), is_short.cumsum() == is_short)
    return sold_wh, bought_wh, np.minimum(sides.lacking_wh - sold_wh, sides.spare_wh - bought_wh)


class StorageRule(SumRule):
    market = "storage"
    counterparty = "cluster"
    moves_batteries = True
    order_columns = call_columns = offer_columns = STORAGE_ORDER

    def __init__(self, fee: Cell, price: PoolPrice) -> None:
        self._fee, self._price = fee, price

    def shown(self, orders: Orders) -> Ints:
        day = MateDay.of(orders)
        battery = day.terms if day.terms.top or day.terms.keep_price else None
        return _by_slot(Quote.of(day.limit, day.floor, battery, self._fee))

    def terms(self, shown: Sequence[Ints]) -> Ints:
        quotes = np.array(shown)[:, :, 1].reshape(len(shown), len(Quote._fields), -1)
        return _by_slot(joint_quote(quotes))

    def prices(self, terms: Ints) -> ClusterPrices:
        return prices_of(Quote(*terms[:, 1].reshape(len(Quote._fields), -1)), self._price)

    def check_terms(self, terms: Ints, slots: int) -> None:
        in_order = np.array_equal(terms[:, 0], np.arange(len(terms)) % slots)
        require(in_order and len(terms) == len(Quote._fields) * slots, "not a cluster's prices for each slot")

    def addend(self, orders: Orders, terms: Ints, totals: Sequence[Ints]) -> Ints:
        day, prices, (*_, is_store, is_again) = MateDay.of(orders), self.prices(terms), orders[-1].tolist()
        capacity_wh, (left_wh, weight) = self._capacity_wh(day, prices), on_its_own(day)
        buys, sells = prices.suit_buyer(day.limit), prices.suit_seller(day.floor)
        left_wh, given_wh, unused_wh = (
            left_wh * np.where(left_wh > 0, buys, sells),
            -day.steered_wh,
            left_wh * 0,
        )
        given_wh = given_wh * np.where(
            given_wh > 0, prices.discharging >= day.floor, prices.charging <= day.limit
        )
        turn = int(bool(totals) and not is_store and _has_early_round(totals[0]))
        if capacity_wh and turn < len(totals):
            quota_wh = _quota_wh(totals[turn], capacity_wh, None if is_store else weight)
            ordered_wh, given_wh = within_quota(day, prices, self._fee, left_wh, quota_wh)
            unused_wh = (quota_wh - (left_wh - ordered_wh) - given_wh) * (not is_store)
            left_wh, capacity_wh = ordered_wh, 0
        elif totals and not day.terms.top and _counts_in(totals[0]).steered:
            left_wh = _facing_real_batteries(day, totals[0], buys, sells)
        stores_wh, batteries_wh = capacity_wh * is_store, capacity_wh * (not is_store)
        sides = Sides(
            *lacking_and_spare(left_wh), *lacking_and_spare(given_wh), weight * bool(batteries_wh), unused_wh
        )
        counts = Counts(stores_wh, batteries_wh, np.any(day.steered_wh), is_again)
        return np.concatenate([table(sides), [(*counts, 0, 0)]])

    def is_final(self, totals: Sequence[Ints]) -> bool:
        return len(totals) > _has_early_round(totals[0]) + bool(_counts_in(totals[0]).batteries_wh)

    def share(self, orders: Orders, addend: Ints, terms: Ints, total: Ints) -> tuple[Ints, Ints]:
        """A member's trades on one side of a slot are booked as one, at their mean price."""
        own, all_, prices = Sides(*addend[:-1].T), Sides(*total[:-1].clip(min=0).T), self.prices(terms)
        sold_wh, bought_wh, direct_wh = traded_in(total)
        # Each has a row for purchases, and one for sales.
        homes_wh, served_wh = (np.array(own[:2]), np.array(all_[:2])), np.array([sold_wh, bought_wh])
        shared_wh = nearest_share(homes_wh[0], served_wh + direct_wh, homes_wh[1])
        by_homes_wh = nearest_share(homes_wh[0], np.array([direct_wh] * 2), homes_wh[1])
        battery_wh = nearest_share(np.array(own[2:4]), served_wh, np.array(all_[2:4]))[::-1]
        price = np.array([prices.discharging, prices.charging])
        amount = by_homes_wh * prices.direct + (shared_wh - by_homes_wh) * price + battery_wh * price[::-1]
        energy_wh, side = shared_wh + battery_wh, np.array([[1], [-1]])
        # The price is rounded in the member's favour.
        rows = np.zeros((2, len(orders)), np.int64)
        rows[:, : energy_wh.size] = energy_wh.ravel(), (side * (side * amount // energy_wh.clip(1))).ravel()
        return rows[0], rows[1]

    def _capacity_wh(self, day: MateDay, prices: ClusterPrices) -> int:
        """Of a modelled battery that some price of the day suits."""
        store = day.terms
        sells, buys = (
            prices.discharging >= store.unstored_price,
            prices.charging <= store.buy_price - self._fee,
        )
        return store.usable_wh * bool((sells | buys).any())


def _counts_in(total: Ints) -> Counts:
    return Counts(*total[-1, : len(Counts._fields)].tolist())


def _has_early_round(first: Ints) -> bool:
    counts = _counts_in(first)
    return bool(counts.stores_wh or counts.steered)


def _quota_wh(total: Ints, capacity_wh: int, weight: Ints | None) -> Ints:
    """Of the cluster's remainder, which is positive where energy is lacking. A store has no `weight`."""
    sides, counts = Sides(*total[:-1].T), _counts_in(total)
    side = np.sign(sides.lacking_wh - sides.spare_wh)
    left_wh = side * (sides.lacking_wh - sides.spare_wh - sides.given_wh + sides.taken_wh - sides.unused_wh)
    # After a correction, a battery that is away may stand on the other side.
    left_wh *= (side > 0) * sides.taken_wh + (side < 0) * sides.given_wh == 0
    own, whole = np.full_like(side, capacity_wh), np.full_like(side, counts.stores_wh)
    if weight is not None:
        own, whole = np.where(side > 0, (weight, sides.weight), [[capacity_wh], [counts.batteries_wh]])
    shares = zip(left_wh.tolist(), own.tolist(), whole.tolist(), strict=True)
    quota_wh: Ints = side * np.array([max(0, wh) * part // max(part, all_, 1) for wh, part, all_ in shares])
    return quota_wh


def _facing_real_batteries(day: MateDay, first: Ints, buys: Ints, sells: Ints) -> Ints:
    """A home orders the whole register that they have served, whatever its net. It keeps to one side."""
    sides, (lacking_wh, spare_wh) = Sides(*first[:-1].T), lacking_and_spare(day.need_wh - day.steered_wh)
    served = np.sign(sides.given_wh) - np.sign(sides.taken_wh)
    is_steered = (sides.given_wh > 0) | (sides.taken_wh > 0)
    import_wh, export_wh = (
        (lacking_wh + day.in_wh * is_steered) * buys,
        (spare_wh + day.out_wh * is_steered) * sells,
    )
    is_buyer = np.where(
        served > 0, import_wh > 0, np.where(served < 0, export_wh == 0, import_wh > export_wh)
    )
    ordered_wh: Ints = np.where(is_buyer, import_wh, -export_wh)
    return ordered_wh


def _by_slot(prices: Sequence[Cell]) -> Ints:
    """Rows of slot and price, for one kind of price after another."""
    columns = table(prices)
    return table((np.arange(columns.size) % len(columns), columns.T.ravel()))
