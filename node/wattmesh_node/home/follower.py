"""Lets a member's appliances and planned battery bid in the day-ahead auction, and follow what they won."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from wattmesh_node.home.planner import NO_NOTES, Planner
from wattmesh_node.ledger import records
from wattmesh_node.ledger.profiles import Profile, Valuation
from wattmesh_orchestrator.accounts.positions import committed
from wattmesh_orchestrator.accounts.tariffs import NoPricesError
from wattmesh_protocol.markets import AUCTION_STAGES, DAY_AHEAD, DELIVERY
from wattmesh_protocol.messages import Step
from wattmesh_protocol.tables import BOOKING, pack
from wattmesh_protocol.timetable import PRICES
from wattmesh_protocol.units import WH_PER_KWH, bounded_wh, total

if TYPE_CHECKING:
    from wattmesh_orchestrator.scheduling.flexibility import Flexibility

_REMEMBERED_DAYS = 7


@dataclass(frozen=True)
class ContractFollower:
    planner: Planner

    def before(self, step: Step) -> None:
        if step.stage != DAY_AHEAD or not self.planner.may_follow_contracts(step.day):
            return
        record, charter = self.planner.journal.day(step.day), self.planner.journal.charter_on(step.day)
        with suppress(NoPricesError):
            if movable := record.flexibility or self._from_own_plan(step):
                record.flexibility = replace(
                    movable,
                    battery_only="retail" in charter.markets,
                    is_firm=charter.auction.firm,
                    stake=self.planner.stake(step.day) + movable.own.rounding,
                    delivered_share=1 if charter.auction.firm else self._delivered_share(),
                    untradable=record.guessed,
                )

    def after(self, step: Step) -> None:
        """The next wave begins from the plan that follows this one."""
        journal = self.planner.journal
        if step.stage != DAY_AHEAD or not (movable := (record := journal.day(step.day)).flexibility):
            return
        charter = journal.charter_on(step.day)
        won = committed(held for held in record.contracts() if not held.reserved)
        has_won = len(won) and step.stage in record.forecasts
        if has_won and (moved := movable.following(record.worth(step.stage, charter.fees(step.day)), won)):
            self._store(step, movable, moved)
            movable = moved
        record.flexibility = movable if step.wave < charter.auction.waves else None

    def _from_own_plan(self, step: Step) -> "Flexibility | None":
        """A battery with no household has no plan yet, and a restarted node has lost its schedule."""
        from wattmesh_orchestrator.scheduling.flexibility import Flexibility

        record, home = self.planner.journal.day(step.day), self.planner.home
        if home.household_on(step.day) and not record.plan:
            return None
        own = self.planner.own_day(Step(PRICES, step.day, 1), home.expect(step).prices)
        if not (own.home.flexible or (own.battery and own.battery.is_planned)):
            return None
        own = own if record.plan_marks is None else own.steered_by(record.plan_marks)
        unmoved_wh = (own.home.fixed_wh - own.home.pv_wh)[: len(own.load_wh)]
        return Flexibility(own, own.schedule, record.plan.net_wh - unmoved_wh if record.plan else own.load_wh)

    def _store(self, step: Step, before: "Flexibility", after: "Flexibility") -> None:
        from wattmesh_orchestrator.scheduling.plan import plan_of

        journal, day = self.planner.journal, step.day
        record, plan = journal.day(day), plan_of(after.own, after.schedule)
        earlier, notes = record.plan, record.plan_notes or NO_NOTES
        own_wh = earlier.net_wh + plan.pv_wh if earlier else plan.load_wh
        if earlier and earlier.moved_wh is not None:
            own_wh = own_wh - earlier.moved_wh
        risk = notes.risk if after.is_firm else round(max(0.0, after.own.weigh(after.schedule).risk))
        notes = msgspec.structs.replace(notes, carried=plan.carried, risk=risk)
        self.planner.add(day, plan, own_wh, (earlier or plan.meter).import_price, notes, fixes_marks=True)
        journal.add(day, records.FORECAST, Profile.of(records.REPLANNED, plan.meter))
        more_wh = plan.net_wh - before.meter.alone[0]
        cases = pack(bounded_wh(record.worth(step.stage, 0).cases_wh + more_wh))
        pool = record.valuation(step.stage).pool
        journal.add(day, records.WORTH, Valuation(step.stage, pool, cases, step.wave + 1))
        self.planner.advise(day, plan)
        self.planner.log.info("replanned", day=day, energy_wh=total(np.maximum(more_wh, 0)))

    def _delivered_share(self) -> float:
        """Of what it has agreed to buy for the last days. The added kWh keeps a few Wh from deciding it."""
        today = self.planner.calendar.charter.date_at(self.planner.journal.progress.gate)
        days = [today - timedelta(ago) for ago in range(_REMEMBERED_DAYS, 0, -1)]
        agreed_wh = sum(self._bought_wh(stage, days) for stage in AUCTION_STAGES)
        return min(1.0, (self._bought_wh(DELIVERY, days) + WH_PER_KWH) / (agreed_wh + WH_PER_KWH))

    def _bought_wh(self, stage: str, days: list[date]) -> int:
        return total(committed(self.planner.journal.history(stage, days))[:, BOOKING.energy_wh].clip(min=0))
