"""Largest games beside ASSUME's pay-as-clear. The rules differ: it sorts one book, we play 4,500 rounds."""

from collections.abc import Iterator
from functools import partial

from benchmarks.auction_kernels import largest_games
from benchmarks.measures import Figure, best_of, rival, timed
from wattmesh_orchestrator.auction.kernels import load_kernel
from wattmesh_protocol.charter import MAX_BIDDERS

TARGETS = {100: None, 1_000: 10, 10_000: 50}


def figures() -> Iterator[Figure]:
    for bids, target in TARGETS.items():
        theirs, ours = best_of(
            rival("assume_clearing", bids), partial(_best_seconds, bids), turns=3, seconds=0
        )
        remark = f"{ours * 1e3:.3g} ms beside {theirs * 1e3:.4g} ms, under other rules"
        yield Figure(f"{bids:,} bids beside as many orders", theirs / ours, "x", least=target, remark=remark)


def _best_seconds(bids: int) -> float:
    """The best of half a second's runs, as ASSUME's script takes it."""
    play = partial(load_kernel("numba"), largest_games(bids // MAX_BIDDERS))
    return best_of(timed(play), turns=3, seconds=0.5)[0]
