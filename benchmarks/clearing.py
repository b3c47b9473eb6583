"""Largest games beside ASSUME's pay-as-clear. The rules differ: it sorts one book, we play 4,500 rounds."""

from collections.abc import Iterator
from functools import partial

from benchmarks.auction_kernels import BIDDERS, largest_games
from benchmarks.measures import Figure, best_of, rival, timed
from wattmesh_orchestrator.auction.kernels import load_kernel

TARGETS = {100: None, 1_000: 10, 10_000: 50}


def figures() -> Iterator[Figure]:
    for bids, target in TARGETS.items():
        play = timed(partial(load_kernel("numba"), largest_games(bids // BIDDERS)))
        ours, theirs = best_of(
            lambda play=play: best_of(play, seconds=0.5)[0],
            rival("assume_clearing", bids),
            turns=2,
            seconds=0,
        )
        remark = f"{ours * 1e3:.3g} ms beside {theirs * 1e3:.4g} ms, under other rules"
        yield Figure(f"{bids:,} bids beside as many orders", theirs / ours, "x", least=target, remark=remark)
