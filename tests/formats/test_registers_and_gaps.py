"""Import and export stay apart, and what a file lacks is estimated or unknown, but never zero."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from tests.formats.support import VIENNA, Home, counter, plus, rows
from wattmesh._cli.meter import meter
from wattmesh_formats.meters.members import understand_members
from wattmesh_formats.meters.meter_file import in_slots, meter_text
from wattmesh_formats.meters.plain import exact_readings
from wattmesh_formats.tables.hints import Hints
from wattmesh_orchestrator.accounts.readings import Quality, Readings

HOME = Home(days=4)
BOTH_WAYS = [30 * bool(sun) for sun in HOME.sun]
TAKEN, GIVEN = plus(HOME.taken, BOTH_WAYS), plus(HOME.given, BOTH_WAYS)
EDGES = [*HOME.starts, HOME.ends[-1]]
REGISTERS = "Start;Import kWh;Export kWh"


def by_hour(energy_wh):
    return np.reshape(energy_wh, (-1, 4)).sum(axis=1).tolist()


def in_hours(readings):
    return in_slots(readings, 3600, VIENNA, Path())


def without(energy_wh, gap):
    return [None if at in gap else wh for at, wh in enumerate(energy_wh)]


def no_zeros(energy_wh):
    return [wh or None for wh in energy_wh]


def columns(readings):
    return readings.start, readings.registers, np.array(readings.columns).tolist()


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        (REGISTERS, (HOME.starts, TAKEN, GIVEN)),
        (REGISTERS, (HOME.starts, TAKEN, no_zeros(GIVEN))),
        ("timestamp;import_kwh;export_kwh", (HOME.starts, TAKEN, GIVEN)),
        ("Start;Consumption kWh;Export kWh", (HOME.starts, TAKEN, GIVEN)),
        ("Time;1.8.0 kWh;2.8.0 kWh", (EDGES, counter(TAKEN), counter(GIVEN))),
        (f"{REGISTERS};PV kWh", (HOME.starts, TAKEN, GIVEN, HOME.sun)),
        (f"{REGISTERS};PV kWh;Load kWh", (HOME.starts, TAKEN, GIVEN, HOME.sun, HOME.load)),
        ("Start;Import kWh;PV kWh;Load kWh", (HOME.starts, TAKEN, HOME.sun, HOME.load)),
        ("Start;Export kWh;PV kWh;Load kWh", (HOME.starts, GIVEN, HOME.sun, HOME.load)),
    ],
    ids=range(9),
)
def test_both_registers_reach_the_slots_also_through_the_plain_format(understand, header, cells):
    readings = understand([header, *rows(*cells)]).readings
    written = meter_text(readings, VIENNA)
    assert columns(exact_readings(written.encode())) == columns(readings)
    assert columns(understand(written).readings) == columns(readings)
    hours = in_hours(readings)
    assert (hours.import_wh.tolist(), hours.export_wh.tolist()) == (by_hour(TAKEN), by_hour(GIVEN))
    assert not hours.quality.any() and ("PV" not in header or hours.load_wh.tolist() == by_hour(HOME.load))


@pytest.mark.parametrize(
    ("header", "cells"),
    [("Start;Net kWh", (HOME.net,)), (REGISTERS, (no_zeros(HOME.taken), no_zeros(HOME.given)))],
)
def test_finer_intervals_of_one_direction_each_give_both_registers(understand, header, cells):
    hours = in_hours(understand([header, *rows(HOME.starts, *cells)]).readings)
    assert (hours.import_wh.tolist(), hours.export_wh.tolist()) == (by_hour(HOME.taken), by_hour(HOME.given))
    assert hours.two_way_wh.any() and not hours.quality.any()


@pytest.mark.parametrize("header", ["Start;Load kWh;PV kWh", "timestamp;load_kwh;generation_kwh"])
def test_load_and_generation_alone_are_netted_in_the_slot(understand, header):
    hours = in_hours(understand([header, *rows(HOME.starts, HOME.load, HOME.sun)]).readings)
    assert hours.import_wh.tolist() == [max(0, wh) for wh in by_hour(HOME.net)]


def test_the_registers_count_where_a_battery_lies_between_them_and_the_load(understand):
    taken = [wh // 2 for wh in TAKEN]
    found = understand(
        [f"{REGISTERS};PV kWh;Load kWh", *rows(HOME.starts, taken, GIVEN, HOME.sun, HOME.load)]
    )
    assert (found.readings.import_wh.tolist(), found.readings.export_wh.tolist()) == (taken, GIVEN)
    assert "A battery does that" in found.notes[0]


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(("length", "quality"), [(8, "ESTIMATED"), (9, "UNKNOWN"), (200, "UNKNOWN")])
def test_a_gap_in_either_register_is_estimated_if_short_and_else_unknown(understand, side, length, quality):
    gap, cells = range(141, 141 + length), [TAKEN, GIVEN]
    line = np.linspace(cells[side][gap.start - 1], cells[side][gap.stop], length + 2)[1:-1]
    cells[side] = without(cells[side], gap)
    readings = understand([REGISTERS, *rows(HOME.starts, *cells)]).readings
    assert readings.quality.tolist() == [Quality[quality] * (at in gap) for at in range(len(TAKEN))]
    if quality == "ESTIMATED":
        assert np.abs((readings.import_wh, readings.export_wh)[side][gap] - line).max() <= 1
    hours = in_hours(readings)
    assert hours.quality.tolist() == readings.quality.reshape(-1, 4).max(axis=1).tolist()
    assert not np.array(hours.columns[:3])[:, ~hours.is_known].any()


def test_a_counters_gain_over_a_silence_is_an_estimate(understand):
    lines = rows(EDGES, counter(HOME.load))
    readings = understand(["Time;1.8.0 kWh", *lines[:101], *lines[200:]]).readings
    assert readings.quality.tolist() == [100 <= at < 200 for at in range(len(HOME.load))]
    assert readings.import_wh.sum() == sum(HOME.load)


def test_an_inverter_that_sleeps_and_panels_that_are_new_leave_no_gap(understand):
    asleep = understand(["Start;PV kWh", *rows(HOME.starts, no_zeros(HOME.sun))]).readings
    new = understand([REGISTERS, *rows(HOME.starts, TAKEN, without(GIVEN, range(192)))]).readings
    assert not asleep.quality.any() and not new.quality.any()


def test_an_inverter_that_sleeps_through_a_whole_day_has_a_gap(understand):
    home = Home(days=8)
    cells = home.starts, home.load, without(no_zeros(home.sun), range(192, 288))
    readings = understand(["Start;Load kWh;PV kWh", *rows(*cells)]).readings
    assert np.flatnonzero(~readings.is_known).tolist() == list(range(96 + 17 * 4, 288 + 8 * 4))


def test_a_gap_in_one_of_two_plants_is_a_gap(understand):
    cells = HOME.starts, HOME.load, HOME.sun, without(HOME.wind, range(100, 150))
    found = understand(["Start;Load kWh;PV kWh;Wind kWh", *rows(*cells)], generation_column=("PV", "Wind"))
    assert np.flatnonzero(~found.readings.is_known).tolist() == list(range(100, 150))


def test_a_repeated_hour_that_comes_once_gains_no_energy(understand):
    home = Home(first=date(2024, 10, 26), minutes=60)
    lines = rows(home.starts, home.load)
    readings = understand(["Start;Import kWh", *lines[:27], *lines[28:]]).readings
    assert readings.import_wh.sum() == sum(home.load) - home.load[27]
    assert readings.quality.nonzero()[0].tolist() == [26, 27]


@pytest.mark.parametrize("seed", range(4))
def test_the_plain_format_keeps_how_each_slot_is_known(understand, seed):
    draw = np.random.default_rng(seed)
    quality = np.append(draw.integers(0, 3, 60), [Quality.UNKNOWN])
    written = Readings.of_registers(HOME.start, 900, *draw.integers(0, 900, (2, 61)) * (quality < 2), quality)
    text = meter_text(written, VIENNA)
    assert columns(exact_readings(text.encode())) == columns(written) == columns(understand(text).readings)
    assert columns(understand(text.replace("quality\n", "quality\n,kWh,kWh,kWh,kWh,\n")).readings) == columns(
        written
    )
    assert understand(text, gaps="zero").readings.quality.tolist() == (quality % 2).tolist()


def test_nem12_says_which_values_are_estimates(understand):
    days = [
        f"300,2024060{day},{'0.5,' * 48}{flag},,," for day, flag in enumerate(("A", "S14", "V", "N", "A"), 1)
    ]
    days[2] += "\n400,1,40,A,,\n400,41,48,E52,,"
    readings = understand(["200,NMI1,E1,1,E1,N1,M1,KWH,30,", *days]).readings
    assert readings.quality.tolist() == [0] * 48 + [1] * 48 + [0] * 40 + [1] * 8 + [2] * 48 + [0] * 48


def test_a_homes_two_meters_are_two_registers_and_a_gap_in_one_is_the_homes(write):
    lines = rows(HOME.starts, "A", "Consumption", without(HOME.load, range(100, 120)))
    lines += rows(HOME.starts, "B", "Generation", HOME.sun)
    path = write(["Start;Meter;Direction;kWh", *lines])
    found = understand_members({path: Hints()}, VIENNA, {"A": "home", "B": "home"}, lambda *_: None)
    readings = found["home"].readings
    assert np.flatnonzero(~readings.is_known).tolist() == list(range(100, 120))
    assert (readings.import_wh == HOME.load * readings.is_known).all()
    assert (readings.export_wh == HOME.sun * readings.is_known).all()


def test_the_command_reports_registers_and_gaps(write, capsys):
    path = write([REGISTERS, *rows(HOME.starts, without(TAKEN, [5, *range(100, 120)]), GIVEN)])
    meter(path, VIENNA.key)
    assert "1 estimated, 20 unknown" in (out := capsys.readouterr().out) and "went both ways" in out
    meter(path, VIENNA.key, True)
    figures = json.loads(capsys.readouterr().out)
    assert (figures["registers"], figures["unknown_intervals"]) == (["import", "export"], 20)
