"""The largest game in each kernel, as ratios of CPU time taken in one run."""

import sys
import time

import numpy as np

from wattmesh_orchestrator.auction.game import Bid, Games, Kernel, Lot
from wattmesh_orchestrator.auction.kernels import load_kernel

SUB_GAMES, BIDDERS, ROUNDS = 50, 100, 90
TARGETS = {"reference": 100, "numpy": 3}


def largest_game() -> Games:
    """Every limit is below every ask but the last, so all bidders play all rounds of all sub-games."""
    random = np.random.default_rng(0)
    lot = Lot(energy_wh=50_000, floor=80_000, ask=400_000, concession=1_000, sub_games=SUB_GAMES)
    bids = [
        Bid(60_000, int(random.integers(200_000, 300_000)), 80_000, int(random.integers(1, 200)))
        for _ in range(BIDDERS)
    ]
    return Games.of([(lot, bids)], ROUNDS)


def best_seconds(kernel: Kernel, games: Games) -> float:
    times: list[float] = []
    while len(times) < 5 or sum(times) < 0.5:
        began = time.process_time()
        kernel(games)
        times.append(time.process_time() - began)
    return min(times)


def main() -> int:
    games = largest_game()
    kernels = {name: load_kernel(name) for name in ("numba", *TARGETS)}
    expected = kernels["reference"](games)
    for name, kernel in kernels.items():
        played = kernel(games)
        if played.rounds != SUB_GAMES * ROUNDS or not np.array_equal(played.awards, expected.awards):
            sys.exit(f"{name} did not play the whole game as the reference does")

    seconds = {name: best_seconds(kernel, games) for name, kernel in kernels.items()}
    print(f"The largest game: {SUB_GAMES} sub-games x {BIDDERS} bidders x {ROUNDS} rounds, all played")
    print(f"  {'numba':<10}{seconds['numba'] * 1e3:9.3f} ms")
    missed = False
    for name, target in TARGETS.items():
        ratio = seconds[name] / seconds["numba"]
        missed |= ratio < target
        print(
            f"  {name:<10}{seconds[name] * 1e3:9.3f} ms   numba is {ratio:,.0f}x as fast (target {target}x)"
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
