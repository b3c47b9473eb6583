"""The cheapest way to run a vehicle at prices so low that wasting energy pays, which Eq. 14 forbids.

It carries forward the least cost of reaching each level, which is piecewise linear but not convex.
"""

import numpy as np

from wattmesh_orchestrator.arithmetic.compiled import compiled
from wattmesh_orchestrator.scheduling.choices import (
    DRAIN,
    GAIN,
    MOST_IN,
    MOST_OUT,
    RESERVE,
    START,
    TILT,
    WEAR,
    YIELD,
)
from wattmesh_orchestrator.scheduling.stores import SAME_WH
from wattmesh_protocol.units import Floats


def by_envelopes(slots: Floats, specs: Floats, prices: Floats) -> Floats:
    """For any prices, but no leak. Keeps each slot's corners of cost against level, and walks back."""
    holding = TILT * np.arange(len(prices), 0, -1)
    falls = -slots[MOST_OUT] / specs[YIELD], (prices - specs[WEAR]) * specs[YIELD] + holding - holding[0]
    rises = slots[MOST_IN] * slots[GAIN], prices / slots[GAIN] + holding
    moves = list(map(tuple, np.column_stack([falls[0], rises[0], falls[1], rises[1]]).tolist()))
    levels, costs = [np.full(1, specs[START])], [np.zeros(1)]
    for move, (drain, low, high, worth) in zip(moves, slots[DRAIN:GAIN].T.tolist(), strict=True):
        grid = np.add.outer((move[0], 0.0, move[1]), levels[-1]).ravel()
        grid.sort()
        reached, paid = _next_corners(levels[-1], costs[-1], move, grid, low + drain, high + drain)
        reached -= drain
        if worth:
            corners = np.union1d(reached, np.clip(specs[RESERVE], reached[0], reached[-1]))
            reached, paid = (
                corners,
                np.interp(corners, reached, paid) - worth * corners.clip(max=specs[RESERVE]),
            )
        levels.append(reached)
        costs.append(paid)
    stored = np.empty(len(prices))
    level = levels[-1][costs[-1].argmin()]
    for slot in reversed(range(len(prices))):
        level += slots[DRAIN, slot]
        stored[slot] = _best_move(levels[slot], costs[slot], moves[slot], level)[0]
        level -= stored[slot]
    return stored


@compiled
def _cost_at(levels: Floats, costs: Floats, level: float) -> float:
    above = int(np.searchsorted(levels, level))
    if above == 0 or above == len(levels):
        return float(costs[min(above, len(levels) - 1)])
    share = (level - levels[above - 1]) / (levels[above] - levels[above - 1])
    return float(costs[above - 1] + share * (costs[above] - costs[above - 1]))


@compiled
def _best_move(
    levels: Floats, costs: Floats, moves: tuple[float, float, float, float], level: float
) -> tuple[float, float]:
    """The cheapest move that ends at this level, and the whole cost by it."""
    least, most, down_worth, up_cost = moves
    least, most = max(least, level - levels[-1]), min(most, level - levels[0])
    best, best_cost = 0.0, np.inf
    for index in range(-1, len(levels)):
        move = min(max(level - levels[index] if index >= 0 else 0.0, least), most)
        cost = _cost_at(levels, costs, level - move) + move * (up_cost if move > 0 else down_worth)
        if cost < best_cost:
            best, best_cost = move, cost
    return best, best_cost


@compiled
def _next_corners(
    levels: Floats,
    costs: Floats,
    moves: tuple[float, float, float, float],
    grid: Floats,
    low: float,
    high: float,
) -> tuple[Floats, Floats]:
    least, most, down_worth, up_cost = moves
    lowest = min(max(grid[0], low), high)
    corners, paid = [lowest], [_best_move(levels, costs, moves, lowest)[1]]
    # Between two points of the grid, five lines compete: three fixed moves, and a charge or a discharge
    # from the best corner within reach.
    at_left, at_right = np.empty(5), np.empty(5)
    for point in grid:
        left, right = corners[-1], min(point, high)
        if right - left < SAME_WH:
            continue
        middle = (left + right) / 2
        at_left[:] = at_right[:] = np.inf
        for line, move in enumerate((least, 0.0, most)):
            if levels[0] <= middle - move <= levels[-1]:
                move_cost = move * (up_cost if move > 0 else down_worth)
                at_left[line] = _cost_at(levels, costs, left - move) + move_cost
                at_right[line] = _cost_at(levels, costs, right - move) + move_cost
        for index in range(len(levels)):
            if least <= middle - levels[index] <= most:
                line, slope = (3, up_cost) if middle > levels[index] else (4, down_worth)
                cost = costs[index] + slope * (left - levels[index])
                if cost < at_left[line]:
                    at_left[line], at_right[line] = cost, cost + slope * (right - left)
        line = int(at_left.argmin())
        while at_left[line] < np.inf:
            share, follower = 1.0, line
            for other in range(5):
                if at_right[other] < at_right[line]:
                    behind = max(0.0, at_left[other] - at_left[line])
                    crossing = behind / (behind + at_right[line] - at_right[other])
                    if crossing < share:
                        share, follower = crossing, other
            cost = at_left[line] + share * (at_right[line] - at_left[line])
            _add_corner(corners, paid, left + share * (right - left), cost)
            if follower == line:
                break
            line = follower
    return np.array(corners), np.array(paid)


@compiled
def _add_corner(levels: list[float], costs: list[float], level: float, cost: float) -> None:
    if level - levels[-1] < SAME_WH:
        return
    if len(levels) > 1:
        straight = costs[-2] + (cost - costs[-2]) * (levels[-1] - levels[-2]) / (level - levels[-2])
        if abs(straight - costs[-1]) <= 1e-12 * (abs(cost) + abs(costs[-2])) + 1e-6:
            levels.pop()
            costs.pop()
    levels.append(level)
    costs.append(cost)
