"""What 100 members save in three weeks, by how many neighbours each producer calls."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.communities import START, calling, founded, quarter_hours
from benchmarks.measures import Figure
from wattmesh._demo.street import TERMS
from wattmesh._results.figures import totals_of
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_nodes
from wattmesh_protocol.slots import Period
from wattmesh_protocol.units import AMOUNT_SCALE, WH_PER_KWH, Floats

MEMBERS, DAYS = 100, 21


def figures() -> Iterator[Figure]:
    pooled, _ = _savings(founded(quarter_hours(), MEMBERS, replace(TERMS, markets=("retail",))))
    yield Figure("the pool alone", pooled.sum(), TERMS.currency)
    for neighbours in (16, 8, 4):
        savings, auctioned_kwh = _savings(calling(neighbours, MEMBERS))
        shares = savings / pooled
        remark = (
            f"{auctioned_kwh:,.0f} kWh by auction; "
            f"a member saves {shares.min():.0%} to {shares.max():.0%} of what it does in the pool alone"
        )
        yield Figure(f"{neighbours} neighbours", savings.sum(), TERMS.currency, remark=remark)


def _savings(founding: AbstractContextManager[Path]) -> tuple[Floats, float]:
    """Each member's, and the energy that the auction delivered."""
    with founding as folder:
        community = load_community(folder)
        totals = totals_of(community.charter, load_nodes(community), Period(START, DAYS))
    savings = [totals.trading_saving_of(name) / AMOUNT_SCALE for name in sorted(totals.bills)]
    return np.array(savings), totals.traded_wh["auction"] / WH_PER_KWH
