"""Plans as a household meets them: settings in, and bills and flows out."""

import json
import re
from collections import Counter
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.support import ROOT, give_free_ports, log_of, rows_of

pytestmark = pytest.mark.soak

START = datetime(2027, 1, 4, tzinfo=UTC)
CAR = '[[household.vehicles]]\nname = "car"\n'


def banded(price, *bands, export=0.05):
    listed = ", ".join(f'{{ from = "{start}", to = "{end}", price = {own} }}' for start, end, own in bands)
    return f"import = {{ price = {price}, bands = [{listed}] }}\nexport = {export}\n"


NIGHT = banded(0.40, ("00:00", "06:00", 0.10))


def set_up(folder, name, tariff, settings):
    """Gives a member this tariff and these tables, with the roster's flags that they need."""
    path = folder / "nodes" / name / "node.toml"
    path.write_text(f"{path.read_text().partition('[tariff]')[0]}[tariff]\n{tariff}\n{settings}")
    roster = (folder / "community.toml").read_text()
    for table, flag in (("[household", "flexible"), ("[battery", "battery")):
        if table in settings:
            roster = re.sub(rf'(name = "{name}".*?{flag} = )\w+', r"\1true", roster, count=1, flags=re.DOTALL)
    (folder / "community.toml").write_text(roster)


class Street:
    """Homes with a day's load and generation in kW, the same for a fortnight."""

    def __init__(self, cli, folder):
        self.cli, self.folder, self.run = cli, folder / "street", folder / "run"
        self.start = START

    def found(self, tariff, *options, **homes):
        for name, (load_kw, generation_kw, _) in homes.items():
            sides = np.resize(load_kw, 14 * 24), np.resize(generation_kw, 14 * 24)
            rows = (
                f"{START + timedelta(hours=n)},{a},{b}\n" for n, (a, b) in enumerate(zip(*sides, strict=True))
            )
            (self.folder.parent / f"{name}.csv").write_text(
                "timestamp,load_kwh,generation_kwh\n" + "".join(rows)
            )
        files = [self.folder.parent / f"{name}.csv" for name in homes]
        prices = ("--import-price", 0.4, "--export-price", 0.05, "--forecast", "perfect")
        assert (
            self.cli("init", self.folder, "--meters", *files, "--timezone", "UTC", *prices, *options).code
            == 0
        )
        for name, (*_, settings) in homes.items():
            set_up(self.folder, name, tariff[name] if isinstance(tariff, dict) else tariff, settings)
        return self

    def play(self, days, *options):
        self.ended = self.cli(
            "simulate", self.folder, "--start", self.start.date(), "--days", days, "--out", self.run, *options
        )
        assert self.ended.code == 0, self.ended
        self.bills = {
            row.pop("node"): {k: float(v) for k, v in row.items()} for row in rows_of(self.run / "bills.csv")
        }
        return self

    def by_hour(self, column, name="home", leaving_out="battery"):
        sums = Counter()
        for row in rows_of(self.run / "flows.csv"):
            sums[row["slot_start"]] += float(row[column]) * (
                row["node"] == name and row["market"] != leaving_out
            )
        return np.array(list(sums.values()))

    def daily_bills(self):
        return self.by_hour("amount").reshape(-1, 24).sum(axis=1)


@pytest.fixture
def street(cli, tmp_path):
    return Street(cli, tmp_path)


def at(hours, kw):
    return np.where(np.isin(np.arange(24), hours), kw, 0)


def test_a_parked_car_does_not_sell_for_less_than_it_has_paid(street):
    car = CAR + "capacity_kwh = 60\ncharge_kw = 7\ndischarge_kw = 7"
    tariff = banded(0.40, ("00:00", "06:00", 0.28))
    bill = street.found(tariff, home=(0.3, 0, car), one=(2, 0, ""), two=(2, 0, "")).play(2).bills["home"]
    covered = 2 * (6 * 0.3 * 0.28 + 18 * 0.3 * 0.28 / 0.95 / 0.9)
    assert bill["bill"] == bill["bill_alone"] == pytest.approx(covered, abs=0.01) and covered < 5.33


def test_a_car_is_not_charged_dearly_to_be_half_full_at_midnight(street):
    car = CAR + 'capacity_kwh = 60\ncharge_kw = 11\ntrips = [{ from = "07:00", to = "18:00", km = 200 }]'
    bills = street.found(NIGHT, home=(0, 0, car)).play(4).daily_bills()
    assert bills[0] < 4.21 and bills[1:].tolist() == pytest.approx([4.21] * 3, abs=0.002)


def test_all_that_a_car_drives_is_charged(street):
    car = CAR + 'capacity_kwh = 60\ncharge_kw = 7\ntrips = [{ from = "08:00", to = "23:00", km = 225 }]'
    charged_kwh = street.found(NIGHT, home=(0, 0, car)).play(4).by_hour("energy_kwh")
    level_kwh = 30 + (0.95 * charged_kwh - np.resize(at(range(8, 23), 3), 96)).cumsum()
    assert level_kwh.min() >= 11.995 and level_kwh.max() <= 60.005


def test_charge_and_unfinished_tasks_outlast_a_restart(street):
    settings = CAR + "capacity_kwh = 60\ncharge_kw = 7\n"
    settings += 'trips = [{ from = "20:00", to = "03:00", km = 150 }]\n'
    settings += '[[household.tasks]]\nname = "wash"\npower_kw = 1\nhours = 3\nfrom = "22:00"\nto = "02:00"'
    bill = street.found(NIGHT, home=(0.2, 0, settings)).play(4).bills["home"]["bill"]
    give_free_ports(street.folder)
    for days in (1, 2, 4):
        assert (
            street.cli("node", street.folder / "nodes/home", "--start", START.date(), "--days", days).code
            == 0
        )
    assert street.cli("report", street.folder).code == 0
    assert float(rows_of(street.folder / "bills.csv")[0]["bill"]) == bill > 20


def test_a_task_runs_through_midnight(street):
    task = '[[household.tasks]]\nname = "wash"\npower_kw = 1\nhours = 3\nfrom = "22:00"\nto = "02:00"'
    drawn_kwh = street.found(NIGHT, home=(0, 0, task)).play(3).by_hour("energy_kwh")
    assert drawn_kwh.nonzero()[0].tolist() == [23, 24, 25, 47, 48, 49, 71]


@pytest.mark.parametrize(
    "need",
    [
        '[[household.tasks]]\nname = "tank"\npower_kw = 10\nhours = 2\ninterruptible = true',
        CAR + 'capacity_kwh = 60\ncharge_kw = 11\ntrips = [{ from = "08:00", to = "17:00", km = 95 }]',
    ],
)
def test_one_dear_hour_does_not_drive_load_out_of_the_cheap_ones(street, need):
    tariff = banded(0.35, ("00:00", "03:00", 0.20), ("18:00", "19:00", 10))
    assert street.found(tariff, home=(0, 0, need)).play(2).daily_bills() == pytest.approx(4.00, abs=0.001)


def test_a_slot_that_a_band_cuts_has_its_mean_price(street):
    tariff = banded(0.40, ("00:30", "04:30", 0.10))
    assert street.found(tariff, home=(at([0], 7), 0, "")).play(1).bills["home"]["bill"] == 1.75


@pytest.mark.parametrize("forecast", ["perfect", "past"])
@pytest.mark.parametrize(("control", "bill"), [("planned", -0.31), ("rule", 4.30)])
def test_a_planned_battery_is_paid_to_charge(street, control, bill, forecast):
    tariff, battery = banded(0.40, ("02:00", "04:00", -0.10), export=-0.15), "[battery]\ncapacity_kwh = 10\n"
    street.found(
        tariff, "--forecast", forecast, home=(0.5, 0, f'{battery}control = "{control}"'), other=(1, 0, "")
    )
    assert street.play(3).daily_bills() == pytest.approx(bill, abs=0.002)


@pytest.mark.parametrize(("forecast", "differs"), [("past", False), ("perfect", True)])
def test_a_simulated_plan_knows_no_dynamic_price_that_is_not_yet_published(cli, tmp_path, forecast, differs):
    """In one of two runs, the second day is dear. A battery that knew so would fill up on the first."""
    first_days = []
    for dear in (0.2, 0.9):
        (folder := tmp_path / str(dear)).mkdir()
        rows = (f"{START + timedelta(hours=n)},{dear if n // 24 == 1 else 0.2}\n" for n in range(14 * 24))
        (folder / "prices.csv").write_text("timestamp,price\n" + "".join(rows))
        tariff = f'import = {{ file = "{folder / "prices.csv"}" }}\nexport = 0\n'
        battery = '[battery]\ncapacity_kwh = 10\ncontrol = "planned"'
        street = Street(cli, folder).found(tariff, "--forecast", forecast, home=(0.5, 0, battery))
        first_days.append(street.play(1).daily_bills()[0])
    assert first_days[0] == pytest.approx(24 * 0.5 * 0.2) and (first_days[1] > first_days[0]) == differs


def test_a_trip_that_cannot_be_made_is_in_the_output_and_the_report(street):
    car = (
        CAR.replace("car", "<van>")
        + 'capacity_kwh = 40\ncharge_kw = 7\ntrips = [{ from = "08:00", to = "17:00", km = 250 }]'
    )
    said = "is 18.000 kWh short for its trip"
    out = street.found(NIGHT, home=(0, 0, car)).play(3).ended.out
    assert f"home, 2027-01-04: <van> {said}" in out and "2 later days" in out
    assert f"&lt;van&gt; {said}" in (street.run / "report.html").read_text()
    assert said in street.cli("report", street.run / "nodes/home").out


@pytest.mark.parametrize("control", ["planned", "rule"])
def test_the_connection_holds_with_either_battery(street, control):
    settings = f'[battery]\ncapacity_kwh = 20\nbuy_price = 0.2\ncontrol = "{control}"\n'
    settings += "[household]\nconnection_kw = 3\n"
    settings += CAR + 'capacity_kwh = 60\ncharge_kw = 11\ntrips = [{ from = "15:00", to = "18:00", km = 60 }]'
    street.found(NIGHT, home=(1, 0, settings), farm=(at([19], 30), at([12], 30), "")).play(3)
    assert 2.99 < abs(street.by_hour("energy_kwh")).max() <= 3 + 1e-9
    assert not log_of(street.run, "home", "plan_falls_short")


def test_generation_is_given_up_rather_than_exported_at_a_loss_or_past_the_limit(street):
    tariff = (
        'import = 0.3\nexport = { price = 0.05, bands = [{ from = "12:00", to = "13:00", price = -0.2 }] }'
    )
    settings = "[battery]\ncapacity_kwh = 1\n[household]\nconnection_kw = 4\ncurtail = true"
    street.found(tariff, home=(0.5, at([11, 12, 13], 8), settings)).play(2)
    assert street.by_hour("energy_kwh")[35:38].tolist() == [-4, 0, -4]


def test_a_standing_charge_is_in_the_bill_the_bill_alone_and_the_statement(street):
    tariff = "import = 0.3\nexport = 0\nstanding_charge = 0.5\n"
    tariff += "[[tariff.changes]]\nstart = 2027-01-06\nstanding_charge = 0.6"
    bill = street.found(tariff, home=(1, 0, ""), other=(1, 0, "")).play(3).bills["home"]
    assert bill == {"bill": 23.2, "bill_alone": 23.2, "saving": 0, "unmetered_slots": 0}
    charges = [
        row["amount"] for row in rows_of(street.run / "flows.csv") if row["counterparty"] == "standing charge"
    ]
    assert charges == ["0.50"] * 4 + ["0.60"] * 2
    statement = json.loads(street.cli("statement", street.run, "--month", "2027-01", "--json").out)
    assert statement["members"]["home"]["utility"] == 23.2


@pytest.mark.parametrize(("their_export", "gains"), [(0.05, True), (0.39, False)])
def test_a_member_risks_only_what_it_has_saved_on_a_price_that_it_cannot_know(
    street, cli, tmp_path, their_export, gains
):
    """Midday in the pool beats the night tariff, unless the neighbour asks far more than the member would."""
    car = CAR + 'capacity_kwh = 60\ncharge_kw = 7\ntrips = [{ from = "17:00", to = "20:00", km = 60 }]'
    tariff = banded(0.40, ("00:00", "06:00", 0.28))
    tariffs = {"home": tariff, "farm": f"import = 0.4\nexport = {their_export}"}
    street.found(tariffs, home=(1, 0, car), farm=(0, at(range(10, 15), 20), "")).play(8)
    (tmp_path / "apart").mkdir()
    apart = Street(cli, tmp_path / "apart").found(tariff, home=(1, 0, car)).play(8)
    assert street.bills["home"]["bill_alone"] == pytest.approx(apart.bills["home"]["bill"], abs=0.011)
    assert (street.daily_bills().cumsum() <= apart.daily_bills().cumsum() + 1e-6).all()
    assert (street.by_hour("energy_kwh")[-14:-9].sum() > 15) == gains


def test_no_example_home_pays_more_than_if_its_car_never_fed_back(cli, tmp_path, street_files):
    def bills(name, edit):
        folder, examples = tmp_path / name, sorted((ROOT / "docs/examples").glob("*.toml"))
        options = ("--timezone", "America/Los_Angeles", "--import-price", 0.4, "--export-price", 0.05)
        cli("init", folder, "--meters", *street_files[:4], *options, "--forecast", "perfect")
        for number, path in enumerate(street_files[:4]):
            set_up(
                folder,
                path.stem,
                banded(0.40, ("00:00", "06:00", 0.28)),
                edit(examples[number % 2].read_text()),
            )
        assert (
            cli("simulate", folder, "--start", "2017-01-09", "--days", 7, "--out", folder / "run").code == 0
        )
        return np.array(
            [[float(row["bill"]), float(row["bill_alone"])] for row in rows_of(folder / "run/bills.csv")]
        )

    feeding, never = bills("feeds", str), bills("never", lambda text: text.replace("discharge_kw = 5", ""))
    assert (feeding[:, 0] <= feeding[:, 1]).all() and (feeding[::2, 1] < never[::2, 1]).all()
    assert (feeding[::2, 0] < never[::2, 0]).all()
