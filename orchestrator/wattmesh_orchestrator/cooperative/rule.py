"""The deal after the day: the buyer pays for what was delivered, and the notice scores every member.

If the buyer takes less than was produced, all members sell the same fraction. A slot that earns nothing has
no trade. Upkeep stays with the buyer, since only energy carries money in a deal.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_orchestrator.arithmetic.sharing import share_out
from wattmesh_orchestrator.cooperative.estimates import MAX_SIZE, MAX_TARIFF
from wattmesh_orchestrator.cooperative.orders import (
    PRODUCTION,
    TARIFF,
    Production,
    is_of_earlier_release,
    most_wh,
    offers_and_actuals,
)
from wattmesh_orchestrator.cooperative.payments import Payments, accuracy, share, worth
from wattmesh_orchestrator.cooperative.scoring import score
from wattmesh_orchestrator.cooperative.shielding import shielded
from wattmesh_orchestrator.cooperative.standing import (
    NOTICE_AMOUNT,
    SCORE_NOTICE,
    UNSCORED,
    ScoreNotice,
    Standing,
)
from wattmesh_orchestrator.deal.group_rule import GroupRule, Sides, buys, require_within, sides_of
from wattmesh_orchestrator.deal.rule import require, require_one_order_a_slot
from wattmesh_protocol.group_terms import CooperativeTerms
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.tables import FILL, ORDER, TRADE, Fills, Notice, Orders, Trade, Trades, table
from wattmesh_protocol.units import MAX_WH, Ints, total

_LARGEST_CELL = 2**31 - 1
_ACTUAL = len(PRODUCTION)
"""The column that `_Day` adds to the orders."""


@dataclass(frozen=True, slots=True)
class _Day:
    """A deal's orders, spread out by slot and then party."""

    sides: Sides
    parties: int

    @classmethod
    def of(cls, call: Orders, offers: Sequence[Orders]) -> "_Day":
        """Only orders under the same rule as the buyer's count, so that nobody can choose its own."""
        parties = [call, *offers]
        if (bids := next(filter(buys, parties), None)) is not None:
            is_earlier = is_of_earlier_release(bids)
            parties = [own if is_of_earlier_release(own) == is_earlier else own[:0] for own in parties]
        widened = [np.column_stack(offers_and_actuals(orders)) for orders in parties]
        return cls(sides_of(widened[0], widened[1:]), len(widened))

    def of_members(self, cells: Ints) -> Ints:
        spread = np.zeros((self._slots, self.parties), np.int64)
        spread[self.sides.asks[:, ORDER.slot], self.sides.seller] = cells
        return spread

    def of_buyer(self, cells: Ints) -> Ints:
        return sum_by(self.sides.bids[:, ORDER.slot], cells, self._slots)

    def of_party(self, column: int) -> Ints:
        cells = np.full(self.parties, UNSCORED)
        cells[self.sides.seller] = self.sides.asks[:, column]
        return cells

    @property
    def _slots(self) -> int:
        return 1 + max(int(rows[:, ORDER.slot].max(initial=0)) for rows in (self.sides.asks, self.sides.bids))


class CooperativeRule(GroupRule):
    market = "cooperative"
    delivers = True
    call_columns = offer_columns = PRODUCTION
    notice_columns = SCORE_NOTICE

    def __init__(self, terms: CooperativeTerms, slot_s: int = HOUR_S) -> None:
        self._terms, self._slot_s = terms, slot_s

    def check_call(self, call: Orders) -> None:
        offers, actual_wh = offers_and_actuals(call)
        super().check_call(offers)
        if not buys(call):
            require_within(actual_wh, 0, MAX_WH, "spare energy out of range")
            require(not call[len(offers) :, ORDER.energy_wh].any(), "sales must be in rising slots")
            is_empty = (offers[:, [ORDER.energy_wh, PRODUCTION.estimate_wh]] == 0).all(axis=1)
            require(actual_wh[is_empty].all(), "an order with no energy and no estimate")

    def check_bids(self, bids: Orders) -> None:
        require_one_order_a_slot(bids)
        require_within(bids[:, ORDER.energy_wh], 0, most_wh(self._sized_s(bids)), "a demand out of range")
        require((bids[:, TARIFF] >= 0).all(), "a negative tariff")
        require((bids[:, TARIFF] * MAX_SIZE <= bids[:, ORDER.limit]).all(), "a limit too low for the tariff")

    def check_asks(self, asks: Orders) -> None:
        ask = Production(*asks.T)
        require(self._terms.shielded or (ask.limit <= 0).all(), "a member must take any payment")
        require_within(ask.estimate_wh, 0, MAX_WH, "an estimate out of range")
        require_within(ask.kind, 0, len(self._terms.kinds) - 1, "no such kind of producer")
        require_within(ask.standing, min(Standing), max(Standing), "no such standing")
        is_one = (ask.kind == ask.kind[:1]) & (ask.standing == ask.standing[:1])
        require(is_one.all(), "more than one kind or standing")

    def decide(self, call: Orders, offers: Sequence[Orders]) -> Trades:
        day = _Day.of(call, offers)
        sides = day.sides
        taken_wh, paid = self._pay(day)
        slot, seller = np.nonzero(taken_wh * (paid.cooperative > 0)[:, None])
        order, bid = day.of_members(sides.order)[slot, seller], sides.bids[:, ORDER.slot].searchsorted(slot)
        energy_wh = taken_wh[slot, seller]
        # Two adjacent prices make up any amount exactly.
        price, dearer_wh = np.divmod(paid.members[slot, seller], energy_wh)
        parts = (energy_wh - dearer_wh, price), (dearer_wh, price + 1)
        trades = np.concatenate([table(Trade(seller, order, sides.buyer, bid, *part)) for part in parts])
        return trades[trades[:, TRADE.energy_wh] > 0]

    def _sized_s(self, bids: Orders) -> int:
        return HOUR_S if is_of_earlier_release(bids) else self._slot_s

    def _pay(self, day: _Day) -> tuple[Ints, Payments]:
        """Accuracy is judged on all spare energy. Size and pay go by as much of it as the buyer takes."""
        asks, bids, terms = day.sides.asks, day.sides.bids, self._terms
        admitted, slot_s = asks[:, PRODUCTION.standing] == Standing.ADMITTED, self._sized_s(bids)
        offered_wh, wanted_wh = -asks[:, ORDER.energy_wh] * admitted, day.of_buyer(bids[:, ORDER.energy_wh])
        estimate_wh = day.of_members(asks[:, PRODUCTION.estimate_wh] * admitted)
        actual_wh = day.of_members(asks[:, _ACTUAL] * admitted)
        taken_wh = day.of_members(share_out(wanted_wh, offered_wh, asks[:, ORDER.slot]))
        tariff, ceiling = day.of_buyer(bids[:, TARIFF]), day.of_buyer(bids[:, ORDER.limit])
        if terms.shielded:
            floor = day.of_members(asks[:, ORDER.limit])
            return shielded((estimate_wh, actual_wh, taken_wh), floor, tariff, ceiling, terms, slot_s)
        together = accuracy(estimate_wh.sum(axis=1), actual_wh.sum(axis=1), terms)
        amount = worth(taken_wh.sum(axis=1), tariff, together, slot_s)
        return taken_wh, share(amount, taken_wh, accuracy(estimate_wh, actual_wh, terms), terms, ceiling)

    def notice(self, call: Orders, offers: Sequence[Orders]) -> Notice:
        """Members are scored among themselves, and each outsider as if it alone had joined them."""
        day = _Day.of(call, offers)
        rows: Ints = np.zeros((day.parties, len(SCORE_NOTICE)), np.int64)
        standing = day.of_party(PRODUCTION.standing)
        members = np.flatnonzero(standing == Standing.ADMITTED)
        outsiders = np.flatnonzero(standing > Standing.ADMITTED)
        if not len(members):
            # Nobody is in yet, so those who would found the cooperative are scored together.
            members, outsiders = outsiders, members
        rows[members] = self._scored(day, members)
        for outsider in outsiders:
            rows[outsider] = self._scored(day, np.append(members, outsider))[-1]
        rows[:, SCORE_NOTICE.party], rows[:, SCORE_NOTICE.standing] = np.arange(day.parties), standing
        rows[day.sides.buyer, SCORE_NOTICE.upkeep] = _in_notice(total(self._pay(day)[1].upkeep))
        return rows

    def _scored(self, day: _Day, group: Ints) -> Notice:
        asks = day.sides.asks
        estimate_wh = day.of_members(asks[:, PRODUCTION.estimate_wh])[:, group]
        actual_wh = day.of_members(asks[:, _ACTUAL])[:, group]
        slots = np.flatnonzero((estimate_wh + actual_wh).any(axis=1))
        tariff = day.of_buyer(day.sides.bids[:, TARIFF])[slots]
        # A tariff is held to what the largest order could be paid at, so that no sum of orders overflows.
        tariff = np.minimum(tariff, MAX_TARIFF * MAX_WH // np.maximum(actual_wh[slots].sum(axis=1), 1))
        kind, slot_s = day.of_party(PRODUCTION.kind)[group], self._sized_s(day.sides.bids)
        scores = score(estimate_wh[slots], actual_wh[slots], tariff, self._terms, kind, slot_s)
        scored = ScoreNotice(
            party=group,
            standing=0,
            score=np.array([_in_notice(amount) for amount in scores.score]),
            marginal=np.array([_in_notice(amount) for amount in scores.marginal]),
            produced_wh=actual_wh.sum(axis=0) // max(1, len(slots)),
            systematic_wh=np.rint(scores.errors.systematic_wh),
            residual_wh=np.rint(scores.errors.residual_wh),
            upkeep=0,
        )
        return table(scored)

    def check_purchases(self, bids: Orders, fills: Fills) -> None:
        bid, energy_wh = fills[:, FILL.order], fills[:, FILL.energy_wh]
        require((fills[:, FILL.price] >= 0).all(), "a negative payment")
        most = worth(sum_by(bid, energy_wh, len(bids)), bids[:, TARIFF], 1.0, self._sized_s(bids))
        paid = sum_by(bid, energy_wh * fills[:, FILL.price], len(bids))
        require((paid <= most).all(), "more than an exact estimate would earn")

    def check_sales(self, asks: Orders, fills: Fills) -> None:
        require(asks[0, PRODUCTION.standing] == Standing.ADMITTED, "a sale by one who is not admitted")


def _in_notice(amount: int) -> int:
    return max(-_LARGEST_CELL, min(_LARGEST_CELL, amount // NOTICE_AMOUNT))
