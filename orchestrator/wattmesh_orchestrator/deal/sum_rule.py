"""What a market supplies to be settled on masked sums, where no member sees another's orders.

Each member rounds its own share, and the remainder stays with the sum's account. To place it on members,
each would have to learn of the others' remainders, and the absent could not work out their shares.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.deal.rule import refuse_any, require
from wattmesh_orchestrator.deal.stored import StoredRule
from wattmesh_protocol.messages import MAX_SUM_ROUNDS
from wattmesh_protocol.tables import ORDER, TERM, Columns, Orders, empty
from wattmesh_protocol.units import MAX_PRICE, Ints

FEWEST = 5
"""In a sum that hides its members well. Each can take out its own figure, which leaves four."""
MAX_TOTAL = 2**48


class Share(NamedTuple):
    """What a member books of a sum, and all that this follows from besides its orders."""

    terms: Ints
    total: Ints
    addend: Ints
    """Its own part of the total."""
    energy_wh: Ints
    price: Ints
    """Both for each of its orders."""


class SumRule(StoredRule):
    """Pure functions of a member's own orders and of what is public. Older days have pairwise deals."""

    delivers = True
    counterparty: str
    """The account that all members trade with."""
    order_columns: Columns = ORDER
    """The number of orders shows, so it must not depend on the readings."""
    heeds_limits = True
    """Whether a member trades only at a price that suits it."""
    rests_on_totals = False
    """Whether a member that has missed a round or a change of the total has something to add again."""

    def shown(self, orders: Orders) -> Ints:
        """The prices that a member shows its convener."""
        return empty(TERM)

    def terms(self, shown: Sequence[Ints]) -> Ints:
        """The prices that all go by. A section shows its own terms as a member would."""
        return empty(TERM)

    def check_terms(self, terms: Ints, slots: int) -> None:
        require(not len(terms), "prices where none are shown")

    @abstractmethod
    def addend(self, orders: Orders, terms: Ints, totals: Sequence[Ints]) -> Ints:
        """The member's whole part of the total, after the round that follows these. It keeps one shape."""

    def is_final(self, totals: Sequence[Ints]) -> bool:
        return True

    def share(self, orders: Orders, addend: Ints, terms: Ints, total: Ints) -> tuple[Ints, Ints]:
        """The energy and the price of each order. Shares add up, to within 1 Wh for a member and slot."""
        return orders[:, ORDER.slot] * 0, orders[:, ORDER.limit]


def fewest_in(group: int, *, is_retry: bool = False) -> int:
    """Members in a day's first sum. A few that have missed the others must not show each other all."""
    return max(2, group // 2 + 1 if is_retry else min(FEWEST, (group + 1) // 2))


def check_terms(terms: Ints, rule: SumRule, slots: int) -> None:
    refuse_any(np.abs(terms[:, TERM.price]) > MAX_PRICE, "a price out of range")
    rule.check_terms(terms, slots)


def is_last_round(rule: SumRule, totals: Sequence[Ints]) -> bool:
    return len(totals) == MAX_SUM_ROUNDS or rule.is_final(totals)


def share_of(rule: SumRule, orders: Orders, addend: Ints, terms: Ints, total: Ints) -> Share:
    """Whatever the total, a member trades no more than it ordered, and at no worse a price."""
    energy_wh, price = rule.share(orders, addend, terms, total)
    ordered_wh = orders[:, ORDER.energy_wh]
    suits = ((price - orders[:, ORDER.limit]) * ordered_wh * rule.heeds_limits <= 0) & (energy_wh > 0)
    return Share(terms, total, addend, np.minimum(energy_wh, np.abs(ordered_wh)) * suits, price)


def settle(rule: SumRule, orders: Sequence[Orders], terms: Ints | None = None) -> list[Share]:
    """A whole sum with all orders at hand."""
    terms = rule.terms([rule.shown(own) for own in orders]) if terms is None else terms
    totals: list[Ints] = []
    while not (totals and is_last_round(rule, totals)):
        addends = [rule.addend(own, terms, totals) for own in orders]
        totals.append(np.sum(addends, axis=0))
    return [share_of(rule, *own, terms, totals[-1]) for own in zip(orders, addends, strict=True)]
