"""The buyer that `init` adds for associations and cooperatives, sized to the community's spare energy."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import MAX_WH

REQUEST_HOURS = range(10, 16)


@dataclass(frozen=True, slots=True)
class Demand:
    readings: Readings
    request_w: int


def demand_for(meters: Iterable[Readings], scale: float, start: int, end: int, zone: ZoneInfo) -> Demand:
    """In each hour it can take twice the members' mean spare energy. Around noon it requests a quarter."""
    spans = [readings.padded(start, end) for readings in meters]
    slot_s, spare_wh = spans[0].slot_s, np.sum([span.export_wh for span in spans], axis=0)
    hours = np.array(
        [datetime.fromtimestamp(instant, zone).hour for instant in spans[0].slot_starts().tolist()]
    )
    mean_wh = scale * sum_by(hours, spare_wh, 24) / np.maximum(np.bincount(hours, minlength=24), 1)
    load_wh = np.minimum(np.ceil(2 * mean_wh), MAX_WH).astype(np.int64)[hours]
    request_w = min(MAX_WH, round(mean_wh[REQUEST_HOURS].mean() / 4 * HOUR_S / slot_s))
    return Demand(Readings(start, slot_s, load_wh, np.zeros_like(load_wh)), request_w)
