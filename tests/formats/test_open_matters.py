"""What a file cannot settle is asked for, and what is repaired is reported."""

import json
import random
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from wattmesh._cli.meter import meter
from wattmesh_deploy.community.hints import hints_by_file
from wattmesh_formats.meters.meter_file import understand_meter
from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_protocol.errors import InputError

JUNE = datetime(2024, 6, 1, tzinfo=UTC)
WH = random.Random(0).choices(range(100, 900), k=72)
KWH = [wh / 1000 for wh in WH]
SUN = [wh / 1000 * (9 < hour % 24 < 16) for hour, wh in enumerate(reversed(WH))]


def hourly(header, *columns, start=JUNE, form="%Y-%m-%d %H:%M", minutes=60):
    rows = enumerate(zip(*columns, strict=True))
    return [
        header,
        *(
            ";".join([f"{start + timedelta(minutes=minutes * n):{form}}", *map(str, cells)])
            for n, cells in rows
        ),
    ]


def notes_of(meter, word):
    return [note for note in meter.notes if word in note]


OPEN = {
    "date_order": (hourly("time;import kWh", KWH[:24], form="%d/%m/%Y %H:%M"), "day-first", 24),
    "unit": (hourly("time;import", WH), "Wh", 72),
    "direction": (hourly("time;kWh", KWH[:8], start=JUNE + timedelta(hours=9)), "import", 8),
    "stamps": (hourly("time;import kWh", KWH[:23], start=JUNE + timedelta(hours=1)), "end", 23),
    "load_column": (hourly("time;Flat A usage kWh;Flat B usage kWh", KWH[::-1], KWH), ("flat b",), 72),
    "file_timezone": (hourly("time;import kWh", KWH, start=JUNE - timedelta(63)), ZoneInfo("UTC"), 72),
}


@pytest.mark.parametrize("hint", OPEN)
def test_the_flag_that_is_named_settles_it(understand, hint):
    content, answer, count = OPEN[hint]
    with pytest.raises(UnsettledError, match=f"m.csv.* --{hint.replace('_', '-')} "):
        understand(content)
    assert understand(content, **{hint: answer}).readings.load_wh.tolist() == WH[:count]


def test_a_mark_that_may_be_thousands_is_asked_about(understand):
    content = hourly("time;import Wh", [900, "1.250", 800, 700])
    with pytest.raises(UnsettledError, match=r"line 3.*--decimal"):
        understand(content)
    assert understand(content, decimal="comma").readings.load_wh.tolist() == [900, 1250, 800, 700]


@pytest.mark.parametrize(
    "unit", ["kWh", "(KWH)", "K Wh", "k_wh", "kW·h", "kilowatt-hours", "Kilowattstunden"]
)
def test_a_unit_keeps_its_prefix_however_it_is_spelt(understand, unit):
    assert understand(hourly(f"time;import {unit}", KWH)).readings.load_wh.tolist() == WH


def test_a_low_column_that_only_rises_is_asked_about(understand):
    content = hourly("time;import kWh", range(12))
    with pytest.raises(UnsettledError, match="--values"):
        understand(content)
    assert [understand(content, values=kind).import_kwh for kind in ("interval", "cumulative")] == [66, 11]


def test_daylight_energy_with_no_name_is_not_taken_for_load(understand):
    with pytest.raises(UnsettledError, match="--direction"):
        understand(hourly("time;kWh", SUN))
    assert notes_of(understand(hourly("time;kWh", KWH)), "read as import")


def test_an_unnamed_column_beside_export_is_not_dropped(understand):
    names = [
        f"Electricity {n}{way} ({rate} tariff)"
        for way in ("", " returned")
        for n, rate in ((1, "low"), (2, "normal"))
    ]
    content = hourly(";".join(["Hour start", *names]), KWH, KWH, SUN, SUN)
    with pytest.raises(UnsettledError, match="--load-column"):
        understand(content, unit="kWh")
    found = understand(content, unit="kWh", load_column=("Electricity",))
    assert (found.import_kwh, found.export_kwh) == pytest.approx((2 * sum(KWH), 2 * sum(SUN)))


def test_stamps_with_no_zone_need_one(write):
    with pytest.raises(UnsettledError, match="--timezone TZ"):
        understand_meter(write(hourly("time;import kWh", KWH)), None)


def test_gaps_are_reported_and_filled_by_the_rule(understand):
    content = hourly("time;import kWh", KWH)
    content[41] = content[41].partition(";")[0] + ";n/a"
    del content[31:33]
    found = understand(content, gaps="zero")
    assert not found.readings.quality.any()
    assert found.readings.load_wh.tolist() == [0 if n in (30, 31, 40) else wh for n, wh in enumerate(WH)]
    assert found.intervals == 69 and notes_of(found, "3 of 72 intervals missing (3 h in 2 gaps)")
    copied = understand(content, gaps="day-before")
    assert copied.readings.load_wh.tolist() == [WH[n - 24 * (n in (30, 31, 40))] for n in range(72)]
    assert copied.import_kwh == found.import_kwh and copied.readings.quality.nonzero()[0].tolist() == [
        30,
        31,
        40,
    ]
    with pytest.raises(UnsettledError, match="--gaps"):
        understand(content, gaps="refuse")


def test_duplicates_count_once_and_are_reported(understand):
    content = hourly("time;import kWh", KWH)
    found = understand([*content, *content[5:30], content[1].partition(";")[0] + ";2"], duplicates="last")
    assert found.readings.load_wh.tolist() == [2000, *WH[1:]]
    assert notes_of(found, "26, such as at 2024-05-31T22:00:00Z (1 with another value")
    with pytest.raises(InputError, match="24-hour clock"):
        understand(hourly("time;import kWh", KWH, form="%Y-%m-%d %I:%M"), stamps="start")


def test_two_meters_in_one_file_are_never_added(understand):
    content = hourly("time;meter id;import kWh", [4711] * 72, KWH) + hourly("", [4712] * 72, SUN)
    with pytest.raises(UnsettledError, match=r"4711.*4712"):
        understand(content)
    assert understand(content, load_column=("4711",)).readings.load_wh.tolist() == WH


def test_a_sum_beside_its_parts_counts_once(understand):
    content = hourly(
        "time;Import T1 kWh;Import T2 kWh;Import kWh;Import kW", KWH, KWH, *[[2 * x for x in KWH]] * 2
    )
    assert understand(content).import_kwh == pytest.approx(2 * sum(KWH))


def test_a_counter_survives_glitches_and_a_restart(understand):
    readings = [5000 + sum(KWH[:n]) for n in range(73)]
    readings[10], readings[20] = 0, "unavailable"
    readings[50:] = [sum(KWH[49:n]) for n in range(50, 73)]
    found = understand(hourly("time;Import register kWh", readings))
    assert found.import_kwh == pytest.approx(sum(KWH))
    assert found.readings.load_wh[21:].tolist() == WH[21:]
    assert notes_of(found, "comes back") and notes_of(found, "Restarts")


def test_a_daily_counter(understand):
    today = [round(sum(KWH[n - (n - 1) % 24 - 1 : n]), 3) for n in range(1, 73)]
    found = understand(hourly("time;Import today kWh", today, start=JUNE + timedelta(hours=1)))
    assert found.readings.load_wh.tolist() == WH[1:]


def test_an_interval_that_changes_keeps_its_energy(understand):
    later = hourly("", [1000] * 48, start=JUNE + timedelta(1), minutes=30)
    found = understand(hourly("start;import W", [500] * 24) + later)
    assert found.readings.load_wh.tolist() == [250] * 48 + [500] * 48


def test_irregular_power_is_integrated(understand):
    rows = [
        f"2024-06-01 {at}Z;{w}"
        for at, w in (("00:00:00", 600), ("00:07:30", 1200), ("00:20:00", 0), ("00:29:00", 0))
    ]
    assert understand(["time;import W", *rows]).readings.load_wh.tolist()[:2] == [225, 100]


def test_load_follows_from_import_export_and_generation(understand):
    taken, given = (
        [round(max(sign * (a - b), 0), 3) for a, b in zip(KWH, SUN, strict=True)] for sign in (1, -1)
    )
    for name in ("Bezug", "Verbrauch"):
        found = understand(hourly(f"Zeit;{name} kWh;Einspeisung kWh;Erzeugung kWh", taken, given, SUN))
        assert found.readings.load_wh.tolist() == WH
        assert (found.import_kwh, found.export_kwh) == pytest.approx((sum(taken), sum(given)))


def test_a_flag_for_a_folder_overrules_no_file_but_one_for_a_file_does(write):
    files = [
        write(hourly(f"time;{name}", KWH), f"{n}.csv")
        for n, name in enumerate(("import", "import Wh", "import Wh"))
    ]
    hints = hints_by_file(files, {"unit": ["2=MWh", "kWh"]})
    totals = [understand_meter(file, ZoneInfo("UTC"), hints[file]).import_kwh for file in files]
    assert totals == pytest.approx([sum(KWH), sum(KWH) / 1000, sum(KWH) * 1000])
    with pytest.raises(InputError, match='Did you mean "home"'):
        hints_by_file([Path("home.csv")], {"unit": ["hone=kWh"]})


def test_the_command_says_what_it_understood(write, capsys):
    path = write(hourly("Zeit;Bezug kWh", KWH))
    meter(path, "Europe/Berlin")
    assert f"{sum(KWH):.3f} kWh imported" in capsys.readouterr().out
    meter(path, "Europe/Berlin", as_json=True)
    assert json.loads(capsys.readouterr().out)["last_start_utc"] == "2024-06-03T21:00:00Z"
    with pytest.raises(InputError, match="Name a new file"):
        meter(path, "UTC", out=path)
