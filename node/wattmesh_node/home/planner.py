"""Makes a member's rolling plan, iterates today's part with the others, and stores what it will follow.

Each appliance's schedule is kept only in memory, as others read the ledger. A node that restarts before the
auction starts from its own plan again.
"""

import asyncio
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import TYPE_CHECKING

from wattmesh_node.books.home_model import HomeModel
from wattmesh_node.deals.ring_sum import RingSum
from wattmesh_node.ledger.open_days import OpenDays
from wattmesh_node.ledger.profiles import PlanNotes, Profile
from wattmesh_node.ledger.records import PLAN
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.logs import Log
from wattmesh_orchestrator.accounts.battery_kinds import PlannedBattery
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.tariffs import NoPricesError
from wattmesh_orchestrator.scheduling.horizon import WEEK
from wattmesh_orchestrator.scheduling.household import Carried, Household, tag
from wattmesh_orchestrator.scheduling.layout import charge_at_midnight, heat_at_midnight, lay_out
from wattmesh_protocol.markets import DAY_AHEAD
from wattmesh_protocol.messages import DealId, Step
from wattmesh_protocol.timetable import PRICES
from wattmesh_protocol.units import Ints, price_text, total

if TYPE_CHECKING:
    from wattmesh_orchestrator.retail.iteration import Iteration
    from wattmesh_orchestrator.scheduling.own_day import OwnDay
    from wattmesh_orchestrator.scheduling.plan import Plan


NO_NOTES = PlanNotes(Carried(), (), 0)


@dataclass(frozen=True)
class Planner:
    journal: OpenDays
    calendar: Calendar
    home: HomeModel
    log: Log

    def catch_up(self, gate: int) -> None:
        """A household whose turn has passed, as its node sat it out or had ended, still gets its own plan."""
        if self.home.site_meter.site.household is None:
            return
        today, timetable = self.calendar.charter.date_at(gate), self.calendar.timetable
        for step in (Step(PRICES, today + timedelta(offset), 1) for offset in (-1, 0, 1)):
            is_missed = step in timetable and timetable.gate(step) < gate and self.home.is_unclosed(step.day)
            if is_missed and not ((day := self.journal.day(step.day)).plan or day.meter or day.unpriced):
                iteration, is_priced = self.begin(step)
                self.store(step, iteration, is_priced=is_priced)

    async def plan(self, step: Step, sums: RingSum, patience_s: float) -> None:
        if self.journal.day(step.day).plan:
            return
        iteration, is_priced = self.begin(step)
        until = asyncio.get_running_loop().time() + 9 * patience_s
        while not iteration.done:
            # With no prices it keeps to its own plan, but the others' sums still pass through it.
            table = iteration.contribution() * is_priced
            iteration.advance(await sums.add_up(step, iteration.round + 1, table, until))
            await asyncio.sleep(0)
        self.store(step, iteration, is_priced=is_priced)

    def begin(self, step: Step) -> tuple["Iteration", bool]:
        """Also tells whether the day's prices are known."""
        # Only a community with flexible loads pays for loading the scheduler.
        from wattmesh_orchestrator.retail.iteration import Iteration

        charter = self.calendar.charter.on(step.day)
        try:
            prices = self.home.expect(step).prices
        except NoPricesError:
            self.log.info("sat_out", step=str(step))
            prices = None
        seed = int.from_bytes(DealId(step, self.journal.owner).tie_key(charter.seed, self.journal.owner)[:7])
        own = self.own_day(step, prices)
        fees, stake = charter.fees(step.day), self.stake(step.day)
        return Iteration(charter.retail, own, fees, stake, seed, charter.limits), bool(prices)

    def own_day(self, step: Step, prices: tuple[Ints, Ints] | None) -> "OwnDay":
        from wattmesh_orchestrator.scheduling.own_day import OwnDay
        from wattmesh_orchestrator.scheduling.own_plan import HomeBattery

        household, battery = self.home.household_on(step.day), self.home.battery_on(step.day)
        now, is_planned = self.calendar.timetable.gate(step), self.home.site_meter.site.plans_battery
        held = HomeBattery(battery, self.home.level_alone_at(step.day, now), is_planned) if battery else None
        carried = (
            self._as_reported(step, household, self._carried(step.day, household)) if household else None
        )
        outlook = self.home.outlook(step.day, WEEK if household or is_planned else 1, now, prices)
        return OwnDay(lay_out(household or Household(), outlook, carried), held)

    def store(self, step: Step, iteration: "Iteration", *, is_priced: bool) -> None:
        from wattmesh_orchestrator.scheduling.flexibility import Flexibility
        from wattmesh_orchestrator.scheduling.own_day import OwnDay
        from wattmesh_orchestrator.scheduling.plan import plan_of

        own = iteration.own
        prices = iteration.prices if is_priced and iteration.round else own.unplanned.import_price
        own_plan = iteration.own_plan
        plan = iteration.plan if is_priced and iteration.round else own_plan
        for name, message in plan.shortfalls:
            self.log.warning("plan_falls_short", day=step.day, name=name, reason=message)
        if self.home.household_on(step.day):
            self.advise(step.day, plan)
        risk = 0 if plan is own_plan else iteration.risk
        if left_alone := (self._notes(step.day - timedelta(1)) or NO_NOTES).carried_alone:
            # Load that was put off yesterday is in today's own plan, and must not count as alone twice.
            alone = OwnDay(lay_out(own.home.household, own.home.outlook, left_alone), own.battery)
            own_plan = plan_of(alone, alone.schedule)
        is_apart = (left_alone or iteration.moves_overnight) and not plan.carried.is_near(own_plan.carried)
        notes = PlanNotes(plan.carried, plan.shortfalls, risk, own_plan.carried if is_apart else None)
        # A battery with no appliance to agree with is steered later, when more is known.
        is_flexible = is_priced and own.home.flexible
        self.add(step.day, plan, own_plan.load_wh, prices, notes, fixes_marks=is_flexible)
        if is_flexible and iteration.round and self.may_follow_contracts(step.day):
            load_wh = plan.load_wh - own.home.fixed_wh[: len(prices)]
            self.journal.day(step.day).flexibility = Flexibility(own, iteration.schedule, load_wh)
        span = [price_text(int(prices.min())), price_text(int(prices.max()))]
        energy_wh = total(plan.load_wh)
        self.log.info("planned", day=step.day, rounds=iteration.round, energy_wh=energy_wh, prices=span)

    def advise(self, day: date, plan: "Plan") -> None:
        if live := self.home.site_meter.live:
            live.keep_advice(day, plan.advice_wh)
            if plan.heat_wh:
                live.keep_advice(day, plan.heat_wh, of_heat=True)

    def may_follow_contracts(self, day: date) -> bool:
        """Beside a pool only a battery does, as the iteration has placed all else with the street in view.

        A limit on the street is kept by all plans together, so under one none of them may move alone.
        """
        charter = self.journal.charter_on(day)
        has_auction = "auction" in charter.markets and DAY_AHEAD in charter.auction.horizons
        is_limited = charter.retail.connection_w or charter.limits.import_w or charter.limits.export_w
        battery = self.home.battery_on(day)
        has_battery = self.home.site_meter.site.plans_battery and battery and not battery.takes_modes
        is_unplaced = "retail" not in charter.markets and self.home.household_on(day)
        return has_auction and not is_limited and bool(has_battery or is_unplaced)

    def add(
        self, day: date, plan: "Plan", own_wh: Ints, prices: Ints, notes: PlanNotes, *, fixes_marks: bool
    ) -> None:
        """`own_wh` is the load of the own plan."""
        moved_wh, battery = plan.load_wh - own_wh, plan.meter.battery
        planned = replace(
            MeteredDay(plan.pv_wh * 0, plan.pv_wh, prices, prices).with_plan(plan.load_wh),
            moved_wh=moved_wh if moved_wh.any() else None,
        )
        steered = battery if fixes_marks and isinstance(battery, PlannedBattery) else None
        self.journal.add(
            day, PLAN, Profile.of(PRICES, planned, None if notes == NO_NOTES else notes, steered)
        )

    def _carried(self, day: date, household: Household) -> Carried | None:
        """After days with no plan, a car has the charge that was last known, and no task or heat is left."""
        for back in range(1, WEEK + 1):
            if notes := self._notes(day - timedelta(back)):
                emptied = {tag(heater.name): 0 for heater in household.heaters}
                return notes.carried if back == 1 else Carried(notes.carried.charge_wh | emptied)
        return None

    def _notes(self, day: date) -> PlanNotes | None:
        record = self.journal.open_days.get(day) or self.journal.read(day, kind=PLAN)
        return record.plan_notes or NO_NOTES if record.plan else None

    def _as_reported(self, step: Step, household: Household, carried: Carried | None) -> Carried | None:
        """A store that tells its charge starts from that, with what it will still draw and give today."""
        if not (self.home.site_meter.devices and self.home.site_meter.live):
            return carried
        today = self.calendar.charter.day(step.day - timedelta(1))
        slot, advice = (
            (self.journal.progress.gate - today.start) // today.slot_s,
            self.home.site_meter.live.advice(today.date),
        )
        charges_wh = {
            tag(car.name): charge_at_midnight(car, charge, today, slot, advice.get(car.name, []))
            for car in household.vehicles
            if (charge := self.home.site_meter.devices.charge(car.name)) is not None
        }
        for heater, need in zip(household.heaters, self.home.site_meter.heat(today), strict=True):
            if (charge := self.home.site_meter.devices.charge(heater.name)) is not None:
                drawn_wh = advice.get(heater.name, [0] * today.slots)
                charges_wh[tag(heater.name)] = heat_at_midnight(
                    heater, charge, need, today.slot_s, slot, drawn_wh
                )
        carried = carried or Carried()
        return replace(carried, charge_wh=carried.charge_wh | charges_wh)

    def stake(self, planned: date) -> int:
        """Half of the last week's saving, less what other days have at risk. So it never ends up behind."""
        days = (record for day, record in self.journal.open_days.items() if day != planned)
        at_risk = sum(day.plan_notes.risk for day in days if day.plan_notes and not day.closings)
        return max(0, sum(self.journal.savings.values()) // 2 - at_risk)
