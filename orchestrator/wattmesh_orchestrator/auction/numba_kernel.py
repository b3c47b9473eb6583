"""The game in numba, on 32-bit vector lanes: one bidder per lane, and no branch in a round's loop."""

import numpy as np
from numba import njit
from numpy import int32
from numpy.typing import NDArray

from wattmesh_orchestrator.auction.game import MAX_PRESSURE, MAX_SUB_GAMES, Games, Played, caution_shifts
from wattmesh_protocol.units import Ints

_LANES = 8
# A lane that is empty or served has this for its limit, so its price meets no ask.
_OUT = -(2**31)


def play(games: Games) -> Played:
    lots, bids, starts = (np.ascontiguousarray(array) for array in (games.lots, games.bids, games.starts))
    # Each award uses up a piece or a bid.
    awards = np.empty((len(lots) * MAX_SUB_GAMES + len(bids), 3), np.int64)
    lanes = np.empty((6, len(bids) + _LANES), int32)
    won, rounds_played = _play_games(lots, bids, starts, caution_shifts(games.rounds), lanes, awards)
    return Played(awards[:won], rounds_played)


# Plain loops throughout: each numpy function that numba has to compile adds a second to the first start.
@njit(cache=True)
def _play_games(
    lots: Ints, bids: Ints, starts: Ints, shifts: Ints, lanes: NDArray[int32], awards: Ints
) -> tuple[int, int]:
    won = rounds_played = 0
    for game in range(len(lots)):
        energy_wh, floor, sub_games = lots[game, 0], lots[game, 1], lots[game, 4]
        bidders = starts[game + 1] - starts[game]
        width = (bidders + _LANES - 1) // _LANES * _LANES
        lacking, limit, opening = lanes[0, :width], lanes[1, :width], lanes[2, :width]
        sensitivity, pressure, price = lanes[3, :width], lanes[4, :width], lanes[5, :width]
        waiting = 0
        for lane in range(width):
            lacking[lane], limit[lane], opening[lane], sensitivity[lane], pressure[lane] = 0, _OUT, 0, 0, 0
            if lane < bidders and bids[starts[game] + lane, 0]:
                waiting += 1
                for column in range(4):
                    lanes[column, lane] = bids[starts[game] + lane, column]

        for sub_game in range(sub_games):
            piece_wh = energy_wh // sub_games + (sub_game < energy_wh % sub_games)
            if piece_wh == 0 or waiting == 0:
                break
            ask = lots[game, 2]
            for lane in range(width):
                price[lane] = opening[lane]
            for index in range(len(shifts)):
                rounds_played += 1
                ask = floor if index == len(shifts) - 1 else max(ask - lots[game, 3], floor)
                highest = _raise_bids(price, pressure, sensitivity, limit, int32(shifts[index]))
                while highest >= ask and piece_wh and waiting:
                    winner = _highest_lane(price)
                    if price[winner] < ask:
                        break
                    won_wh = min(piece_wh, lacking[winner])
                    awards[won, 0], awards[won, 1], awards[won, 2] = (
                        starts[game] + winner,
                        won_wh,
                        price[winner],
                    )
                    won += 1
                    piece_wh -= won_wh
                    lacking[winner] -= won_wh
                    pressure[winner] = 0
                    if lacking[winner] == 0:
                        limit[winner] = price[winner] = _OUT
                        waiting -= 1
                if piece_wh == 0 or waiting == 0:
                    break
                if ask == floor and not _any_would_raise(price, sensitivity, limit):
                    break
    return won, rounds_played


@njit(cache=True)
def _highest_lane(price: NDArray[int32]) -> int:
    best = 0
    for lane in range(len(price)):
        if price[lane] > price[best]:
            best = lane
    return best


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


@njit(cache=True)
def _any_would_raise(price: NDArray[int32], sensitivity: NDArray[int32], limit: NDArray[int32]) -> bool:
    for lane in range(len(price)):  # noqa: SIM110 (numba compiles no generator)
        if sensitivity[lane] > 0 and price[lane] < limit[lane]:
            return True
    return False
