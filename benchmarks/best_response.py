"""The retail paper's households: one's best response for a week beside cvxpy's, and the price iteration."""

import sys
from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks.measures import Figure, best_of, timed
from wattmesh._studies.retail import iteration_seconds
from wattmesh._studies.retail_day import april_outlook
from wattmesh._studies.retail_homes import paper_households
from wattmesh_orchestrator.scheduling import choices as rows
from wattmesh_orchestrator.scheduling.horizon import WEEK
from wattmesh_orchestrator.scheduling.layout import Home, lay_out
from wattmesh_orchestrator.scheduling.own_day import OwnDay
from wattmesh_orchestrator.scheduling.response import best_response, flexible_wh
from wattmesh_protocol.units import Floats

MIN_SPEED_UP = 100
MAX_GROWTH = 15
"""For ten times the players. Linear is 10, and the paper's is 27."""


def as_problem(home: Home, price: cp.Parameter) -> cp.Problem:
    """cvxpy's easiest form, in kWh: compiled once, sparse, and with no binaries, which these prices allow."""
    choices, horizon = home.choices, home.outlook.horizon
    (slots,), (specs,), (task, slot) = (
        choices.store_slots / 1000,
        choices.store_specs,
        choices.task_most.nonzero(),
    )

    def summing(groups: object, count: int) -> sparse.csr_array:
        return sparse.csr_array(np.eye(count)[:, groups])

    runs, options = zip(
        *(
            (run, horizon.energy_wh(power_w, start, start + minutes) / 1000)
            for run, (power_w, minutes, first, last) in enumerate(choices.runs.tolist())
            for start in range(first, last + 1)
            if start in (first, last) or 0 in (start % 60, (start + minutes) % 60)
        ),
        strict=True,
    )
    drawn = cp.Variable(len(task), bounds=[0, choices.task_most[task, slot] / 1000])
    taken, level = (
        cp.Variable(len(runs), nonneg=True),
        cp.Variable(horizon.slots, bounds=[*slots[rows.LOW : rows.WORTH]]),
    )
    into, out = (cp.Variable(horizon.slots, bounds=[0, slots[row]]) for row in (rows.MOST_IN, rows.MOST_OUT))
    gain = choices.store_slots[0, rows.GAIN]
    change = cp.multiply(into, gain) - out / specs[rows.YIELD] - slots[rows.DRAIN]
    rules = [
        summing(task, len(choices.task_need)) @ drawn == choices.task_need / 1000,
        summing(list(runs), len(choices.runs)) @ taken == 1,
        level == cp.hstack([specs[[rows.START]] / 1000, level[:-1]]) + change,
    ]
    load = summing(slot, horizon.slots) @ drawn + sparse.csr_array(np.array(options).T) @ taken + into - out
    return cp.Problem(cp.Minimize(load @ price), rules)


def figures() -> Iterator[Figure]:
    household, outlook = paper_households(2, 0)[0], april_outlook(WEEK)
    home, price = lay_out(household, outlook), cp.Parameter(outlook.horizon.slots)
    home.choices.store_slots[:, rows.WORTH] = 0
    price_rows = outlook.import_price * np.random.default_rng(0).uniform(0.5, 1.5, (20, price.size))
    problem = as_problem(home, price)

    def solve(prices: Floats) -> float:
        price.value = prices / 1e6
        return float(problem.solve(solver="HIGHS", threads=1)) * 1e9

    for prices in price_rows:
        if not np.isclose(
            flexible_wh(home.choices, best_response(home.choices, prices)) @ prices, solve(prices)
        ):
            sys.exit("numba and cvxpy found different costs")
    ours, theirs, own = best_of(
        timed(lambda: [best_response(home.choices, prices) for prices in price_rows]),
        timed(lambda: [solve(prices) for prices in price_rows]),
        timed(lambda: OwnDay(lay_out(household, outlook))),
    )
    remark = f"{ours * 1e3 / len(price_rows):.2g} ms beside {theirs * 1e3 / len(price_rows):.2g} ms"
    yield Figure("a best response beside cvxpy", theirs / ours, "x", least=MIN_SPEED_UP, remark=remark)
    yield Figure("its own plan at two tariffs, by HiGHS, once a day", own * 1000, "ms")

    sizes = (100, 500, 1000)
    seconds = best_of(*(partial(iteration_seconds, players, 0) for players in sizes), turns=3)
    for players, taken in zip(sizes, seconds, strict=True):
        yield Figure(f"the iteration for {players:,} players", taken, "s")
    yield Figure("ten times the players", seconds[-1] / seconds[0], "x", most=MAX_GROWTH)
