"""Self-sufficiency, self-consumption, the peak and CO2, against a day worked by hand."""

import json

import numpy as np
import pytest

import wattmesh
from tests.support import edit, street_folder

PRICES = {"import_price": 0.30, "export_price": 0.08}


@pytest.mark.parametrize(("markets", "bought_kwh"), [(["retail"], 3 + 46 - 2), ([], 3 + 46)])
def test_a_day_by_hand(markets, bought_kwh):
    """In half hours. ash uses 1 kWh in each, and makes 6 in two; birch uses 1 in those two, and 1 more."""
    generation, load = np.zeros(48), np.zeros(48)
    generation[24:26], load[24:26], load[40] = 6, 1, 1
    community = wattmesh.Community("UTC", slot_minutes=30, markets=markets)
    community.add("ash", "2027-03-01", np.ones(48), generation, **PRICES)
    community.add("birch", "2027-03-01", load, **PRICES)
    community._street = community._street.changed({"co2_g_per_kwh": 400})
    assert community.simulate().indicators == pytest.approx(
        {
            "self_sufficiency": 1 - bought_kwh / 51,
            "self_consumption": (51 - bought_kwh) / 12,
            "peak_kw": 4,
            "peak_export_kw": 8,
            "co2_kg": 0.4 * bought_kwh,
        }
    )


@pytest.mark.parametrize("columns", ["import_kwh,export_kwh", "load_kwh,generation_kwh"])
def test_the_shares_are_unknown_where_a_grid_meter_hides_what_a_home_uses_of_its_own(
    cli, tmp_path, monkeypatch, columns
):
    """ash has panels, birch has none, and the roof has no load. Only ash can use its own energy unseen."""
    monkeypatch.chdir(tmp_path)
    noon = np.arange(24) // 4 == 3
    for name, sides in {
        "ash": (~noon, noon),
        "birch": (np.ones(24), 0 * noon),
        "roof": (0 * noon, noon),
    }.items():
        rows = (
            f"2027-03-01T{hour:02}:00Z,{a:.0f},{b:.0f}\n" for hour, (a, b) in enumerate(np.transpose(sides))
        )
        (tmp_path / f"{name}.csv").write_text(f"timestamp,{columns}\n" + "".join(rows))
    terms = "--timezone", "UTC", "--import-price", 0.3, "--export-price", 0.08, "--markets", "retail"
    street = tmp_path / "street"
    assert cli("init", street, "--meters", *tmp_path.glob("*.csv"), *terms).code == 0
    is_known = columns.startswith("load")
    rows = json.loads(cli("sweep", street, "--vary", "network_fee=0", "--json").out)["rows"]
    shares = {row["member"]: (row["self_sufficiency"], row["self_consumption"]) for row in rows}
    assert shares == {
        "ash": (0, 0.5) if is_known else (None, None),
        "birch": (pytest.approx(4 / 24), None),
        "roof": (None, 0.5),
    }
    assert rows[0]["street_self_sufficiency"] == (pytest.approx(4 / 44) if is_known else None)
    assert ("Self-sufficiency" in cli("simulate", street, "--out", tmp_path / "run").out) == is_known
    assert (
        "<progress" in (tmp_path / "run/report.html").read_text().partition("Self-sufficiency</h2>")[2]
    ) == is_known
    assert ("Self-sufficiency" in cli("compare", street, "--rules", "pro-rata").out) == is_known


def test_a_run_prints_them_and_co2_only_where_an_intensity_is_given(cli, tmp_path):
    street = street_folder(tmp_path / "street", markets=("retail",))
    ended = cli("simulate", street, "--days", 1, "--out", tmp_path / "plain")
    assert "Self-sufficiency " in ended.out and "Self-consumption " in ended.out and "CO2" not in ended.out
    edit(street / "community.toml", "seed = 0", "co2_g_per_kwh = 0.38\nseed = 0")
    assert "looks like kilograms" in cli("simulate", street, "--days", 1, "--out", tmp_path / "run").err
    edit(street / "community.toml", "0.38", "380")
    ended = cli("simulate", street, "--days", 1, "--out", tmp_path / "run")
    assert "CO2 " in ended.out and " kg of CO2" in (tmp_path / "run/report.html").read_text()
