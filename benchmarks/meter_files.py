"""Reading meter files, beside a bare pass of csv.reader over the same file."""

import csv
import sys
from collections.abc import Iterator
from datetime import datetime
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import numpy as np

from benchmarks.measures import Figure, best_of, timed, wattmesh
from wattmesh_formats.meters.members import understand_members
from wattmesh_formats.meters.meter_file import meter_text, read_meter
from wattmesh_formats.tables.hints import Hints
from wattmesh_orchestrator.accounts.readings import Quality, Readings

ZONE = ZoneInfo("Europe/Berlin")
START = int(datetime(2014, 1, 1, tzinfo=ZONE).timestamp())
METERS = 200
KWH = [f"0,{wh:03}" for wh in range(1000)]


def known_readings(days: int, minutes: int) -> Readings:
    load_wh, generation_wh = np.random.default_rng(0).integers(0, 900, (2, days * 1440 // minutes))
    return Readings(START, minutes * 60, load_wh, generation_wh)


def with_gaps(readings: Readings) -> Readings:
    quality = np.arange(len(readings.load_wh)) // 24 % len(Quality)
    registers = (wh * (quality < Quality.UNKNOWN) for wh in (readings.load_wh, readings.generation_wh))
    return Readings.of_registers(readings.start, readings.slot_s, *registers, quality)


def export_text(readings: Readings, zone: ZoneInfo) -> str:
    """Wall-clock stamps at each interval's end, decimal commas, and a column of words."""
    lines = ["Messzeitpunkt;Bezug (kWh);Einspeisung (kWh);Status\n"]
    columns = (readings.slot_starts() + readings.slot_s, readings.load_wh, readings.generation_wh)
    for end, taken, given in zip(*(column.tolist() for column in columns), strict=True):
        lines.append(
            f"{datetime.fromtimestamp(end, zone):%d.%m.%Y %H:%M};0,{taken:03};0,{given:03};gemessen\n"
        )
    return "".join(lines)


def bare_pass(path: Path, separator: str) -> None:
    with path.open(newline="") as file:
        for _ in csv.reader(file, delimiter=separator):
            pass


def figures() -> Iterator[Figure]:
    for name, readings, text, separator, target in (
        ("a year of hours, plain", known_readings(365, 60), meter_text, ",", 5),
        ("ten years of 5 minutes, plain", known_readings(3652, 5), meter_text, ",", 5),
        (
            "a year of hours, plain with registers and gaps",
            with_gaps(known_readings(365, 60)),
            meter_text,
            ",",
            5,
        ),
        ("ten years of 5 minutes, an export", known_readings(3652, 5), export_text, ";", 12),
    ):
        with TemporaryDirectory() as folder:
            path = Path(folder) / "meter.csv"
            path.write_text(text(readings, ZONE))
            read = read_meter(path, ZONE)
            if read.start != START or not np.array_equal(read.net_wh, readings.net_wh):
                sys.exit(f"{name} was misread")
            reading, passing = partial(read_meter, path, ZONE), partial(bare_pass, path, separator)
            ours, bare = best_of(timed(reading), timed(passing), turns=2)
        yield Figure(name, ours / bare, "x", most=target, remark=f"{ours:.3g} s")
    yield from community_figures()


def community_figures() -> Iterator[Figure]:
    stamps = [
        f"{datetime.fromtimestamp(at, ZONE):%d.%m.%Y %H:%M}" for at in range(START, START + 365 * 86400, 900)
    ]
    load_wh = np.random.default_rng(0).integers(0, 900, (len(stamps), METERS))
    for layout, text in (("a column for each", columns_text), ("a row for each day", day_rows_text)):
        with TemporaryDirectory() as folder:
            path = Path(folder) / "community.csv"
            path.write_text(text(stamps, load_wh))
            reading = partial(understand_members, {path: Hints()}, ZONE, {}, lambda *_: None)
            if not np.array_equal([member.readings.load_wh for member in reading().values()], load_wh.T):
                sys.exit(f"{layout} was misread")
            ours, bare = best_of(timed(reading), timed(partial(bare_pass, path, ";")), turns=2)
            peak_mb = wattmesh("meter", path, "--timezone", ZONE.key, "--each-meter").peak_mb
        yield Figure(
            f"a year of {METERS} meters, {layout}", ours / bare, "x", most=30, remark=f"{ours:.3g} s"
        )
        yield Figure("    the command's peak RSS", peak_mb, "MB", most=1000)


def columns_text(stamps: list[str], load_wh: np.ndarray) -> str:
    header = ";".join(["Beginn", *(f"Haus {number} Verbrauch (kWh)" for number in range(METERS))])
    rows = zip(stamps, load_wh.tolist(), strict=True)
    return "\n".join([header, *(";".join([at, *map(KWH.__getitem__, row)]) for at, row in rows)])


def day_rows_text(stamps: list[str], load_wh: np.ndarray) -> str:
    days, firsts = np.unique([f"{at[6:10]}-{at[3:5]}-{at[:2]}" for at in stamps], return_index=True)
    lines = ["Verbrauch in kWh", ";".join(["Zählpunkt", "Datum", *(f"Q{n}" for n in range(1, 101))])]
    for number, column in enumerate(load_wh.T):
        for day, own in zip(days, np.split(column, firsts[1:]), strict=True):
            lines.append(";".join([f"AT{number:03}", day, *map(KWH.__getitem__, own.tolist())]))
    return "\n".join(lines)
