"""Works out what energy is worth to a member in a stage ahead of the day, and puts that on record."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from wattmesh_node.books.home_model import HomeModel
from wattmesh_node.ledger import records
from wattmesh_node.ledger.profiles import Valuation
from wattmesh_orchestrator.accounts.forecasters import FromFile, FromPast
from wattmesh_orchestrator.accounts.forecasting import equally_likely, likely_errors
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.worth import PoolProspect, Worth
from wattmesh_orchestrator.retail.prospects import MEMORY_DAYS, PooledDay, pool_prospect
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.markets import AUCTION_STAGES, POOL
from wattmesh_protocol.messages import Step
from wattmesh_protocol.units import Ints, bounded_wh

CASES = 10


@dataclass(frozen=True)
class Valuer:
    home: HomeModel

    def worth(self, step: Step) -> Worth:
        """It is stored, so that all waves use the same one, and a story can tell of it."""
        journal, expected = self.home.journal, self.home.expect(step)
        record, charter = journal.day(step.day), journal.charter_on(step.day)
        if not any(valuation.stage == step.stage for valuation in record.valuations):
            has_pool = "retail" in charter.markets and not charter.roster[journal.owner].buyer
            pool = self._pool(step, charter, expected) if has_pool else None
            cases_wh = self._cases_wh(step, charter, expected) if step.stage in AUCTION_STAGES else None
            if pool or cases_wh is not None:
                journal.add(step.day, records.WORTH, Valuation.of(step.stage, pool, cases_wh))
        return record.worth(step.stage, charter.fees(step.day), step.wave)

    def _pool(self, step: Step, charter: Charter, expected: MeteredDay) -> PoolProspect:
        journal = self.home.journal
        today = charter.date_at(journal.progress.gate)
        days = [today - timedelta(ago) for ago in range(MEMORY_DAYS, 0, -1)]
        lately = PooledDay.each_in(charter, journal.history(POOL, days))
        limit = expected.import_price - charter.fees(step.day)
        return pool_prospect(charter.retail, charter.day(step.day), limit, expected.export_price, lately)

    def _cases_wh(self, step: Step, charter: Charter, expected: MeteredDay) -> Ints | None:
        """None where the forecast is believed as it is.

        For a metered contract, a forecast from habit gives way to the median. That is as often too high as
        too low, so a member cannot do much better by a false one.
        """
        home, day, is_firm = self.home, charter.day(step.day), charter.auction.firm
        forecaster, plan = home.site_meter.site.forecaster, home.journal.day(step.day).plan
        if isinstance(forecaster, FromFile) or not (is_firm or isinstance(forecaster, FromPast)):
            return None
        past = home.site_meter.past(day, home.calendar.timetable.gate(Step(step.stage, step.day, 1)))
        load_wh, generation_wh = expected.load_wh, expected.generation_wh
        if plan:
            load_wh, generation_wh = load_wh - plan.load_wh, np.maximum(generation_wh - plan.generation_wh, 0)
        more_wh = equally_likely(*likely_errors(past, day, load_wh, generation_wh), CASES if is_firm else 1)
        cases, household = map(expected.with_plan, more_wh), home.household_on(step.day)
        if household and household.curtails:
            cases = map(MeteredDay.curtailed, cases)
        return bounded_wh(np.array([case.alone[0] for case in cases]))
