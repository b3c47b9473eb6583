"""Compiles what a node will run before it trades, so that no deadline pays for it."""

from datetime import date
from functools import cache

import numpy as np

from wattmesh_node.kernels import boards
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.accounts.heat import HeatNeed
from wattmesh_orchestrator.scheduling.horizon import horizon_of
from wattmesh_orchestrator.scheduling.household import Household
from wattmesh_orchestrator.scheduling.layout import Outlook, lay_out
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.slots import trading_day
from wattmesh_protocol.units import MAX_PRICE


def precompile(charter: Charter, settings: NodeSettings) -> None:
    boards.software_for(settings.kernel)
    boards.prepare(settings.kernel)
    site = settings.site
    if charter.has_flexible_loads or site.plans_battery:
        plan_once(charter.eras[-1].retail, site.household, site.plans_battery)


@cache
def plan_once(terms: RetailTerms, household: Household | None, plans_battery: bool) -> None:
    from wattmesh_orchestrator.retail.iteration import Iteration
    from wattmesh_orchestrator.scheduling.choices import Costs
    from wattmesh_orchestrator.scheduling.own_day import OwnDay
    from wattmesh_orchestrator.scheduling.response import best_response, respond

    horizon = horizon_of(trading_day(date(2020, 1, 1), "UTC", 60), 2)
    ones = np.ones(horizon.slots, np.int64)
    household = household or Household()
    heat = [HeatNeed(*np.ones((2, horizon.slots)))] * len(household.heaters)
    own = OwnDay(lay_out(household, Outlook(horizon, ones, ones, ones, ones, heat=heat)))
    # The paper's loop begins with a best response, and the other one draws its scenarios.
    Iteration(terms, own)
    # A planned battery follows contracts as a car does, even in a home with nothing else to move.
    if own.home.flexible or plans_battery:
        costs = Costs(np.ones((horizon.today.slots, 2)), np.ones((horizon.today.slots, 1)))
        respond(own.choices, own.schedule.copy(), costs, 0.0, np.ones(len(own.runs)))
    if household.vehicles and terms.loop == "paper":
        # Under prices so low that waste pays, a store responds by a method of its own.
        best_response(own.choices, np.full(horizon.today.slots, -1.0 * MAX_PRICE))
