"""The limit on the community's sum that keeps a network in range, with load where the run had it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattmesh._feeder.power_flow import Feeder, Flows
from wattmesh_protocol.units import Floats

MARGIN = 0.1
"""Plans rest on forecasts, and move load to other places."""
_SLOTS_TRIED = 12
_HALVINGS = 14


class Capacity(NamedTuple):
    power_w: float
    cause: str
    """The part that leaves its range first."""

    @property
    def suggested_kw(self) -> float:
        return int(self.power_w * (1 - MARGIN) / 100) / 10


def capacity_of(
    feeder: Feeder, cases: Sequence[tuple[Floats, Flows]], sign: int, band: float
) -> Capacity | None:
    """For drawing (sign 1) or feeding in (-1). None if no limit on that side would bring it into range.

    The critical slots are scaled down to nothing, and up in step with each node's own peak.
    """
    patterns_w = np.concatenate([_critical_slots(sign * power_w, flows, band) for power_w, flows in cases])
    peaks_w = np.max([(sign * power_w).max(axis=0).clip(0) for power_w, _ in cases], axis=0)
    # Where nobody ever feeds in, all are taken to do so alike.
    growth_w = peaks_w if peaks_w.any() else np.ones_like(peaks_w)
    growth_w = (
        growth_w / growth_w.sum() * max(1000, *(np.abs(power_w).sum(axis=1).max() for power_w, _ in cases))
    )

    def scaled_w(position: Floats) -> Floats:
        """From 0 for nothing, through a half for the slot as it was, towards 1 for no end."""
        factor = (position / (1 - position))[:, None]
        side_w = patterns_w.clip(0) * factor.clip(0, 1) + growth_w * (factor - 1).clip(0)
        power_w: Floats = side_w + np.minimum(patterns_w, 0)
        return power_w

    patterns_w = patterns_w[~feeder.flows(sign * np.minimum(patterns_w, 0)).failed_or_breached(band)]
    if not len(patterns_w):
        return None
    low, high = np.zeros(len(patterns_w)), np.ones(len(patterns_w))
    for _ in range(_HALVINGS):
        is_out = feeder.flows(sign * scaled_w(middle := (low + high) / 2)).failed_or_breached(band)
        low, high = np.where(is_out, low, middle), np.where(is_out, middle, high)
    first = int((totals_w := scaled_w(low).sum(axis=1)).argmin())
    beyond = feeder.flows(sign * scaled_w(np.where(high < 1, high, low))[[first]])
    causes = [feeder.name_of(number) for number in beyond.ids[beyond.breaches(band)].tolist()]
    return Capacity(max(0.0, float(totals_w[first])), causes[0] if causes else "the power flow")


def _critical_slots(power_w: Floats, flows: Flows, band: float) -> Floats:
    """The slots with the largest sums, and the smallest sums that were out of range all the same."""
    order = (total_w := power_w.sum(axis=1)).argsort()
    out = order[(flows.failed_or_breached(band) & (total_w > 0))[order]]
    return power_w.take(np.union1d(order[-_SLOTS_TRIED:], out[:_SLOTS_TRIED]), axis=0)
