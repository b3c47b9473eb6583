"""Heat and peak charges as a household meets them: settings in, and bills and flows out."""

from datetime import timedelta

import numpy as np
import pytest

from tests.runs.markets.test_plans import CAR, NIGHT, START, Street, at
from tests.support import ROOT, give_free_ports, log_of, rows_of

pytestmark = pytest.mark.soak

PUMP = '[[household.heat]]\nname = "heat pump"\ncop = 3\ndemand = "../../../heat.csv"\n'
PEAK = "peak = { per_kw = 4.0, least_kw = 2.5 }\n"


@pytest.fixture
def street(cli, tmp_path):
    rows = (f"{START + timedelta(hours=hour)},1\n" for hour in range(14 * 24))
    (tmp_path / "heat.csv").write_text("timestamp,heat_kwh\n" + "".join(rows))
    return Street(cli, tmp_path)


@pytest.mark.parametrize(("store_kwh", "bill"), [(12, 1.40), (0, 2.60)])
def test_a_store_of_heat_fills_at_night(street, store_kwh, bill):
    street.found(NIGHT, home=(0, 0, f"{PUMP}power_kw = 3\nstore_kwh = {store_kwh}"), other=(1, 0, "")).play(3)
    assert street.daily_bills() == pytest.approx(bill, abs=0.001)
    assert not log_of(street.run, "home", "plan_falls_short")


def test_heat_is_carried_over_midnight_and_restarts(street):
    """Only the last hour is cheap, and a tenth of what is stored leaks in each of the next ones."""
    tariff = 'import = { price = 3, bands = [{ from = "23:00", to = "24:00", price = 0.3 }] }\nexport = 0\n'
    street.found(tariff, home=(0, 0, f"{PUMP}power_kw = 3\nstore_kwh = 4\nloss_per_hour = 0.1"))
    left_kwh = ((((4 * 0.9 - 1) * 0.9 - 1) * 0.9) - 1) * 0.9
    later = (20 - left_kwh) / 3 * 3 + 5 / 3 * 0.3
    assert street.play(3).daily_bills() == pytest.approx([23.5, later, later], abs=0.01)
    give_free_ports(street.folder)
    for days in (1, 3):
        assert (
            street.cli("node", street.folder / "nodes/home", "--start", START.date(), "--days", days).code
            == 0
        )
    assert street.cli("report", street.folder).code == 0
    assert float(rows_of(street.folder / "bills.csv")[0]["bill"]) == street.bills["home"]["bill"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (f"{PUMP}power_kw = 0.25", "though it heats ahead"),
        (f"[household]\nconnection_kw = 0.25\n{PUMP}power_kw = 3", "as the connection cannot carry it"),
    ],
)
def test_heat_that_cannot_be_given_is_in_the_output_and_the_report(street, settings, cause):
    said = f"heat pump is 6.000 kWh of heat short, {cause}"
    assert said in " ".join(street.found(NIGHT, home=(0, 0, settings)).play(2).ended.out.split())
    assert said in (street.run / "report.html").read_text()
    assert street.by_hour("energy_kwh").tolist() == [0.25] * 48


def test_heat_comes_before_the_car_where_the_connection_is_tight(street):
    car = CAR + 'capacity_kwh = 40\ncharge_kw = 7\ntrips = [{ from = "08:00", to = "17:00", km = 150 }]'
    street.found(NIGHT, home=(0, 0, f"[household]\nconnection_kw = 1\n{PUMP}power_kw = 3\n{car}")).play(3)
    assert {line["name"] for line in log_of(street.run, "home", "plan_falls_short")} == {"car"}


@pytest.mark.parametrize("markets", ["auction,storage,retail", "auction"])
def test_a_heat_pump_moves_into_a_neighbours_sun(street, markets):
    homes = {"home": (0.5, 0, f"{PUMP}power_kw = 3\nstore_kwh = 12"), "farm": (0, at(range(10, 15), 20), "")}
    street.found("import = 0.3\nexport = 0.05\n", "--markets", markets, **homes).play(10)
    heat_kwh = 3 * (street.by_hour("energy_kwh") - 0.5)
    stored_kwh = (heat_kwh - 1).cumsum()
    assert stored_kwh.min() > -0.05 and stored_kwh.max() < 12.05
    # Unmoved it would take 5 kWh in those hours. It must end each day as its own plan does, which is empty.
    assert heat_kwh[-14:-9].sum() > 12
    assert street.bills["home"]["bill_alone"] == pytest.approx(10 * 0.3 * (12 + 8), abs=0.01)


def test_a_planned_battery_waits_for_the_sun_that_the_connection_cannot_carry(street):
    settings = '[battery]\ncapacity_kwh = 6\ncontrol = "planned"\ncharge_efficiency = 1\n'
    settings += "discharge_efficiency = 1\nwear = 0\n[household]\nconnection_kw = 5\ncurtail = true"
    sun = at(range(9, 15), 4) + at(range(11, 14), 3)
    street.found("import = 0.3\nexport = 0.15\n", home=(at([18, 19, 20], 2), sun, settings)).play(2)
    assert street.daily_bills() == pytest.approx(-4.05)


COMMUTER = CAR + 'capacity_kwh = 60\ncharge_kw = 11\ntrips = [{ from = "17:00", to = "20:00", km = 95 }]'


def test_a_car_charges_as_slowly_as_the_cheap_hours_allow_under_a_peak_charge(street):
    street.found(NIGHT + PEAK, home=(0, 0, COMMUTER)).play(8)
    assert street.by_hour("energy_kwh").max() == pytest.approx(20 / 6, abs=0.002)
    assert street.bills["home"]["bill"] == pytest.approx(8 * 20 * 0.1 + 4 * 20 / 6, abs=0.02)


@pytest.mark.parametrize("markets", ["auction,storage,retail", "auction"])
def test_a_neighbours_sun_does_not_tempt_a_car_past_the_peak(street, markets):
    homes = {"home": (0, 0, COMMUTER), "farm": (0, at([12], 30), "")}
    street.found(f"import = 0.3\nexport = 0\n{PEAK}", "--markets", markets, **homes).play(4)
    drawn_kwh = street.by_hour("energy_kwh")
    assert drawn_kwh.max() == 2.5 and drawn_kwh[-12] > 2.4 and street.bills["home"]["saving"] > 0.5


@pytest.mark.parametrize("forecast", ["perfect", "past"])
def test_a_planned_battery_takes_the_top_off_the_month_and_buys_under_it(street, forecast):
    battery = '[battery]\ncapacity_kwh = 20\ncontrol = "planned"\n'
    street.found(NIGHT + PEAK, "--forecast", forecast, home=(at([18], 6), 0, battery), other=(1, 0, ""))
    street.start = START + timedelta(3)
    assert street.play(5).by_hour("energy_kwh").max() <= 2.5
    assert street.bills["home"]["bill"] == pytest.approx(10 + 5 * 6 / 0.95**2 * 0.1, abs=0.02)


def test_a_task_keeps_clear_of_an_hour_that_is_busy_on_some_days(street):
    """The kettle's hour is the cheapest, and on average it would have room."""
    task = '[[household.tasks]]\nname = "wash"\npower_kw = 2\nhours = 1'
    tariff = (
        'import = { price = 0.3, bands = [{ from = "03:00", to = "04:00", price = 0.29 }] }\nexport = 0\n'
    )
    load_kw = np.concatenate([at([3], 2.5), np.zeros(5 * 24)])
    street.found(tariff + PEAK, "--forecast", "past", home=(load_kw, 0, task))
    street.start = START + timedelta(5)
    assert street.play(9).by_hour("energy_kwh").max() == 2.5


def test_the_example_home_is_dealt_out_with_its_files(cli, tmp_path, street_files):
    folder, example = tmp_path / "street", ROOT / "docs/examples/heat/heat-pump.toml"
    options = ("--timezone", "America/Los_Angeles", "--import-price", 0.3, "--export-price", 0.08)
    assert cli("init", folder, "--meters", *street_files[:3], "--households", example, *options).code == 0
    ended = cli("simulate", folder, "--start", "2017-04-03", "--days", 2, "--out", tmp_path / "run")
    assert ended.code == 0 and "short" not in ended.out
    assert all(line["energy_wh"] > 9000 for line in log_of(tmp_path / "run", "home-02", "planned"))
    late = cli("simulate", folder, "--start", "2017-04-30", "--days", 2, "--out", tmp_path / "late")
    assert late.code == 2 and "april.csv: runs from" in late.err and "leaves out 2017-05-01" in late.err
