"""The largest auction game in each kernel: 50 sub-games of 100 bidders, with all 90 rounds played."""

import sys
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.measures import Figure, best_of, timed
from wattmesh_orchestrator.auction.game import Bid, Games, Lot
from wattmesh_orchestrator.auction.kernels import load_kernel

SUB_GAMES, BIDDERS, ROUNDS = 50, 100, 90
TARGETS = {"numpy": 3, "reference": 100}


def largest_games(count: int) -> Games:
    """Every limit is below every ask but the last, so all bidders play all rounds of all sub-games."""
    random = np.random.default_rng(0)
    lot = Lot(energy_wh=50_000, floor=80_000, ask=400_000, concession=1_000, sub_games=SUB_GAMES)

    def bid() -> Bid:
        return Bid(60_000, int(random.integers(200_000, 300_000)), 80_000, int(random.integers(1, 200)))

    games = Games.of([(lot, [bid() for _ in range(BIDDERS)]) for _ in range(count)], ROUNDS)
    if load_kernel("numba")(games).rounds != count * SUB_GAMES * ROUNDS:
        sys.exit("Not all rounds were played.")
    return games


def figures() -> Iterator[Figure]:
    games, kernels = largest_games(1), {name: load_kernel(name) for name in ("numba", *TARGETS)}
    for name, kernel in kernels.items():
        if not np.array_equal(kernel(games).awards, kernels["reference"](games).awards):
            sys.exit(f"{name} did not play as the reference does.")
    ours, *others = best_of(*(timed(partial(kernel, games)) for kernel in kernels.values()))
    yield Figure("numba", ours * 1e3, "ms")
    for (name, target), seconds in zip(TARGETS.items(), others, strict=True):
        yield Figure(f"beside {name}", seconds / ours, "x", least=target, remark=f"{seconds * 1e3:.3g} ms")
