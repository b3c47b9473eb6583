"""Homes with a car and tasks plan their week by HiGHS. Meanwhile a node answers nobody."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import median

from benchmarks.communities import START, founded, quarter_hours
from benchmarks.measures import Figure, timed
from wattmesh._demo.street import TERMS
from wattmesh._studies.retail_homes import paper_households
from wattmesh_deploy.community.assembly import charter_for
from wattmesh_deploy.simulation.unrecorded import UnrecordedMember
from wattmesh_node.ledger.history import rulebook
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_nodes
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL, load_kernel
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import PRICES

HOMES = 48


def figures() -> Iterator[Figure]:
    with founded(quarter_hours(), HOMES) as folder:
        homes = zip(load_nodes(load_community(folder)), paper_households(HOMES, seed=1), strict=True)
        nodes = [replace(node, site=replace(node.site, household=own)) for node, own in homes]
    charter, rules = charter_for(nodes, TERMS.timezone), rulebook(load_kernel(DEFAULT_KERNEL))
    planners = [UnrecordedMember(node, charter, Period(START, 1), rules).planner for node in nodes]
    # The first plan also pays for loading the scheduler.
    plans = [timed(partial(planner.begin, Step(PRICES, START, 1))) for planner in (planners[0], *planners)]
    _, *seconds = (plan() for plan in plans)
    remark = f"{max(seconds):.2f} s, where the median is {median(seconds):.2f}"
    share = max(seconds) / nodes[0].deadline_s
    yield Figure(f"the slowest of {HOMES}, beside a deadline", share, "x", most=0.3, remark=remark)
