"""The auction games that are timed. Each case is a list of kernel calls."""

import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks.communities import founded, quarter_hours, unsigned_run
from wattmesh._audit.findings import Verdict
from wattmesh._audit.ledgers import open_ledgers
from wattmesh._demo.street import TERMS
from wattmesh_deploy.community.templates import Terms
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_fpga.check import largest_game
from wattmesh_node.deals.outcomes import decide
from wattmesh_orchestrator.auction.game import MAX_SUB_GAMES, Bid, Games, Lot, Played, caution_shifts
from wattmesh_orchestrator.auction.kernels import load_kernel
from wattmesh_orchestrator.auction.rule import AuctionRule
from wattmesh_protocol.markets import DAY_AHEAD

MEMBERS, EVERY = 100, 10
BESIDE_THE_POOL = "games of a real run"


@cache
def cases() -> dict[str, list[Games]]:
    lot, bids, rounds = largest_game()
    largest = Lot(*lot), [Bid(*bid) for bid in bids]
    return {
        BESIDE_THE_POOL: _from_a_run(TERMS),
        # Beside the pool both sides open at its price, so most games end in their first round.
        "the same, with no pool": _from_a_run(replace(TERMS, markets=("auction",))),
        "the largest game": [_played_in_full(*largest, rounds)],
        "the same, with no round to skip": [_played_in_full(*_without_leaps(*largest, rounds), rounds)],
    }


def _without_leaps(lot: Lot, bids: list[Bid], rounds: int) -> tuple[Lot, list[Bid]]:
    """The kernel leaps only while the ask falls. Here it opens at a floor that one bid meets in round R."""
    sensitivity = 256
    rise = int((np.arange(1, rounds + 1) * sensitivity >> caution_shifts(rounds)).sum())
    winner = bids[0]._replace(limit=lot.ask, opening=lot.ask - rise, sensitivity=sensitivity)
    return lot._replace(floor=lot.ask), [winner, *bids[1:]]


def _played_in_full(lot: Lot, bids: list[Bid], rounds: int) -> Games:
    games = Games.of([(lot, bids)], rounds)
    played = load_kernel("reference")(games)
    if (played.rounds, len(played.awards)) != (MAX_SUB_GAMES * rounds, MAX_SUB_GAMES):
        sys.exit("Not every sub-game was sold in its last round.")
    return games


def _from_a_run(terms: Terms) -> list[Games]:
    """Every tenth auction of a simulated day, as its convener played it."""
    calls: list[Games] = []

    def recorded(games: Games) -> Played:
        calls.append(games)
        return load_kernel("numba")(games)

    with founded(quarter_hours(), MEMBERS, terms) as folder, ExitStack() as stack:
        run = stack.enter_context(unsigned_run(folder, 1))
        simulate(run)
        ledgers = open_ledgers(run.folder, stack, Verdict()) or sys.exit("A ledger is damaged.")
        rule = AuctionRule(recorded, run.charter.auction.rounds)
        for name, day in ledgers.records(run.period.first, Verdict()).items():
            for deal, record in day.deals.items():
                if (deal.step.stage, deal.convener) == (DAY_AHEAD, name):
                    decide(record.call, record.offers.values(), rule, run.charter.seed)
    return calls[::EVERY]
