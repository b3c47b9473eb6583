"""Associations and cooperatives at the papers' sizes and at ten times those, as CPU time taken in one run."""

import sys
import time
from collections.abc import Callable

import numpy as np

from wattmesh_orchestrator.association.clearing import clear
from wattmesh_orchestrator.cooperative.payments import settle
from wattmesh_orchestrator.cooperative.scoring import score
from wattmesh_protocol.group_terms import AssociationTerms, CooperativeTerms

PROSUMERS, MEMBERS, HOURS = 13_000, 24, 8_760
MOST_SECONDS, MOST_GROWTH = 0.5, 15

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


def best_seconds(small: Work, large: Work) -> tuple[float, float]:
    """The two take turns, so that a busy spell on the machine slows both."""
    times: tuple[list[float], list[float]] = [], []
    while len(times[0]) < 5 or sum(times[1]) < 1:
        for work, taken in zip((small, large), times, strict=True):
            began = time.process_time()
            work()
            taken.append(time.process_time() - began)
    return min(times[0]), min(times[1])


def main() -> int:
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
    print(f"Groups (targets: under {MOST_SECONDS} s, and ten times the input at most {MOST_GROWTH}x as long)")
    missed = False
    for name, works in cases.items():
        small, large = best_seconds(*works)
        missed |= small > MOST_SECONDS or large / small > MOST_GROWTH
        print(f"  {name:<38}{small * 1e3:8.1f} ms   ten times the input takes {large / small:.1f}x as long")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
