"""The game in numba, on 32-bit vector lanes: one bidder per lane, and no branch in a round's loop."""

import numpy as np
from numba import njit
from numpy import int32
from numpy.typing import NDArray

from wattmesh_orchestrator.auction.game import MAX_PRESSURE, Games, Played, caution_shifts
from wattmesh_protocol.units import Ints

_LANES = 8
# A lane that is empty or served has this for its limit, so its price meets no ask.
_OUT = -(2**31)
_LACKING, _LIMIT, _OPENING, _SENSITIVITY, _PRESSURE, _PRICE = range(6)


def play(games: Games) -> Played:
    lots, bids, starts = (np.ascontiguousarray(array) for array in (games.lots, games.bids, games.starts))
    return Played(*_play_games(lots, bids, starts, caution_shifts(games.rounds)))


@njit(cache=True)
def _play_games(lots: Ints, bids: Ints, starts: Ints, shifts: Ints) -> tuple[Ints, int]:
    # Each award uses up a piece or a bid.
    awards = np.empty((lots[:, 4].sum() + len(bids), 3), np.int64)
    won = rounds_played = 0
    for game in range(len(lots)):
        energy_wh, floor, opening_ask, concession, sub_games = lots[game]
        lanes = _seat(bids[starts[game] : starts[game + 1]])
        lacking, limit, pressure, price = lanes[_LACKING], lanes[_LIMIT], lanes[_PRESSURE], lanes[_PRICE]
        sensitivity, opening = lanes[_SENSITIVITY], lanes[_OPENING]
        waiting = np.count_nonzero(lacking)

        for sub_game in range(sub_games):
            piece_wh = energy_wh // sub_games + (sub_game < energy_wh % sub_games)
            if piece_wh == 0 or waiting == 0:
                break
            ask = opening_ask
            for lane in range(len(price)):
                price[lane] = opening[lane]
            for index in range(len(shifts)):
                rounds_played += 1
                ask = floor if index == len(shifts) - 1 else max(ask - concession, floor)
                highest = _raise_bids(price, pressure, sensitivity, limit, int32(shifts[index]))
                while highest >= ask and piece_wh:
                    winner = price.argmax()
                    won_wh = min(piece_wh, lacking[winner])
                    awards[won] = (starts[game] + winner, won_wh, np.int64(highest))
                    won += 1
                    piece_wh -= won_wh
                    lacking[winner] -= won_wh
                    pressure[winner] = 0
                    if lacking[winner] == 0:
                        limit[winner] = price[winner] = _OUT
                        waiting -= 1
                        highest = price.max()
                if piece_wh == 0 or waiting == 0:
                    break
                if ask == floor and not _any_would_raise(price, sensitivity, limit):
                    break
    return awards[:won], rounds_played


@njit(cache=True)
def _seat(bids: Ints) -> NDArray[int32]:
    lanes = np.zeros((6, -(-len(bids) // _LANES) * _LANES), int32)
    lanes[_LIMIT] = _OUT
    for lane in range(len(bids)):
        if bids[lane, _LACKING]:
            for column in range(4):
                lanes[column, lane] = bids[lane, column]
    return lanes


@njit(cache=True, inline="always")
def _raise_bids(
    price: NDArray[int32],
    pressure: NDArray[int32],
    sensitivity: NDArray[int32],
    limit: NDArray[int32],
    shift: int32,
) -> int32:
    # numba widens sums to 64 bits. Each cast back doubles the number of lanes in a vector.
    highest = int32(_OUT)
    for lane in range(len(price)):
        pressed = min(int32(pressure[lane] + sensitivity[lane]), int32(MAX_PRESSURE))
        raised = min(int32(price[lane] + int32(np.uint32(pressed) >> np.uint32(shift & 31))), limit[lane])
        pressure[lane] = pressed
        price[lane] = raised
        highest = max(highest, raised)
    return highest


@njit(cache=True, inline="always")
def _any_would_raise(price: NDArray[int32], sensitivity: NDArray[int32], limit: NDArray[int32]) -> bool:
    for lane in range(len(price)):  # noqa: SIM110 (numba compiles no generator)
        if sensitivity[lane] > 0 and price[lane] < limit[lane]:
            return True
    return False
