"""The deal after the day: the buyer pays for what was delivered, and the notice scores every member."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wattmesh_orchestrator.cooperative.estimates import MAX_SIZE, MAX_TARIFF
from wattmesh_orchestrator.cooperative.payments import Payments, accuracy, share, worth
from wattmesh_orchestrator.cooperative.scoring import score
from wattmesh_orchestrator.cooperative.standing import (
    MARGINAL,
    NOTICE_AMOUNT,
    NOTICE_COLUMNS,
    PARTY,
    PRODUCED_WH,
    RESIDUAL_WH,
    SCORE,
    STANDING,
    SYSTEMATIC_WH,
    UNSCORED,
    UPKEEP,
    Standing,
)
from wattmesh_orchestrator.group_rule import GroupRule, Sides, require_within, sides_of
from wattmesh_orchestrator.rule import require, require_one_order_a_slot
from wattmesh_orchestrator.sharing import share_out
from wattmesh_protocol.group_terms import CooperativeTerms
from wattmesh_protocol.orders import (
    FILL_ORDER,
    FILL_PRICE,
    FILL_WH,
    LIMIT,
    SLOT,
    TRADE_WH,
    WH,
    sum_by,
    table,
)
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, Ints, total

# A member's columns. The buyer has its tariff in the first, and 0 in the others.
ESTIMATE_WH, KIND, ORDER_STANDING = 3, 4, 5
TARIFF = 3

_LARGEST_CELL = 2**31 - 1


@dataclass(frozen=True, slots=True)
class _Day:
    """A deal's orders, spread out by slot and then party."""

    sides: Sides
    parties: int

    def of_members(self, cells: Ints) -> Ints:
        spread = np.zeros((self._slots, self.parties), np.int64)
        spread[self.sides.asks[:, SLOT], self.sides.seller] = cells
        return spread

    def of_buyer(self, cells: Ints) -> Ints:
        return sum_by(self.sides.bids[:, SLOT], cells, self._slots)

    def of_party(self, column: int) -> Ints:
        cells = np.full(self.parties, UNSCORED)
        cells[self.sides.seller] = self.sides.asks[:, column]
        return cells

    @property
    def _slots(self) -> int:
        return 1 + max(int(orders[:, SLOT].max(initial=0)) for orders in (self.sides.asks, self.sides.bids))


class CooperativeRule(GroupRule):
    market = "cooperative"
    delivers = True
    call_columns = offer_columns = 6
    notice_columns = NOTICE_COLUMNS

    def __init__(self, terms: CooperativeTerms) -> None:
        self._terms = terms

    def check_bids(self, bids: Ints) -> None:
        require_one_order_a_slot(bids)
        require((bids[:, TARIFF] >= 0).all(), "a negative tariff")
        require((bids[:, TARIFF] * MAX_SIZE <= bids[:, LIMIT]).all(), "a limit too low for the tariff")

    def check_asks(self, asks: Ints) -> None:
        require((asks[:, LIMIT] <= 0).all(), "a member must take any payment")
        require_within(asks[:, ESTIMATE_WH], 0, MAX_WH, "an estimate out of range")
        require((asks[:, ESTIMATE_WH] > asks[:, WH]).all(), "an order with no energy and no estimate")
        require_within(asks[:, KIND], 0, len(self._terms.kinds) - 1, "no such kind of producer")
        require_within(asks[:, ORDER_STANDING], min(Standing), max(Standing), "no such standing")
        require((asks[:, KIND:] == asks[:1, KIND:]).all(), "more than one kind or standing")

    def decide(self, call: Ints, offers: Sequence[Ints]) -> Ints:
        day = _Day(sides_of(call, offers), 1 + len(offers))
        sides = day.sides
        taken_wh, paid = self._pay(day)
        slot, seller = np.nonzero(taken_wh * (paid.cooperative > 0)[:, None])
        order, bid = day.of_members(sides.order)[slot, seller], sides.bids[:, SLOT].searchsorted(slot)
        energy_wh = taken_wh[slot, seller]
        # Two adjacent prices make up any amount exactly.
        price, dearer_wh = np.divmod(paid.members[slot, seller], energy_wh)
        trades = np.concatenate(
            [
                table(seller, order, sides.buyer, bid, energy_wh - dearer_wh, price),
                table(seller, order, sides.buyer, bid, dearer_wh, price + 1),
            ]
        )
        return trades[trades[:, TRADE_WH] > 0]

    def _pay(self, day: _Day) -> tuple[Ints, Payments]:
        """Accuracy is judged on all production. Size and pay go by as much of it as the buyer takes."""
        asks, bids = day.sides.asks, day.sides.bids
        admitted = asks[:, ORDER_STANDING] == Standing.ADMITTED
        actual_wh = day.of_members(-asks[:, WH] * admitted)
        estimate_wh = day.of_members(asks[:, ESTIMATE_WH] * admitted)
        taken_wh = day.of_members(
            share_out(day.of_buyer(bids[:, WH]), -asks[:, WH] * admitted, asks[:, SLOT])
        )
        together = accuracy(estimate_wh.sum(axis=1), actual_wh.sum(axis=1), self._terms)
        amount = worth(taken_wh.sum(axis=1), day.of_buyer(bids[:, TARIFF]), together)
        accuracies = accuracy(estimate_wh, actual_wh, self._terms)
        return taken_wh, share(amount, taken_wh, accuracies, self._terms, day.of_buyer(bids[:, LIMIT]))

    def notice(self, call: Ints, offers: Sequence[Ints]) -> Ints:
        """Members are scored among themselves, and each outsider as if it alone had joined them."""
        day = _Day(sides_of(call, offers), 1 + len(offers))
        rows = np.zeros((day.parties, NOTICE_COLUMNS), np.int64)
        rows[:, PARTY], rows[:, STANDING] = np.arange(day.parties), day.of_party(ORDER_STANDING)
        rows[day.sides.buyer, UPKEEP] = _in_notice(total(self._pay(day)[1].upkeep))
        members = np.flatnonzero(rows[:, STANDING] == Standing.ADMITTED)
        outsiders = np.flatnonzero(rows[:, STANDING] > Standing.ADMITTED)
        if not len(members):
            # Nobody is in yet, so those who would found the cooperative are scored together.
            members, outsiders = outsiders, members
        rows[members, SCORE:UPKEEP] = self._scored(day, members)[:, SCORE:UPKEEP]
        for outsider in outsiders:
            rows[outsider, SCORE:UPKEEP] = self._scored(day, np.append(members, outsider))[-1, SCORE:UPKEEP]
        return rows

    def _scored(self, day: _Day, group: Ints) -> Ints:
        asks = day.sides.asks
        estimate_wh = day.of_members(asks[:, ESTIMATE_WH])[:, group]
        actual_wh = day.of_members(-asks[:, WH])[:, group]
        slots = np.flatnonzero((estimate_wh + actual_wh).any(axis=1))
        tariff = day.of_buyer(day.sides.bids[:, TARIFF])[slots]
        # A tariff is held to what the largest order could be paid at, so that no sum of orders overflows.
        tariff = np.minimum(tariff, MAX_TARIFF * MAX_WH // np.maximum(actual_wh[slots].sum(axis=1), 1))
        scores = score(estimate_wh[slots], actual_wh[slots], tariff, self._terms, day.of_party(KIND)[group])
        rows = np.zeros((len(group), NOTICE_COLUMNS), np.int64)
        rows[:, SCORE] = [_in_notice(amount) for amount in scores.score]
        rows[:, MARGINAL] = [_in_notice(amount) for amount in scores.marginal]
        rows[:, PRODUCED_WH] = actual_wh.sum(axis=0) // max(1, len(slots))
        rows[:, SYSTEMATIC_WH] = np.rint(scores.errors.systematic_wh)
        rows[:, RESIDUAL_WH] = np.rint(scores.errors.residual_wh)
        return rows

    def check_purchases(self, bids: Ints, fills: Ints) -> None:
        bid, energy_wh = fills[:, FILL_ORDER], fills[:, FILL_WH]
        require((fills[:, FILL_PRICE] >= 0).all(), "a negative payment")
        most = worth(sum_by(bid, energy_wh, len(bids)), bids[:, TARIFF], 1.0)
        paid = sum_by(bid, energy_wh * fills[:, FILL_PRICE], len(bids))
        require((paid <= most).all(), "more than an exact estimate would earn")

    def check_sales(self, asks: Ints, fills: Ints) -> None:
        require(asks[0, ORDER_STANDING] == Standing.ADMITTED, "a sale by one who is not admitted")


def _in_notice(amount: int) -> int:
    return max(-_LARGEST_CELL, min(_LARGEST_CELL, amount // NOTICE_AMOUNT))


def purchase_orders(wanted_wh: Ints, tariff: Ints) -> Ints:
    """The buyer's orders, from the most that it takes in each slot and its base price there.

    The limit is wide open, since one accurate member among poor ones is paid far above the mean.
    """
    energy_wh, base_price = np.minimum(wanted_wh, MAX_WH), np.minimum(tariff, MAX_TARIFF)
    orders = table(np.arange(len(tariff)), energy_wh, MAX_PRICE, base_price, 0, 0)
    return orders[(wanted_wh > 0) & (tariff >= 0)]


def production_orders(actual_wh: Ints, estimate_wh: Ints, kind: int, standing: Standing) -> Ints:
    """A member's orders, from what it has to deliver in each slot and the estimate on record."""
    orders = table(np.arange(len(actual_wh)), -np.minimum(actual_wh, MAX_WH), 0, estimate_wh, kind, standing)
    return orders[(actual_wh > 0) | (estimate_wh > 0)]
