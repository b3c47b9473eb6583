"""The paper's inner-outer loop (section IV): plain best responses to the retail price. They herd."""

from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.retail.prices import retail_price, surplus_price
from wattmesh_orchestrator.retail.sums import SUMS
from wattmesh_orchestrator.scheduling.choices import Costs
from wattmesh_orchestrator.scheduling.own_day import Candidate, OwnDay
from wattmesh_orchestrator.scheduling.plan import Plans
from wattmesh_orchestrator.scheduling.response import best_response, respond
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.units import Floats, Ints

_MAX_INNER_ROUNDS = 6


class _State(NamedTuple):
    prices: Floats
    end_users_pay: float
    prosumers_pay: float
    candidate: Candidate


class PaperLoop:
    """End-users respond until the price repeats, and then prosumers do, until it repeats for them."""

    def __init__(self, terms: RetailTerms, own: OwnDay, prosumer: bool) -> None:
        self._terms, self._own, self._prosumer = terms, own, prosumer
        self._inner: list[_State] = []
        self._outer: list[_State] = []
        self.prices = np.full(len(own.base_wh), float(terms.margin))
        self.candidate = self._response()
        self.done, self.plans = False, Plans(own)

    def advance(self, totals: Floats, _given: Ints, round_: int) -> None:
        state, last = self._state(totals), round_ >= self._terms.rounds
        cycle = _cycle(self._inner, state, last or len(self._inner) >= _MAX_INNER_ROUNDS)
        prosumers_turn = bool(cycle)
        if cycle:
            self._inner.clear()
            state = min(cycle, key=lambda each: each.end_users_pay)
            if cycle := _cycle(self._outer, state, last):
                state = min(cycle, key=lambda each: each.prosumers_pay)
                self.done = True
        self.prices, self.candidate = state.prices, state.candidate
        if not self.done and self._prosumer == prosumers_turn:
            self.candidate = self._response()

    def _response(self) -> Candidate:
        """Where the home's connection binds, its appliances take their turns."""
        own, choices = self._own, self._own.choices
        if not own.home.flexible:
            return own.baseline
        if (candidate := own.weigh(best_response(choices, self.prices))).risk == np.inf:
            schedule, costs = own.schedule.copy(), Costs(own.room_wh.T.copy(), self.prices[:, None].copy())
            respond(choices, schedule, costs, 1.0, np.zeros(len(choices.runs)))
            candidate = own.weigh(schedule)
        return candidate if candidate.risk < np.inf else own.baseline

    def _state(self, totals: Floats) -> _State:
        import_price, export_price = totals[[SUMS.import_price, SUMS.export_price]] / totals[SUMS.members]
        spare_price = surplus_price(self._terms, import_price, export_price)
        prices = retail_price(totals[SUMS.surplus], totals[SUMS.demand], spare_price, import_price)
        net_wh = totals[SUMS.demand] - totals[SUMS.surplus]
        bill = float((net_wh * np.where(net_wh > 0, import_price, export_price)).sum())
        end_users_pay = float((prices * totals[SUMS.end_user_demand]).sum())
        return _State(prices, end_users_pay, bill - end_users_pay, self.candidate)


def _cycle(history: list[_State], state: _State, give_up: bool) -> list[_State]:
    """Adds the state. If its price has been seen, gives the states since then; on giving up, all of them."""
    seen = [index for index, earlier in enumerate(history) if np.array_equal(earlier.prices, state.prices)]
    history.append(state)
    return history[seen[0] + 1 :] if seen else history[:] if give_up else []
