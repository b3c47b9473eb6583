"""The largest auction game in each kernel: 50 sub-games of 100 bidders, with all 90 rounds played."""

import sys
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.measures import Figure, best_of, timed
from wattmesh_fpga.check import largest_game
from wattmesh_orchestrator.auction.game import MAX_SUB_GAMES, Bid, Games, Lot
from wattmesh_orchestrator.auction.kernels import load_kernel

TARGETS = {"numpy": 3, "reference": 100}


def largest_games(count: int) -> Games:
    lot, bids, rounds = largest_game()
    games = Games.of([(Lot(*lot), [Bid(*bid) for bid in bids])] * count, rounds)
    if load_kernel("numba")(games).rounds != count * MAX_SUB_GAMES * rounds:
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
