"""Draws a meter's mean day in the terminal, where a swapped direction or a shifted clock shows at once."""

import sys
from collections.abc import Iterator
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.times.wall_clock import offsets_at
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.slots import DAY_S, HOUR_S
from wattmesh_protocol.units import WH_PER_KWH, Floats, Ints

HOURS = "".join(f"{hour:<6}" for hour in range(0, 24, 6))

_HEIGHT = 3


def day_chart(readings: Readings, zone: ZoneInfo) -> Iterator[str]:
    """Load above generation, on one scale, two characters to the hour."""
    sides = {"load": readings.load_wh, "generation": readings.generation_wh}
    means_kw = {side: _mean_kw(wh, readings, zone) for side, wh in sides.items() if wh.any()}
    if means_kw:
        top_kw = max(map(np.max, means_kw.values()))
        yield f"{'Mean day:':<12}{''.join(f'{hour:<6}' for hour in range(0, 24, 3))}  {zone.key}"
    for side, mean_kw in means_kw.items():
        rows = [_bars(np.repeat(mean_kw / top_kw * _HEIGHT - row, 2)) for row in range(_HEIGHT)]
        yield from (f"{'':<12}{bars}".rstrip() for bars in reversed(rows[1:]) if bars.strip())
        yield f" {side:<11}{rows[0]}  up to {mean_kw.max():,.2f} kW"


def day_line(energy_wh: Ints, readings: Readings, zone: ZoneInfo) -> str:
    """One character to the hour, to stand under `HOURS`."""
    mean_kw = _mean_kw(energy_wh, readings, zone)
    return _bars(mean_kw / (mean_kw.max() or 1))


def _mean_kw(energy_wh: Ints, readings: Readings, zone: ZoneInfo) -> Floats:
    starts = readings.slot_starts()
    hours = (starts + offsets_at(starts, zone)) % DAY_S // HOUR_S
    mean_wh = np.bincount(hours, energy_wh, 24) / np.maximum(np.bincount(hours, readings.is_known, 24), 1)
    return np.asarray(mean_wh / WH_PER_KWH * HOUR_S / readings.slot_s, np.float64)


def _bars(heights: Floats) -> str:
    marks = " ▁▂▃▄▅▆▇█" if "utf" in (sys.stdout.encoding or "").lower() else " ..--==##"
    return "".join(marks[step] for step in np.ceil(heights.clip(0, 1) * 8 - 0.05).astype(int))
