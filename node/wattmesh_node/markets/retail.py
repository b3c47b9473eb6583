"""A member in the retail market: it plans its day against the community's prices, and pools what is left."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wattmesh_node.bookkeeper import Bookkeeper
from wattmesh_node.deals.seat import Seat
from wattmesh_node.deals.sums import Adder
from wattmesh_node.ledger.records import PLAN, Profile
from wattmesh_node.markets.trader import GroupTrader
from wattmesh_node.site import Site
from wattmesh_orchestrator.metering import MeteredDay
from wattmesh_orchestrator.retail.pool import pool_orders
from wattmesh_protocol.messages import DealId, Step
from wattmesh_protocol.timetable import TURNS
from wattmesh_protocol.units import Ints, price_text, total


class PoolRole(GroupTrader):
    """A large community nets in the rows of a grid, its columns and its diagonals, one after another."""

    def groups(self) -> Sequence[Sequence[str]]:
        return [self.ring.section(self.seat.name, (self.step.wave - 1) // TURNS)]

    def orders(self) -> Ints:
        lacking_wh, spare_wh = self.day.unsettled_wh()
        meter, charter = self.day.metered, self.seat.charter
        return pool_orders(
            lacking_wh - spare_wh, meter.import_price, meter.export_price, charter.fee, charter.retail
        )


async def plan_day(
    step: Step, seat: Seat, site: Site, books: Bookkeeper, adder: Adder, patience_s: float
) -> None:
    """Iterates prices with the others, and stores the schedule that its flexible loads will follow."""
    # Only a community with flexible loads pays for loading the scheduler.
    from wattmesh_orchestrator.retail.iteration import Iteration

    if seat.journal.day(step.day).plan:
        return
    expected, battery, charge_wh = books.expect(step), None, 0
    if site.household and expected.charged:
        battery = expected.charged.battery
        charge_wh = battery.charge_wh(expected.charged.level_alone)
    else:
        net_wh, _ = expected.alone
        load_wh = np.maximum(net_wh + expected.generation_wh, 0)
        expected = replace(expected, load_wh=load_wh, generation_wh=load_wh - net_wh)
    seed = int.from_bytes(DealId(step, seat.name).tie_key(seat.charter.seed, seat.name)[:7])
    day = seat.charter.day(step.day)
    iteration = Iteration(seat.charter.retail, site.household, day, expected, battery, charge_wh, seed)

    until = asyncio.get_running_loop().time() + 9 * patience_s
    while not iteration.done:
        iteration.advance(await adder.add_up(step, iteration.round + 1, iteration.contribution(), until))
        await asyncio.sleep(0)

    plan, prices = iteration.plan, iteration.prices
    for warning in plan.warnings:
        seat.log.warning("plan_falls_short", day=step.day, name=warning.name, reason=warning.message)
    if site.live:
        site.live.keep_advice(step.day, plan.appliances | ({"battery": -plan.battery_wh} if battery else {}))
    load_wh = np.maximum(plan.load_wh, 0)
    planned = MeteredDay(load_wh, plan.pv_wh + load_wh - plan.load_wh, prices, prices)
    seat.journal.add(step.day, PLAN, Profile.of(step.stage, planned))
    lowest, highest = price_text(int(prices.min())), price_text(int(prices.max()))
    seat.log.info(
        "planned",
        day=step.day,
        rounds=iteration.round,
        energy_wh=total(plan.load_wh),
        prices=[lowest, highest],
    )
