"""The plain meter file: `timestamp`, `load_kwh` and optionally `generation_kwh`."""

from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_node.inputs.table import read_table
from wattmesh_node.inputs.timeline import read_timeline
from wattmesh_orchestrator.readings import Readings
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import midnight
from wattmesh_protocol.units import MAX_WH, WH_PER_KWH, Ints, kwh_text


def read_meter(path: Path, zone: ZoneInfo) -> Readings:
    table = read_table(path, ("timestamp", "load_kwh"), ("generation_kwh",))
    timeline = read_timeline(table, "timestamp", zone)
    load_wh, generation_wh = (
        table.integers(column, WH_PER_KWH, 0, MAX_WH)[timeline.rows]
        if column in table.columns
        else np.zeros(len(timeline.rows), np.int64)
        for column in ("load_kwh", "generation_kwh")
    )
    return Readings(timeline.start, timeline.interval_s, load_wh, generation_wh)


def in_slots(readings: Readings, slot_s: int, zone: ZoneInfo, source: Path) -> Readings:
    """The same energy in the community's slots. A slot that the readings only partly cover is left out."""
    day_start = midnight(datetime.fromtimestamp(readings.start, zone).date(), zone)
    start = readings.start + (day_start - readings.start) % slot_s
    edges = np.arange(start, readings.end + 1, slot_s) - readings.start
    interval, into_s = np.divmod(edges, readings.slot_s)

    def resample(values: Ints) -> Ints:
        before = np.concatenate([[0], values.cumsum()])[interval]
        register: Ints = before + np.append(values, 0)[interval] * into_s // readings.slot_s
        return np.diff(register)

    result = Readings(start, slot_s, resample(readings.load_wh), resample(readings.generation_wh))
    if max(result.load_wh.max(initial=0), result.generation_wh.max(initial=0)) > MAX_WH:
        raise InputError(f"{source}: a slot holds over {MAX_WH // WH_PER_KWH} kWh. Use shorter slots.")
    return result


def meter_text(readings: Readings, zone: ZoneInfo) -> str:
    lines = ["timestamp,load_kwh,generation_kwh\n"]
    columns = (readings.slot_starts(), readings.load_wh, readings.generation_wh)
    for start, load_wh, generation_wh in zip(*(column.tolist() for column in columns), strict=True):
        stamp = datetime.fromtimestamp(start, zone).isoformat()
        lines.append(f"{stamp},{kwh_text(load_wh)},{kwh_text(generation_wh)}\n")
    return "".join(lines)
