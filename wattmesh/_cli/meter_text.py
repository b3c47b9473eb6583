"""What `meter` prints of a file."""

from collections.abc import Iterator
from datetime import datetime
from zoneinfo import ZoneInfo

from wattmesh._cli.day_chart import HOURS, day_chart, day_line
from wattmesh_formats.meters.members import Member
from wattmesh_formats.meters.meter_file import Meter
from wattmesh_formats.tables.sheet import shown
from wattmesh_orchestrator.accounts.readings import Quality, Readings
from wattmesh_protocol.slots import instant_text
from wattmesh_protocol.units import Ints


def meter_lines(understood: Meter, zone: ZoneInfo) -> Iterator[str]:

    figures = meter_figures(understood)
    period = (
        f"{understood.intervals:,} of {figures['interval_minutes']} minutes, "
        f"starting from {figures['first_start_utc']} to {figures['last_start_utc']}"
    )
    sums = [
        f"{kwh:,.3f} kWh {way}"
        for way, kwh in (("imported", understood.import_kwh), ("exported", understood.export_kwh))
        if kwh is not None
    ]
    if (two_way_kwh := int(understood.readings.two_way_wh.sum()) / 1000) > 0:
        sums.append(f"of which {two_way_kwh:,.3f} kWh went both ways within an interval")
    elif not understood.readings.registers and understood.import_kwh and understood.export_kwh:
        sums.append("with load and generation netted in each interval")
    if understood.readings.quality.any():
        period += f"; {figures['estimated_intervals']:,} estimated, {figures['unknown_intervals']:,} unknown"
    notes = [("Note", note) for note in understood.notes]
    for topic, text in (*understood.facts, ("Intervals", period), ("In all", ", ".join(sums)), *notes):
        yield f"{topic + ':':<12}{text}"
    yield from day_chart(understood.readings, zone)


def member_lines(members: dict[str, Member], zone: ZoneInfo) -> Iterator[str]:

    names = {name: shown(name, 64) for name in members}
    width = max(map(len, [*names.values(), "Member"]))
    yield f"{'Member':<{width}}  {'From':<10}  {'To':<10}  {'':<10}  {'kWh':>12}  {HOURS}  Meters"
    for name, member in members.items():
        readings = member.readings
        first, last = (datetime.fromtimestamp(at, zone).date() for at in (readings.start, readings.end - 1))
        head = f"{names[name]:<{width}}  {first}  {last}"
        for side in [side for side in ("load", "generation") if _energy_wh(readings, side).any()] or ["load"]:
            meters = [
                shown(n, 70) for n, one in member.meters.items() if _energy_wh(one.readings, side).any()
            ]
            energy_wh = _energy_wh(readings, side)
            chart = day_line(energy_wh, readings, zone)
            yield f"{head}  {side:<10}  {energy_wh.sum() / 1000:>12,.3f}  {chart}  {', '.join(meters)}"
            head = " " * len(head)


def _energy_wh(readings: Readings, side: str) -> Ints:
    return readings.load_wh if side == "load" else readings.generation_wh


def member_figures(member: Member) -> dict[str, object]:
    return {
        "load_kwh": int(member.readings.load_wh.sum()) / 1000,
        "generation_kwh": int(member.readings.generation_wh.sum()) / 1000,
        "meters": {name: meter_figures(one) for name, one in member.meters.items()},
        "import_kwh": int(member.readings.import_wh.sum()) / 1000,
        "export_kwh": int(member.readings.export_wh.sum()) / 1000,
        "unknown_intervals": int((~member.readings.is_known).sum()),
    }


def meter_figures(understood: Meter) -> dict[str, object]:

    readings = understood.readings
    return {
        "interval_minutes": readings.slot_s // 60,
        "first_start_utc": instant_text(understood.first_start),
        "last_start_utc": instant_text(understood.last_start),
        "n_intervals": understood.intervals,
        "import_kwh": understood.import_kwh,
        "export_kwh": understood.export_kwh,
        "load_kwh": int(readings.load_wh.sum()) / 1000,
        "generation_kwh": int(readings.generation_wh.sum()) / 1000,
        "understood": dict(understood.facts),
        "notes": understood.notes,
        "registers": sorted(readings.registers, reverse=True),
        "estimated_intervals": int((readings.quality == Quality.ESTIMATED).sum()),
        "unknown_intervals": int((readings.quality == Quality.UNKNOWN).sum()),
    }
