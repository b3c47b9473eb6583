"""The plain price file: `timestamp` and `price`, in the currency per kWh."""

from pathlib import Path
from zoneinfo import ZoneInfo

from wattmesh_node.inputs.table import read_table
from wattmesh_node.inputs.timeline import read_timeline
from wattmesh_orchestrator.tariffs import Series
from wattmesh_protocol.units import MAX_PRICE, PRICE_SCALE


def read_prices(path: Path, zone: ZoneInfo, margin: int) -> Series:
    table = read_table(path, ("timestamp", "price"))
    timeline = read_timeline(table, "timestamp", zone)
    prices = table.integers("price", PRICE_SCALE, -MAX_PRICE - margin, MAX_PRICE - margin)
    return Series(str(path), timeline.start, timeline.interval_s, prices[timeline.rows] + margin)
