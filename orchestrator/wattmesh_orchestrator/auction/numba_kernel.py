"""The game in numba, on 32-bit vector lanes: one bidder per lane, and no branch in a round's loop."""

from typing import Any, TypeAlias

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy import int32
from numpy.typing import NDArray

from wattmesh_orchestrator.arithmetic.compiled import compiled, inlined
from wattmesh_orchestrator.auction.game import (
    AWARD,
    HALVING_ROUNDS,
    LOT,
    MAX_PRESSURE,
    MAX_SUB_GAMES,
    Games,
    Played,
    caution_shifts,
)
from wattmesh_protocol.units import Ints

_Lanes: TypeAlias = NDArray[int32]

# The first four rows of the lanes are the columns of a bid.
_LACKING, _LIMIT, _OPENING, _SENSITIVITY, _PRESSURE, _PRICE, _OLD_PRESSURE, _OLD_PRICE = range(8)
_VECTOR = 16
# A lane that is empty or served has this for its limit, so its price meets no ask.
_OUT = -(2**31)


def play(games: Games) -> Played:
    lots, bids, starts = (np.ascontiguousarray(array) for array in (games.lots, games.bids, games.starts))
    # Each award uses up a piece or a bid.
    awards = np.empty((len(lots) * MAX_SUB_GAMES + len(bids), len(AWARD)), np.int64)
    lanes = np.empty((8, len(bids) + _VECTOR), int32)
    won, rounds_played = _play_games(lots, bids, starts, caution_shifts(games.rounds), lanes, awards)
    return Played(awards[:won], rounds_played)


# Plain loops throughout: each numpy function that numba has to compile adds a second to the first start.
@compiled
def _play_games(
    lots: Ints, bids: Ints, starts: Ints, shifts: Ints, lanes: _Lanes, awards: Ints
) -> tuple[int, int]:
    won = rounds_played = 0
    rounds = len(shifts)
    for game, lot in enumerate(lots):
        energy_wh, sub_games = lot[LOT.energy_wh], lot[LOT.sub_games]
        floor, concession = lot[LOT.floor], lot[LOT.concession]
        width, waiting = _load_lanes(bids, starts[game], starts[game + 1], lanes)
        for sub_game in range(sub_games):
            piece_wh = energy_wh // sub_games + (sub_game < energy_wh % sub_games)
            if piece_wh == 0 or waiting == 0:
                break
            for lane in range(width):
                lanes[_PRICE, lane] = lanes[_OPENING, lane]
            ask, played = lot[LOT.ask], 0
            while played < rounds and piece_wh and waiting:
                later_ask, left = ask - HALVING_ROUNDS * concession, rounds - played
                may_leap = left > HALVING_ROUNDS and left % HALVING_ROUNDS == 0 and later_ask > floor
                if may_leap and _leap(lanes, width, shifts[played], later_ask):
                    ask, played = later_ask, played + HALVING_ROUNDS
                    continue
                highest = _raise_bids(lanes, width, shifts[played], 1)
                ask, played = floor if left == 1 else max(ask - concession, floor), played + 1
                while highest >= ask and piece_wh and waiting:
                    winner = _highest_lane(lanes, width)
                    if lanes[_PRICE, winner] < ask:
                        break
                    won_wh = min(piece_wh, lanes[_LACKING, winner])
                    awards[won, AWARD.bidder], awards[won, AWARD.energy_wh] = starts[game] + winner, won_wh
                    awards[won, AWARD.price] = lanes[_PRICE, winner]
                    won, piece_wh = won + 1, piece_wh - won_wh
                    waiting -= _serve(lanes, winner, won_wh)
                if ask == floor and not _any_would_raise(lanes, width):
                    break
            rounds_played += played
    return won, rounds_played


@compiled
def _load_lanes(bids: Ints, first: int, end: int, lanes: _Lanes) -> tuple[int, int]:
    """Returns how many lanes are in use, in whole vectors, and how many of them lack energy."""
    width, waiting = (end - first + _VECTOR - 1) // _VECTOR * _VECTOR, 0
    for lane in range(width):
        is_waiting = first + lane < end and bids[first + lane, _LACKING] != 0
        waiting += is_waiting
        for row in range(_PRESSURE):
            lanes[row, lane] = bids[first + lane, row] if is_waiting else _OUT * (row == _LIMIT)
        lanes[_PRESSURE, lane] = 0
    return width, waiting


def _shift_in_32_bits(_: Any, value: Any, shift: Any) -> Any:
    """numba's own `>>` would widen each lane to 64 bits and back."""
    return types.int32(types.int32, types.int32), lambda _, builder, __, operands: builder.lshr(*operands)


_shifted: Any = intrinsic(_shift_in_32_bits)


@inlined
def _raise_bids(lanes: _Lanes, width: int, shift: int, rounds: int) -> int32:
    """Plays rounds that have one shift, and returns the highest bid."""
    # numba widens sums to 64 bits. Each cast back doubles the number of lanes in a vector.
    highest = int32(_OUT)
    for lane in range(width):
        pressure, price = lanes[_PRESSURE, lane], lanes[_PRICE, lane]
        for _ in range(rounds):
            pressure = min(int32(pressure + lanes[_SENSITIVITY, lane]), int32(MAX_PRESSURE))
            price = min(int32(price + _shifted(pressure, int32(shift))), lanes[_LIMIT, lane])
        lanes[_PRESSURE, lane], lanes[_PRICE, lane] = pressure, price
        highest = max(highest, price)
    return highest


@inlined
def _leap(lanes: _Lanes, width: int, shift: int, later_ask: int) -> bool:
    """Plays all rounds of one shift at once, unless a bid would be accepted in one of them.

    Bids only rise and the ask only falls, so if they have not met after the last round, they met in none.
    """
    for lane in range(width):
        lanes[_OLD_PRESSURE, lane], lanes[_OLD_PRICE, lane] = lanes[_PRESSURE, lane], lanes[_PRICE, lane]
    if _raise_bids(lanes, width, shift, HALVING_ROUNDS) < later_ask:
        return True
    for lane in range(width):
        lanes[_PRESSURE, lane], lanes[_PRICE, lane] = lanes[_OLD_PRESSURE, lane], lanes[_OLD_PRICE, lane]
    return False


@compiled
def _serve(lanes: _Lanes, winner: int, won_wh: int) -> bool:
    """Tells whether the winner now has all that it lacked."""
    lanes[_LACKING, winner] -= won_wh
    lanes[_PRESSURE, winner] = 0
    if lanes[_LACKING, winner]:
        return False
    lanes[_LIMIT, winner] = lanes[_PRICE, winner] = _OUT
    return True


@compiled
def _highest_lane(lanes: _Lanes, width: int) -> int:
    best, highest = 0, lanes[_PRICE, 0]
    for lane in range(width):
        if lanes[_PRICE, lane] > highest:
            best, highest = lane, lanes[_PRICE, lane]
    return best


@compiled
def _any_would_raise(lanes: _Lanes, width: int) -> bool:
    for lane in range(width):
        if lanes[_SENSITIVITY, lane] > 0 and lanes[_PRICE, lane] < lanes[_LIMIT, lane]:
            return True
    return False
