"""A household's best response in numba and in cvxpy, and the iteration's growth, as ratios of CPU time."""

import sys
import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from wattmesh._studies.retail import iteration_seconds
from wattmesh._studies.retail_homes import DAY, april_tariffs, paper_households
from wattmesh_orchestrator.scheduling.choices import lay_out
from wattmesh_orchestrator.scheduling.programme import COST_SCALE, SOLVER_OPTIONS, Programme
from wattmesh_orchestrator.scheduling.response import best_response, flexible_wh
from wattmesh_orchestrator.scheduling.windows import Floats

LEAST_SPEED_UP = 100
MOST_GROWTH = 15
"""For ten times the players. Linear is 10, and the paper's is 27."""


def seconds_each(respond: Callable[[Floats], object], price_rows: Floats) -> float:
    times: list[float] = []
    while len(times) < 3 or sum(times) < 0.5:
        began = time.process_time()
        for prices in price_rows:
            respond(prices)
        times.append(time.process_time() - began)
    return min(times) / len(price_rows)


def main() -> int:
    meter = april_tariffs()
    home = lay_out(paper_households(2, 0)[0], DAY, meter.net_wh)
    price_rows = meter.import_price * np.random.default_rng(0).uniform(0.5, 1.5, (20, DAY.slots))
    # cvxpy is given its easiest form: compiled once, and with no binaries, which these prices do not need.
    programme, price = Programme([home], whole=False), cp.Parameter(DAY.slots)
    problem = cp.Problem(cp.Minimize(COST_SCALE * (programme.flexible[0] @ price)), programme.constraints)

    def solve(prices: Floats) -> float:
        price.value = prices
        return float(problem.solve(**SOLVER_OPTIONS)) / COST_SCALE

    for prices in price_rows:
        if not np.isclose(flexible_wh(home.choices, best_response(home, prices)) @ prices, solve(prices)):
            sys.exit("numba and cvxpy found different costs")
    ours, theirs = seconds_each(lambda p: best_response(home, p), price_rows), seconds_each(solve, price_rows)
    print("One of the retail paper's households: 13 flexible tasks and a vehicle, in 24 slots")
    print(f"  numba {ours * 1e3:9.3f} ms")
    print(
        f"  cvxpy {theirs * 1e3:9.3f} ms   numba is {theirs / ours:,.0f}x as fast (target {LEAST_SPEED_UP}x)"
    )

    seconds = {players: min(iteration_seconds(players, 0) for _ in range(3)) for players in (100, 500, 1000)}
    print("The whole iteration, all members together")
    for players, taken in seconds.items():
        print(f"  {players:>5} players {taken:6.2f} s")
    growth = seconds[1000] / seconds[100]
    print(f"  ten times the players take {growth:.1f}x as long (target at most {MOST_GROWTH}x)")
    return int(theirs / ours < LEAST_SPEED_UP or growth > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
