"""One auction game: a lot, its bids and their awards. docs/markets.md gives the rules."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from wattmesh_protocol.units import MAX_PRICE, Ints

MAX_SUB_GAMES = 50
MAX_PRESSURE = MAX_PRICE
"""Waited rounds times sensitivity stops here, which keeps the whole game within 32 bits."""

HALVING_ROUNDS = 8
_MAX_SHIFT = 30


class Lot(NamedTuple):
    energy_wh: int
    floor: int
    ask: int
    concession: int
    """How far the ask falls in a round."""
    sub_games: int


class Bid(NamedTuple):
    energy_wh: int
    limit: int
    opening: int
    sensitivity: int


class Award(NamedTuple):
    bidder: int
    energy_wh: int
    price: int


LOT, BID, AWARD = Lot(*range(5)), Bid(*range(4)), Award(*range(3))


@dataclass(frozen=True, slots=True)
class Games:
    """Many games in one call. Game g has the bids from `starts[g]` to `starts[g + 1]`, in tie order."""

    lots: Ints
    bids: Ints
    starts: Ints
    rounds: int

    @classmethod
    def of(cls, games: Sequence[tuple[Lot, Sequence[Bid]]], rounds: int) -> "Games":
        lots = np.array([lot for lot, _ in games], np.int64).reshape(-1, len(LOT))
        bids = np.array([bid for _, bids in games for bid in bids], np.int64).reshape(-1, len(BID))
        return cls(lots, bids, np.cumsum([0, *(len(bids) for _, bids in games)], dtype=np.int64), rounds)


class Played(NamedTuple):
    awards: Ints
    """Rows of `Award` in the order won, where `bidder` is a row of `Games.bids`."""
    rounds: int
    """Rounds played, over all sub-games."""


Kernel: TypeAlias = Callable[[Games], Played]


@lru_cache(maxsize=8)
def caution_shifts(rounds: int) -> Ints:
    """The table for F in Eq. 4 of Siozios and Siskos: F(r) is 2 to the power of entry r - 1.

    F halves every eight rounds and is 1 in the last eight. Powers of two make the division a shift.
    """
    shifts = np.minimum(np.arange(rounds - 1, -1, -1, dtype=np.int64) // HALVING_ROUNDS, _MAX_SHIFT)
    shifts.flags.writeable = False
    return shifts


def one_by_one(games: Games, play: Callable[[Lot, Ints, int], tuple[list[Award], int]]) -> Played:
    """Makes a kernel of a function that plays a single game."""
    awards: list[Award] = []
    rounds_played = 0
    starts = games.starts.tolist()
    for lot, start, end in zip(games.lots.tolist(), starts, starts[1:], strict=False):
        won, rounds = play(Lot(*lot), games.bids[start:end], games.rounds)
        awards += [award._replace(bidder=start + award.bidder) for award in won]
        rounds_played += rounds
    return Played(np.array(awards, np.int64).reshape(-1, len(AWARD)), rounds_played)


def pieces_wh(lot: Lot) -> list[int]:
    """The lot in equal pieces, one per sub-game, with the odd watt-hours in the first ones."""
    size, odd = divmod(lot.energy_wh, lot.sub_games)
    return [size + (index < odd) for index in range(lot.sub_games)]
