"""What a member expects the pool to save it, as its own net load changes beside the others' sums."""

from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.arithmetic.compiled import compiled, inlined
from wattmesh_orchestrator.retail.sums import SUMS
from wattmesh_orchestrator.scheduling.choices import Costs
from wattmesh_protocol.units import Floats

# The congestion price is in units of the range of a member's tariffs.
MAX_CONGESTION = 10.0
_STIFFNESS = 0.5
# Costs are taken as straight between these changes of load, in parts of the most that the home can move.
_KNOTS = np.array([-1, -1 / 4, -1 / 16, -1 / 64, 1 / 64, 1 / 16, 1 / 4, 1])


class Curve(NamedTuple):
    tariffs: Floats
    """Rows of import and export prices."""
    gains: Floats
    """Rows of what a Wh that is bought, and one that is sold, in the pool saves on those."""
    errors: Floats
    """For each scenario, rows of the relative error in the others' generation and demand."""
    probabilities: Floats
    flattening: float
    """What a mean slot's load adds to the price."""
    congestion: Floats
    """Rows for drawing and for feeding in."""
    span: float
    aim_wh: Floats
    """Rows as for `congestion`, infinite where there is no limit."""
    scale_wh: Floats
    """What an excess over the aim is measured against."""


@inlined
def _gain(curve: Curve, others: Floats, slot: int, net_wh: float) -> float:
    """The side that is too large shares the other pro rata, so a member's own load thins its share."""
    gain = 0.0
    for scenario in range(len(curve.probabilities)):
        spare = others[SUMS.surplus, slot] + others[SUMS.generation, slot] * curve.errors[scenario, 0, slot]
        lacking = others[SUMS.demand, slot] * (1 + curve.errors[scenario, 1, slot]) - min(spare, 0.0)
        rivals, supply = (lacking, max(spare, 0.0)) if net_wh > 0 else (max(spare, 0.0), lacking)
        gain += curve.probabilities[scenario] * min(1.0, supply / (rivals + abs(net_wh) + 1e-9))
    return float(gain * abs(net_wh) * curve.gains[0 if net_wh > 0 else 1, slot])


@compiled
def expected_gain(curve: Curve, others: Floats, net_wh: Floats) -> float:
    gain = 0.0
    for slot in range(len(net_wh)):
        gain += _gain(curve, others, slot, net_wh[slot])
    return gain


@compiled
def costs_around(curve: Curve, others: Floats, home: Floats, trust: float) -> Costs:
    """`home` has rows of its base, its flexible load, the most it can move, and its least and most load.

    With less `trust`, the pool and the flattening count for less beside the member's own tariffs.
    """
    base, load, reach, least, most = home[0], home[1], home[2], home[3], home[4]
    count, steps = len(base), len(_KNOTS)
    costs, mean_wh = Costs(np.empty((count, steps + 1)), np.empty((count, steps))), 1.0
    for slot in range(count):
        mean_wh += (
            others[SUMS.demand, slot] + others[SUMS.surplus, slot] + abs(base[slot] + load[slot])
        ) / count
    for slot in range(count):
        knots = costs.edges[slot]
        for knot in range(steps):
            knots[knot] = base[slot] + load[slot] + _KNOTS[knot] * reach[slot]
        # The tariff's own corner is sorted in among them.
        place = steps
        while place > 0 and knots[place - 1] > 0:
            knots[place], place = knots[place - 1], place - 1
        knots[place] = 0.0
        gain = _gain(curve, others, slot, knots[0])
        for step in range(steps):
            low, high = knots[step], knots[step + 1]
            before, gain = gain, _gain(curve, others, slot, high)
            net_wh = others[SUMS.demand, slot] - others[SUMS.surplus, slot] + (low + high) / 2
            price = curve.flattening * net_wh / mean_wh - (gain - before) / max(high - low, 1e-9)
            price = curve.tariffs[0 if low >= 0 else 1, slot] + trust * price
            price += _congestion(curve, slot, net_wh)
            costs.prices[slot, step] = price if high > low or not step else costs.prices[slot, step - 1]
        for knot in range(1, steps):
            knots[knot] = min(max(knots[knot] - base[slot], least[slot]), most[slot])
        knots[0], knots[steps] = least[slot], most[slot]
    return costs


@inlined
def _congestion(curve: Curve, slot: int, net_wh: float) -> float:
    price = 0.0
    for side, sign in enumerate((1.0, -1.0)):
        scale_wh = curve.scale_wh[side, slot]
        excess = sign * net_wh / scale_wh - curve.aim_wh[side, slot] / scale_wh
        pressure = curve.congestion[side, slot] + _STIFFNESS * excess
        price += sign * min(MAX_CONGESTION, max(0.0, pressure))
    return curve.span * price
