"""Homes with a car and tasks plan their week by HiGHS, while a node answers nobody. Then heat."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from statistics import median
from zoneinfo import ZoneInfo

from benchmarks.communities import START, founded, quarter_hours
from benchmarks.measures import ROOT, Figure, best_of, timed
from wattmesh._demo.street import TERMS
from wattmesh._studies.retail_homes import paper_households
from wattmesh_deploy.community.assembly import charter_for
from wattmesh_deploy.simulation.unrecorded import UnrecordedMember
from wattmesh_node.ledger.history import rulebook
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.heat import read_heat_demand
from wattmesh_node.settings.household import heat_entries, read_household
from wattmesh_node.settings.node import load_nodes
from wattmesh_node.settings.section import Section
from wattmesh_orchestrator.accounts.heat import HeatDemand
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL, load_kernel
from wattmesh_orchestrator.scheduling.household import Household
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

    example = Section.read(ROOT / "docs/examples/heat/heat-pump.toml", ["household"])
    pump = Household(heaters=read_household(example).heaters[:1])
    demand = read_heat_demand(heat_entries(example)[0], ZoneInfo(TERMS.timezone), None, live=False)
    car = Household(
        vehicles=read_household(Section.read(ROOT / "docs/examples/commuter.toml", ["household"])).vehicles
    )

    def planning(household: Household, *heat: HeatDemand) -> Callable[[], float]:
        """Twelve homes, from their forecasts to their own plans."""
        homes = (
            replace(node, site=replace(node.site, household=household, heat=heat)) for node in nodes[:12]
        )
        planners = [UnrecordedMember(home, charter, Period(START, 1), rules).planner for home in homes]
        return timed(lambda: [planner.own_day(Step(PRICES, START, 1), None) for planner in planners])

    heat_s, car_s = best_of(planning(pump, demand), planning(car))
    remark = f"{heat_s / 12 * 1000:.0f} ms beside {car_s / 12 * 1000:.0f} ms"
    yield Figure(
        "a week's plan with a heat pump, beside one with a car", heat_s / car_s, "x", most=2, remark=remark
    )
