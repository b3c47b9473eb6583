"""The public track record, and the rule that admits and expels by it."""

from enum import IntEnum

import numpy as np

from wattmesh_protocol.group_terms import CooperativeTerms
from wattmesh_protocol.units import PPM, Ints

# A notice has one row for each party. Energy is for a mean slot of the day.
PARTY, STANDING, SCORE, MARGINAL, PRODUCED_WH, SYSTEMATIC_WH, RESIDUAL_WH, UPKEEP = range(8)
NOTICE_COLUMNS = 8

NOTICE_AMOUNT = 10**5
"""The amount that is 1 in a notice, whose cells have 32 bits: a ten-thousandth of the currency."""
UNSCORED = -1
"""In place of a standing, for the buyer and for a party with no orders."""


class Standing(IntEnum):
    """Only the admitted trade. The others are scored all the same, which is how they get in."""

    ADMITTED = 0
    APPLICANT = 1
    EXPELLED = 2


def memory_days(terms: CooperativeTerms) -> int:
    """How many days of notices `standing` is to be given. It leaves room for days without production."""
    return 2 * max(terms.trial_days, terms.review_days, terms.return_days)


def standing(terms: CooperativeTerms, record: Ints) -> Standing:
    """A member's standing on the next day, from its rows in the notices of `memory_days`, oldest first.

    It changes only once the member has been scored on enough days in its present standing.
    """
    record = record[np.isin(record[:, STANDING], list(Standing))]
    present = Standing(record[-1, STANDING]) if len(record) else Standing.APPLICANT
    days = {
        Standing.APPLICANT: terms.trial_days,
        Standing.ADMITTED: terms.review_days,
        Standing.EXPELLED: terms.return_days,
    }[present]
    judged = record[max(0, len(record) - days) :]
    if (judged[:, STANDING] == present).sum() < days:
        return present
    if _is_good(terms, judged):
        return Standing.ADMITTED
    return Standing.EXPELLED if present == Standing.ADMITTED else present


def _is_good(terms: CooperativeTerms, days: Ints) -> bool:
    sums: list[int] = days.sum(axis=0).tolist()
    return (
        sums[SCORE] * NOTICE_AMOUNT >= terms.least_score * len(days)
        and sums[RESIDUAL_WH] * PPM <= terms.most_residual_ppm * sums[PRODUCED_WH]
    )
