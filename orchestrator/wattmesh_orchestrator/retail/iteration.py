"""One member's side of the price iteration. Whoever drives it adds up the members' contributions."""

import numpy as np

from wattmesh_orchestrator.retail.averaged_loop import AveragedLoop
from wattmesh_orchestrator.retail.paper_loop import PaperLoop
from wattmesh_orchestrator.retail.sums import SUMS, sum_rows
from wattmesh_orchestrator.scheduling.choices import Schedule
from wattmesh_orchestrator.scheduling.own_day import OwnDay
from wattmesh_orchestrator.scheduling.plan import Plan, plan_of
from wattmesh_protocol.network_limits import NetworkLimits
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.units import MAX_PRICE, Ints

_NO_LIMITS = NetworkLimits()


class Iteration:
    """Until `done`: send `contribution()`, and `advance` with the sum of all that answer, its own too."""

    def __init__(
        self,
        terms: RetailTerms,
        own: OwnDay,
        fee: Ints | int = 0,
        stake: int = 0,
        seed: int = 0,
        limits: NetworkLimits = _NO_LIMITS,
    ) -> None:
        """`stake` is the amount that the member will risk on its neighbours."""
        self.round, self.own, expected = 0, own, own.unplanned
        self._constant = np.zeros((sum_rows(terms), len(own.base_wh)), np.int64)
        self._constant[SUMS.generation] = expected.generation_wh
        self._constant[SUMS.members] = 1
        self._least = np.zeros(self._constant.shape)
        self._least[SUMS.members], self._least[SUMS.import_price :] = 1, -np.inf
        self._end_user = False
        self._loop: AveragedLoop | PaperLoop
        if terms.loop == "paper":
            self._constant[SUMS.import_price] = expected.import_price
            self._constant[SUMS.export_price] = expected.export_price
            self._end_user = not self._constant[SUMS.generation].any()
            self._loop = PaperLoop(terms, own, prosumer=not self._end_user)
        else:
            self._loop = AveragedLoop(terms, own, fee, stake, seed, limits)

    def contribution(self) -> Ints:
        table, net_wh = self._constant.copy(), self._loop.candidate.net_wh
        np.maximum(net_wh, 0, out=table[SUMS.demand])
        np.subtract(table[SUMS.demand], net_wh, out=table[SUMS.surplus])
        if self._end_user:
            table[SUMS.end_user_demand] = table[SUMS.demand]
        return table

    def advance(self, totals: Ints) -> None:
        """Any totals give a feasible plan. Those of the wrong shape count as hearing from nobody."""
        if self.done:
            return
        given = self.contribution()
        sums = np.maximum(totals if totals.shape == given.shape else given, self._least, order="C")
        self.round += 1
        self._loop.advance(sums, given, self.round)

    @property
    def done(self) -> bool:
        return self._loop.done

    @property
    def prices(self) -> Ints:
        """What a buyer is expected to pay. It moves no money."""
        prices: Ints = np.rint(np.clip(self._loop.prices, -MAX_PRICE, MAX_PRICE)).astype(np.int64)
        return prices

    @property
    def risk(self) -> int:
        """The part of its stake that the member has put up."""
        return round(max(0.0, self._loop.candidate.risk))

    @property
    def moves_overnight(self) -> bool:
        """Whether the plan may leave the cars and tasks in another state than the own plan would."""
        return bool(self.schedule.tasks.shape[1] > len(self.own.base_wh))

    @property
    def schedule(self) -> Schedule:
        return self._loop.candidate.schedule

    @property
    def plan(self) -> Plan:
        """Feasible after any round, so a member that runs out of time can stop where it is."""
        schedule = self.schedule
        if self.moves_overnight:
            today = self.own.replanned(schedule)
            return plan_of(today, today.schedule)
        return self._loop.plans.of(schedule)

    @property
    def own_plan(self) -> Plan:
        return self._loop.plans.of(self.own.schedule)
