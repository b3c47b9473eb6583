"""Real exports, against totals that were computed without this code."""

import csv
import json
from datetime import date
from zoneinfo import ZoneInfo

import pytest

from tests.formats.support import DATA, needs_data
from wattmesh._cli.meter import meter
from wattmesh_formats.meters.meter_file import read_meter, understand_meter
from wattmesh_formats.prices.price_file import read_prices
from wattmesh_formats.tables.hints import Hints, UnsettledError
from wattmesh_protocol.slots import trading_day

pytestmark = needs_data
EXPECTED = json.loads((DATA / "meters/expected.json").read_text()) if DATA.is_dir() else {}
NO_UNIT = "home_assistant_history.csv"
BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize("name", EXPECTED)
def test_an_export_gives_its_figures(name, capsys, tmp_path):
    expected = EXPECTED[name]
    flags = {"unit": ["kwh"], "direction": ["import"]} if name == NO_UNIT else {}
    meter(DATA / "meters" / name, expected["timezone"], True, tmp_path / "plain.csv", **flags)
    figures = json.loads(capsys.readouterr().out)
    keys = (
        "interval_minutes",
        "first_start_utc",
        "last_start_utc",
        "n_intervals",
        "import_kwh",
        "export_kwh",
    )
    assert {key: figures[key] for key in keys} == {key: expected[key] for key in keys}
    plain = read_meter(tmp_path / "plain.csv", BERLIN)
    assert len(plain.load_wh) == expected["n_intervals_in_span"]
    assert abs(plain.load_wh.sum() - 1000 * expected.get("consumption_kwh", expected["import_kwh"])) <= 0.5


@pytest.mark.parametrize(("hints", "asked"), [({}, ("unit", "direction")), ({"unit": "kWh"}, ("direction",))])
@pytest.mark.parametrize("zone", [BERLIN, None])
def test_a_misleading_name_is_not_believed(hints, asked, zone):
    with pytest.raises(UnsettledError) as error:
        understand_meter(DATA / "meters" / NO_UNIT, zone, Hints(**hints))
    assert error.value.hints == asked


@pytest.mark.parametrize(
    ("name", "area", "hours", "negative"),
    [("smard_2024_hourly.csv", "DE-LU", 8784, 457), ("entsoe_FR_2020.csv", None, 8784, 102)],
)
def test_a_year_of_prices_loads_whole(name, area, hours, negative):
    series = read_prices(DATA / "prices" / name, BERLIN, 0, Hints(area=area))
    assert (len(series.values), (series.values < 0).sum()) == (hours, negative)


def test_danish_prices_come_in_the_communitys_currency():
    path = DATA / "prices/energidataservice_DK2_2017.csv"
    euros, kroner = (read_prices(path, ZoneInfo("Asia/Tokyo"), 0, currency=code) for code in ("EUR", "DKK"))
    april = [euros.prices(trading_day(date(2017, 4, n), "Europe/Copenhagen", 60)) for n in range(1, 31)]
    assert round(sum(map(sum, april)) / 720 / 1000, 2) == 28.90
    with path.open() as file:
        rows = list(csv.DictReader(file, delimiter=";"))[::-1]
    assert kroner.values.tolist() == [round(1000 * float(r["SpotPriceDKK"].replace(",", "."))) for r in rows]


MISREAD = json.loads((DATA / "misread/expected.json").read_text()) if DATA.is_dir() else {}


@pytest.mark.parametrize("name", [name for name in MISREAD if name.endswith((".csv", ".xlsx"))])
def test_a_file_that_misleads_gives_its_figures(cli, name):
    expected = MISREAD[name]
    flags = ("--json", "--timezone", expected["timezone"], *expected["flags"])
    figures = json.loads(cli("meter", DATA / "misread" / name, *flags).out)
    if points := expected.get("points"):
        found = {name: own["load_kwh"] + own["generation_kwh"] for name, own in figures["members"].items()}
        assert found == {point["name"]: point["kwh"] for point in points.values()}
    else:
        keys = expected.keys() - {"timezone", "kind", "flags"}
        wanted = {key: expected[key] for key in keys}
        assert {key: figures[key] for key in keys} == pytest.approx(wanted, abs=0.00051)
