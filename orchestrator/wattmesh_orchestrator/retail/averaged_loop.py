"""The default loop: from its own plan, each member moves a shrinking step towards its best response.

A task that cannot be split jumps instead, with the step as its chance, so every round's schedule is a real
one. No step is taken that could cost the member more than its stake if no neighbour traded after all.
All see the same totals, so all can tell when those are steady, and end in the same round.
"""

from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.retail.congestion import Congestion
from wattmesh_orchestrator.retail.payment import Curve, costs_around, expected_gain
from wattmesh_orchestrator.retail.prices import retail_price, surplus_price
from wattmesh_orchestrator.retail.sums import SUMS
from wattmesh_orchestrator.scheduling.choices import MOST_IN, MOST_OUT, POWER, Schedule
from wattmesh_orchestrator.scheduling.own_day import Candidate, OwnDay
from wattmesh_orchestrator.scheduling.plan import Plans
from wattmesh_orchestrator.scheduling.response import flexible_wh, respond
from wattmesh_orchestrator.scheduling.scenarios import scenarios
from wattmesh_protocol.network_limits import NetworkLimits
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import Floats, Ints

_TRIES = 4
_LAST_ROUNDS = 4
_FIRST_TAPER = 7
"""It takes so many rounds to spread the members' load over the day."""
_STEADY = np.array([0.005, 0.05])
"""How far the energy that could be traded may still swing, and how far the street's peak."""
_STEADY_STEPS = 100
"""Of all members together. A few steps may change nothing by chance."""
_LEAST_TRUST = 1e-4


class _Kept(NamedTuple):
    members: float
    overload: float
    candidate: Candidate


class AveragedLoop:
    def __init__(
        self, terms: RetailTerms, own: OwnDay, fee: Ints | int, stake: int, seed: int, limits: NetworkLimits
    ) -> None:
        self._terms, self._own, self._fee, self._trust = terms, own, fee, 1.0
        day, meter = own.home.outlook.horizon.today, own.unplanned
        connection_wh = terms.connection_w * day.slot_s / HOUR_S or np.inf
        self._congestion, self._is_bound = Congestion(connection_wh, limits.energy_wh(day)), False
        self._tariffs = np.array([meter.import_price, meter.export_price], np.float64)
        self._usual_price = max(1.0, float(np.median(np.abs(meter.import_price))))
        self._stake = stake + own.rounding
        self._totals = np.zeros((SUMS.end_user_demand, day.slots))
        self._kept: _Kept | None = None
        self._matched_and_peak_wh: list[tuple[float, float]] = []
        self._have_settled = np.zeros(len(_STEADY), bool)
        # From then on a member only withdraws, so that the others can see what it leaves them.
        self._moves_until = terms.rounds - min(_LAST_ROUNDS, terms.rounds // 4)
        self.candidate, self.done, self.plans = own.baseline, False, Plans(own)
        if own.home.flexible:
            self._prepare(seed)
        if terms.connection_w:
            self._bind()

    @property
    def prices(self) -> Floats:
        """What a buyer would pay on average."""
        import_price, totals = self._tariffs[0], self._totals
        return retail_price(totals[SUMS.surplus], totals[SUMS.demand], self._pool_prices()[0], import_price)

    def advance(self, totals: Floats, given: Ints, round_: int) -> None:
        """Takes the totals of the schedules as they stand, and this member's part. Rounds count from 1."""
        # An operator's limit costs nobody its stake until it is passed. Then all begin at their own plans.
        if not self._is_bound and self._congestion.has_operators_limit and self._congestion.overload(totals):
            self._bind()
            if round_ > 1:
                self.done = round_ >= self._terms.rounds
                return
        overload = self._note_congestion(totals) if self._is_bound else 0.0
        if not self._is_bound and self._is_steady(totals) and round_ >= _FIRST_TAPER:
            self._moves_until = min(self._moves_until, round_ + round_ // 2)
        moving = self._moves_until
        # If the first step, which is a whole one, or a round of withdrawing changed nothing, none will.
        at_rest = (round_ == 2 or round_ > moving) and not overload and np.array_equal(totals, self._totals)
        self._totals, self.done = totals, at_rest or round_ >= min(self._terms.rounds, moving + _LAST_ROUNDS)
        if not self._own.home.flexible:
            return
        others = np.maximum(totals - given, 0)
        if not self.done and round_ < moving:
            # The last third of the steps taper off, so that the plan does not end on a swing.
            taper = min(1.0, 3 * (moving - round_) / moving if round_ > 1 else 1.0)
            self._move(others, 2 / (round_ + 1) * taper, self._dice[round_])
        elif self._kept:
            self.candidate = self._kept.candidate
        elif not self._pays(others):
            self.candidate = self._own.baseline

    def _is_steady(self, totals: Floats) -> bool:
        """Whether the energy that the members could trade has stopped changing, and their peak too."""
        demand_wh, rounds = totals[SUMS.demand], max(2, int(_STEADY_STEPS / totals[SUMS.members, 0]))
        matched_wh = np.minimum(demand_wh, totals[SUMS.surplus])
        self._matched_and_peak_wh.append((matched_wh.sum(), (demand_wh - matched_wh).max()))
        if len(last_wh := np.array(self._matched_and_peak_wh[-1 - rounds :])) > rounds:
            self._have_settled |= np.ptp(last_wh, axis=0) <= _STEADY * last_wh.max(axis=0)
        return bool(self._have_settled.all())

    def _prepare(self, seed: int) -> None:
        terms, own, tariffs, day = self._terms, self._own, self._tariffs, self._own.home.outlook.horizon.today
        errors, probabilities = scenarios(terms.scenarios, day.slots, day.slot_s)
        paid, earned = self._pool_prices()
        self._curve = Curve(
            tariffs,
            np.array([tariffs[0] - paid, earned - tariffs[1]]),
            np.maximum(errors * terms.uncertainty_per_mille / 1000, -1),
            probabilities,
            self._usual_price * terms.flattening_per_mille / 1000,
            self._congestion.prices,
            span=float(np.ptp(tariffs)) or self._usual_price,
            aim_wh=np.full((2, day.slots), np.inf),
            scale_wh=self._congestion.scale_wh,
        )
        choices = own.choices
        stores_wh = choices.store_slots[:, [MOST_IN, MOST_OUT]].sum(axis=(0, 1))
        reach_wh = choices.task_most.sum(axis=0) + stores_wh
        reach_wh += 1 + choices.runs[:, POWER].sum() * choices.slot_minutes / 60
        self._home = np.array([own.base_wh, own.load_wh, reach_wh, *own.room_wh])
        self._dice = np.random.default_rng(seed % 2**64).random((terms.rounds, len(choices.runs)))

    def _pool_prices(self) -> tuple[Floats, Floats]:
        """For a buyer and for a seller, if the others have this member's tariffs. Theirs are private."""
        import_price, export_price = self._tariffs
        price = surplus_price(self._terms, import_price - self._fee, export_price)
        if self._terms.is_posted and isinstance(self._terms.price, int):
            price = np.full_like(price, self._terms.price)
        trades = self._terms.zero_cost | ((import_price - self._fee >= price) & (price >= export_price))
        # A reward must not make buying cheaper than selling, or batteries would pass energy back and forth.
        paid = np.maximum(price + self._fee, np.minimum(price, export_price))
        return np.where(trades, paid, import_price), np.where(trades, np.minimum(price, paid), export_price)

    def _move(self, others: Floats, step: float, dice: Floats) -> None:
        """A step that risks too much is tried again, with less trust in the pool."""
        own, too_risky = self._own, None
        self._home[1] = flexible_wh(own.choices, self.candidate.schedule)[: len(own.base_wh)]
        for _ in range(_TRIES):
            schedule = self.candidate.schedule.copy()
            costs = costs_around(self._curve, others, self._home, self._trust)
            if self._is_bound and self._congestion.has_operators_limit:
                costs = self._congestion.with_next_morning(costs, own, self._curve.span)
            respond(own.choices, schedule, costs, step, dice)
            if (moved := own.weigh(schedule)).risk <= self._stake:
                self.candidate = self._up_to_stake(moved, too_risky) if too_risky else moved
                self._trust = min(1.0, 1.5 * self._trust)
                return
            too_risky = moved if moved.risk < np.inf else None
            self._trust = 1.0 if self._is_bound else max(_LEAST_TRUST, self._trust / 4)

    def _up_to_stake(self, safe: Candidate, too_risky: Candidate) -> Candidate:
        """The blend of the two that uses up the stake. Tasks that cannot be split stay with the safe one."""
        # A risk below zero comes of rounding, and is no money to stake.
        share = (self._stake - self._own.rounding - max(0.0, safe.risk)) / (too_risky.risk - safe.risk)
        if share <= 0:
            return safe
        (tasks, starts, stored), goal = safe.schedule, too_risky.schedule
        blend = Schedule(
            tasks + share * (goal.tasks - tasks), starts, stored + share * (goal.stored - stored)
        )
        return blended if (blended := self._own.weigh(blend)).risk <= self._stake else safe

    def _pays(self, others: Floats) -> bool:
        """To the Wh, by the forecasts. A battery may undo a move, so it must then beat the own plan."""
        if self.candidate is self._own.baseline:
            return True
        moved, own = (self.plans.of(each.schedule).meter for each in (self.candidate, self._own.baseline))
        curve = self._curve._replace(errors=self._curve.errors * 0)
        gain, own_gain = (
            expected_gain(curve, others, meter.alone[0].astype(np.float64)) for meter in (moved, own)
        )
        return moved.bill_alone() - own.bill_beside(moved) <= gain - (own_gain if own.battery.model else 0)

    def _note_congestion(self, totals: Floats) -> float:
        """Raises the price of overloaded slots, and keeps the latest schedule of the least overload."""
        self._congestion.learn(totals)
        overload, members = self._congestion.overload(totals), float(totals[SUMS.members, 0])
        if self._kept is None or members != self._kept.members or overload <= self._kept.overload:
            self._kept = _Kept(members, overload, self.candidate)
        return overload

    def _bind(self) -> None:
        """From here on the community's limit comes before any member's bill."""
        self._is_bound, self._stake, self._trust = True, float(np.finfo(float).max), 1.0
        self._moves_until = self._terms.rounds
        if self._own.home.flexible:
            self._curve = self._curve._replace(aim_wh=self._congestion.aim_wh)
            if self._congestion.has_operators_limit:
                self._own = self._own.overnight()
                self.candidate = self._own.baseline
