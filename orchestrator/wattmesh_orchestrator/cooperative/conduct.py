"""What a party must state after the day, going by its earlier deals. Members and the audit both check it."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from wattmesh_orchestrator.cooperative.estimates import declared_wh
from wattmesh_orchestrator.cooperative.rule import ESTIMATE_WH, ORDER_STANDING, TARIFF
from wattmesh_orchestrator.cooperative.standing import (
    NOTICE_COLUMNS,
    PARTY,
    STANDING,
    UNSCORED,
    Standing,
    standing,
)
from wattmesh_orchestrator.group_rule import buys
from wattmesh_orchestrator.positions import Position
from wattmesh_orchestrator.rule import require
from wattmesh_protocol.group_terms import CooperativeTerms
from wattmesh_protocol.orders import LIMIT, ORDER_COLUMNS, SLOT, empty, sum_by
from wattmesh_protocol.units import Ints


def estimate_wh(declared: Sequence[Position], slots: int) -> Ints:
    return declared_wh(
        np.concatenate([empty(ORDER_COLUMNS), *(position.trades for position in declared)]), slots
    )


def tariff_in(declared: Sequence[Position], slots: int) -> Ints:
    """The tariff that the buyer published, or -1 where it published none."""
    tariff = np.full(slots, -1, np.int64)
    for position in declared:
        tariff[position.orders[:, SLOT]] = position.orders[:, LIMIT]
    return tariff


def standing_of(member: str, terms: CooperativeTerms, record: Sequence[Position]) -> Standing:
    return standing(terms, np.concatenate([empty(NOTICE_COLUMNS), *(_row_of(member, day) for day in record)]))


def knows_standing(member: str, terms: CooperativeTerms, record: Sequence[Position], today: date) -> bool:
    """Whether these deals score the member on every day that can bear on its standing."""
    scored = {
        (today - p.deal.step.day).days for p in record if (_row_of(member, p)[:, STANDING] != UNSCORED).any()
    }
    return scored >= set(range(1, 1 + max(terms.trial_days, terms.review_days, terms.return_days)))


def check_standing(orders: Ints, true_standing: Standing) -> None:
    require((orders[:, ORDER_STANDING] == true_standing).all(), "a standing that its record does not give")


def check_declared(orders: Ints, declared: Sequence[Position], slots: int) -> None:
    if buys(orders):
        published = tariff_in(declared, slots)[orders[:, SLOT]]
        require(np.array_equal(orders[:, TARIFF], published), "a tariff other than the one it published")
    else:
        stated_wh = sum_by(orders[:, SLOT], orders[:, ESTIMATE_WH], slots)
        require(np.array_equal(stated_wh, estimate_wh(declared, slots)), "an estimate other than it declared")


def _row_of(member: str, position: Position) -> Ints:
    if member not in position.parties:
        return empty(NOTICE_COLUMNS)
    rows: Ints = position.notice[position.notice[:, PARTY] == position.parties.index(member)]
    return rows
