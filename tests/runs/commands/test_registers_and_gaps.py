"""From a meter file to its bill, through the command line: two registers, gaps and corrections."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import wattmesh
from tests.support import edit, has_logged, rows_of

HOURS = np.arange(7 * 24)
BY_DAY = (HOURS % 24 >= 9) & (HOURS % 24 < 17)
LOAD, SUN = 0.3 + HOURS % 5 / 10, BY_DAY * (HOURS % 7 / 4)
TAKEN, GIVEN = np.maximum(LOAD - SUN, 0), np.maximum(SUN - LOAD, 0)
LACKING = (HOURS >= 24) & (HOURS < 144)
TERMS = ("--timezone", "UTC", "--import-price", "0.30", "--export-price", "0.08")
PLAIN, REGISTERS = "timestamp,load_kwh,generation_kwh", "Start,Import (kWh),Export (kWh)"


def write(path, header, *columns, without=HOURS < 0):
    lines = [
        ",".join(
            [
                f"{datetime(2024, 6, 3, tzinfo=UTC) + timedelta(hours=hour)}",
                *(f"{c[hour]:.3f}" for c in columns),
            ]
        )
        for hour in HOURS[~without].tolist()
    ]
    path.write_text("\n".join([header, *lines, ""]))
    return path


@pytest.fixture
def street(cli, tmp_path):
    def street(header, *columns, flags=(), **lacking):
        files = write(tmp_path / "ash.csv", header, *columns, **lacking), tmp_path / "elm.csv"
        write(files[1], "timestamp,load_kwh", LOAD * 0)
        made = cli("init", tmp_path / "street", *(f"--meters={file}" for file in files), *TERMS, *flags)
        assert made.code == 0, made.err
        return made

    return street


@pytest.fixture
def billed(cli, tmp_path):
    def billed(name="run"):
        ended = cli("simulate", tmp_path / "street", "--out", tmp_path / name)
        assert ended.code == 0, ended.out + ended.err
        return rows_of(tmp_path / name / "bills.csv")[0]

    return billed


@pytest.fixture
def correct(cli, tmp_path):
    def correct(header, *columns, flags=(), **lacking):
        file = write(tmp_path / "better.csv", header, *columns, **lacking)
        return cli("correct", tmp_path / "street/nodes/ash", file, *flags)

    return correct


def by_the_utility(taken, given):
    return f"{0.30 * taken.sum() - 0.08 * given.sum():.2f}"


def test_two_registers_are_billed_as_the_utility_bills_them(street, billed):
    street(REGISTERS, HOURS * 0 + 0.5, BY_DAY * 0.5)
    assert billed()["bill_alone"] == "22.96"


def test_five_days_that_a_file_lacks_are_unmetered_until_a_correction_gives_them(
    cli, tmp_path, street, billed, correct
):
    assert "on no bill: 120" in street(REGISTERS, TAKEN, GIVEN, without=LACKING).err
    bill = billed()
    assert (bill["unmetered_slots"], bill["bill"]) == (
        "120",
        by_the_utility(TAKEN[~LACKING], GIVEN[~LACKING]),
    )
    assert "incomplete" in cli("report", tmp_path / "run").out
    assert has_logged(tmp_path / "run", "ash", "readings_missing")
    assert not json.loads(cli("audit", tmp_path / "run", "--json").out)["named"]

    known = ("--known", "2024-06-09")
    assert "gives their export too: 120" in correct("Start,Import (kWh)", TAKEN, flags=known).out
    assert "now have one: 120" in correct("Start,Export (kWh)", GIVEN, flags=known).out
    bill = billed("corrected")
    assert (bill["unmetered_slots"], bill["bill"]) == ("0", by_the_utility(TAKEN, GIVEN))


def test_a_right_import_file_changes_nothing_for_a_home_that_meters_house_and_inverter(
    tmp_path, street, billed, correct
):
    street(PLAIN, LOAD, SUN)
    billed("before")
    for header, column, quantity in (
        ("Start,Import (kWh)", TAKEN, "import"),
        ("Start,Consumption (kWh)", TAKEN, "import"),
        ("Start,Consumption (kWh)", LOAD, "load"),
        ("Start,Production (kWh)", GIVEN, "export"),
        ("Start,Production (kWh)", SUN, "generation"),
    ):
        out, kwh = correct(header, column, flags=("--known", "2024-06-09")).out, f"{column.sum():.3f}"
        assert f"{kwh} kWh of {quantity} (it was {kwh})" in out and "nothing changes" in out
    assert billed()["bill"] == by_the_utility(TAKEN, GIVEN)
    assert rows_of(tmp_path / "run/flows.csv") == rows_of(tmp_path / "before/flows.csv")


def test_an_inverters_file_is_not_taken_for_the_export(tmp_path, street, correct):
    street(REGISTERS, TAKEN, GIVEN)
    assert "Pass --direction export" in correct("Start,Production (kWh)", SUN).err
    assert "grid meter" in correct("Start,PV (kWh)", SUN, flags=("--generation-column", "PV")).err
    assert not (tmp_path / "street/nodes/ash/corrections").exists()


def test_a_corrections_own_gap_leaves_the_slots_as_they_were(street, billed, correct):
    street(REGISTERS, TAKEN, GIVEN)
    gaps = LACKING | (HOURS == 5)
    assert "stay as they were: 121" in correct("Start,Import (kWh)", 2 * TAKEN, without=gaps).out
    assert billed()["bill"] == by_the_utility(np.where(gaps, TAKEN, 2 * TAKEN), GIVEN)


def test_a_modelled_turbine_stays_on_top_of_a_correction(tmp_path, street, billed, correct):
    from tests.formats.test_weather import epw

    street("Start,Import (kWh)", LOAD)
    (home := tmp_path / "street/nodes/ash").joinpath("w.epw").write_text("\n".join(epw()))
    curve = "[{ speed_ms = 0, power_kw = 0.5 }, { speed_ms = 50, power_kw = 0.5 }]"
    with (home / "node.toml").open("a") as file:
        file.write(f'[weather]\nfile = "w.epw"\nturbines = [{{ curve = {curve}, hub_height_m = 10 }}]\n')
    edit(tmp_path / "street/community.toml", "producer = false", "producer = true")
    assert f"(it was {LOAD.sum():.3f})" in correct("Start,Import (kWh)", LOAD + 0.1).out
    assert billed()["bill"] == by_the_utility(np.maximum(LOAD - 0.4, 0), np.maximum(0.4 - LOAD, 0))


def test_a_resampled_member_keeps_its_registers_and_its_gaps(tmp_path, street, billed):
    street(REGISTERS, HOURS * 0 + 0.5, BY_DAY * 0.5, without=LACKING)
    edit(tmp_path / "street/nodes/ash/node.toml", "[meter]", "[meter]\nscale = 2\nshift_days = 1")
    bill = billed()
    assert (bill["unmetered_slots"], bill["bill"]) == ("120", "13.12")


def test_python_takes_two_registers_and_unknown_values():
    community, taken = wattmesh.Community("UTC"), np.where(LACKING, np.nan, 0.5)
    with pytest.warns(UserWarning, match="120 slots are unknown"):
        community.add(
            "ash",
            "2024-06-03",
            import_kwh=taken,
            export_kwh=BY_DAY * 0.5,
            import_price=0.3,
            export_price=0.08,
        )
    bills = community.simulate().bills
    assert (bills["unmetered_slots"].tolist(), bills["bill"].tolist()) == ([120], [pytest.approx(6.56)])
