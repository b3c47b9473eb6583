"""The price iteration with private sums, against the same with open ones. Each home has a car and tasks.

Only the rounds are measured. A home starts from its best response to its import price, since its own plan by
HiGHS can take longer than all rounds together, and would hide what the masks cost.
"""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

from benchmarks.communities import START, founded, quarter_hours
from benchmarks.measures import Figure, best_of
from wattmesh._demo.street import TERMS
from wattmesh._studies.retail_homes import paper_households
from wattmesh_deploy.community.assembly import charter_for
from wattmesh_deploy.community.runs import open_run
from wattmesh_deploy.simulation.network import Network
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import NodeSettings, load_nodes
from wattmesh_orchestrator.scheduling import own_day
from wattmesh_orchestrator.scheduling.choices import Schedule
from wattmesh_orchestrator.scheduling.layout import Home
from wattmesh_orchestrator.scheduling.response import best_response
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.slots import Period

SIZES = (12, 32, 128)


class _Day(NamedTuple):
    cpu_s: float
    """From the first sum that is sent to the last."""
    most_bytes: int


def figures() -> Iterator[Figure]:
    for size in SIZES:
        with founded(quarter_hours(), size) as folder:
            homes = zip(load_nodes(load_community(folder)), paper_households(size, seed=0), strict=True)
            nodes = [replace(node, site=replace(node.site, household=own)) for node, own in homes]
            yield from _compared(nodes)


def _compared(nodes: list[NodeSettings]) -> Iterator[Figure]:
    most_bytes = {}

    def cpu_s(is_private: bool) -> float:
        seconds, most_bytes[is_private] = _day(nodes, RetailTerms(private_sums=is_private))
        return seconds

    open_s, private_s = best_of(partial(cpu_s, False), partial(cpu_s, True), turns=3, seconds=0)
    name, times = f"{len(nodes)} members", f"from {open_s:.3f} to {private_s:.3f} s"
    yield Figure(f"{name}: CPU time of the rounds", private_s / open_s, "x", most=2, remark=times)
    ratio, sizes = most_bytes[True] / most_bytes[False], f"from {most_bytes[False]:,} to {most_bytes[True]:,}"
    yield Figure(f"{name}: the most sums that one sends", ratio, "x", most=1.1, remark=f"{sizes} bytes")


def _day(nodes: list[NodeSettings], terms: RetailTerms) -> _Day:
    carry, sent, times = Network.carry, Counter[str](), []

    def counted(network: Network, sender: str, receiver: str, frame: bytes) -> None:
        if b"sums" in frame[:12]:
            sent[sender] += len(frame)
            times.append(time.process_time())
        carry(network, sender, receiver, frame)

    charter = charter_for(nodes, TERMS.timezone, markets=("retail",), retail=terms)
    with (
        TemporaryDirectory() as out,
        patch.object(Network, "carry", counted),
        patch.object(own_day, "own_schedule", _quick_schedule),
    ):
        simulate(open_run(Path(out), charter, nodes, Period(START, 1)))
    return _Day(times[-1] - times[0], max(sent.values()))


def _quick_schedule(home: Home, _battery: object) -> Schedule:
    return best_response(home.choices, home.outlook.import_price.astype(float))
