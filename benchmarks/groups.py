"""Associations and cooperatives at the papers' sizes and at ten times those."""

from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.measures import Figure, best_of, timed
from wattmesh_orchestrator.association.clearing import clear
from wattmesh_orchestrator.cooperative.payments import settle
from wattmesh_orchestrator.cooperative.scoring import score
from wattmesh_protocol.group_terms import AssociationTerms, CooperativeTerms

PROSUMERS, MEMBERS, HOURS = 13_000, 24, 8_760
MAX_SECONDS, MAX_GROWTH = 0.5, 15

Work = Callable[[], object]


def associations(prosumers: int, supply_over_demand: int, inside: str = "capacity") -> Work:
    random = np.random.default_rng(0)
    capacity_wh, price = random.integers(500, 20_000, prosumers), random.integers(60_000, 140_000, prosumers)
    demand_wh = int(capacity_wh.sum()) // supply_over_demand
    return lambda: clear(capacity_wh, price, demand_wh, AssociationTerms(inside=inside))


def cooperative(members: int, hours: int) -> Work:
    estimate_wh, actual_wh = np.random.default_rng(0).integers(0, 700_000, (2, hours, members))
    case = estimate_wh, actual_wh, 50_000, CooperativeTerms()
    return lambda: (settle(*case), score(*case))


def figures() -> Iterator[Figure]:
    cases = {
        "13,000 prosumers, supply 4 x demand": (associations(PROSUMERS, 4), associations(10 * PROSUMERS, 4)),
        "  shared inside by price": (
            associations(PROSUMERS, 4, "price"),
            associations(10 * PROSUMERS, 4, "price"),
        ),
        "  in associations of about 3": (
            associations(PROSUMERS, 5_000),
            associations(10 * PROSUMERS, 50_000),
        ),
        "24 members paid and scored, a year": (cooperative(MEMBERS, HOURS), cooperative(MEMBERS, 10 * HOURS)),
        "  grown by members, not hours": (cooperative(MEMBERS, HOURS), cooperative(10 * MEMBERS, HOURS)),
    }
    for name, works in cases.items():
        small, large = best_of(*map(timed, works))
        yield Figure(name, small, "s", most=MAX_SECONDS)
        yield Figure("    ten times the input", large / small, "x", most=MAX_GROWTH)
