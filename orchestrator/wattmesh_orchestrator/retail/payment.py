"""What a member expects the pool to save it, as its own net load changes beside the others' sums."""

from typing import NamedTuple

import numpy as np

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


def _gains(curve: Curve, others: Floats, net_wh: Floats) -> Floats:
    """For rows of net loads. The larger side shares the other pro rata, so an own load thins its share."""
    spare_wh = others[SUMS.surplus] + others[SUMS.generation] * curve.errors[:, 0]
    lacking_wh = others[SUMS.demand] * (1 + curve.errors[:, 1]) - np.minimum(spare_wh, 0)
    spare_wh, buys, size_wh = np.maximum(spare_wh, 0), net_wh[:, None] > 0, np.abs(net_wh)
    rivals_wh = np.where(buys, lacking_wh, spare_wh)
    shares = np.minimum((lacking_wh + spare_wh - rivals_wh) / (rivals_wh + (size_wh[:, None] + 1e-9)), 1)
    gains: Floats = curve.probabilities @ shares * size_wh * np.where(net_wh > 0, *curve.gains)
    return gains


def expected_gain(curve: Curve, others: Floats, net_wh: Floats) -> float:
    return float(_gains(curve, others, net_wh[None]).sum())


def costs_around(curve: Curve, others: Floats, home: Floats, trust: float) -> Costs:
    """`home` has rows of its base, its flexible load, the most it can move, and its least and most load.

    With less `trust`, the pool and the flattening count for less beside the member's own tariffs.
    """
    base, load, reach, least, most = home
    mean_wh = 1 + (others[SUMS.demand] + others[SUMS.surplus] + np.abs(base + load)).sum() / len(base)
    # The tariff's own corner is sorted in among the knots.
    knots = np.zeros((len(_KNOTS) + 1, len(base)))
    knots[1:] = base + load + _KNOTS[:, None] * reach
    knots.sort(axis=0)
    low, high, gains = knots[:-1], knots[1:], _gains(curve, others, knots)
    net_wh = others[SUMS.demand] - others[SUMS.surplus] + (low + high) / 2
    saved = (gains[1:] - gains[:-1]) / np.maximum(high - low, 1e-9)
    prices = np.where(low >= 0, *curve.tariffs) + trust * (curve.flattening / mean_wh * net_wh - saved)
    if (curve.aim_wh < np.inf).any():
        prices += _congestion(curve, net_wh)
    # A knot that falls on the corner leaves a step of no width.
    np.copyto(prices[1:], prices[:-1], where=(high <= low)[1:])
    edges = np.minimum(np.maximum(knots - base, least), most)
    edges[0], edges[-1] = least, most
    return Costs(edges.T.copy(), prices.T.copy())


def _congestion(curve: Curve, net_wh: Floats) -> Floats:
    excess = np.stack([net_wh, -net_wh], axis=1) / curve.scale_wh - curve.aim_wh / curve.scale_wh
    pressure = (curve.congestion + _STIFFNESS * excess).clip(0, MAX_CONGESTION)
    price: Floats = curve.span * (pressure[:, 0] - pressure[:, 1])
    return price
