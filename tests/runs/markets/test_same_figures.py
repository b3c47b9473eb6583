"""`simulate`, `sweep`, `compare` and the Python API give the same figures, whatever a community uses."""

import json
import random
from collections import Counter
from dataclasses import replace
from datetime import date, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import wattmesh
from tests.runs.years.support import leave_out, spoil
from tests.support import APRIL, ROOT, by_two_registers, edit, street
from wattmesh._demo.street import TERMS
from wattmesh._results.csv_files import FLOWS_HEADER, flows_text
from wattmesh._results.figures import totals_of
from wattmesh._results.writing import write_results
from wattmesh_deploy.community.founding import found
from wattmesh_deploy.community.meters import Stay
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_nodes
from wattmesh_protocol.markets import HORIZONS, MARKETS
from wattmesh_protocol.slots import midnight
from wattmesh_protocol.units import AMOUNT_SCALE

CLOCK_CHANGE = date(2017, 3, 11)
FEATURES = ("cars", "battery", "planned", "correction", "faults", "amendment", "limit", "rekey", "stays")
FEATURES += ("registers", "netting", "gaps")
HOUSEHOLDS = sorted(ROOT.glob("docs/examples/*.toml"))
IMPORTS = ("0.20", "0.42", '{ price = 0.30, bands = [{ from = "01:00", to = "05:00", price = -0.02 }] }')
EXPORTS = ("-0.01", "0.15", '{ price = 0.05, bands = [{ from = "17:00", to = "20:00", price = 0.35 }] }')


def any_street(cli, folder, chance, features):
    """A folder as `init` makes it and its users change it."""

    def do(*arguments):
        ended = cli(*arguments)
        assert ended.code == 0, ended.err

    first, days = chance.choice([APRIL, CLOCK_CHANGE]), 3
    start, second = midnight(first, ZoneInfo(TERMS.timezone)), first + timedelta(1)
    names = ["home-01", "home-02", *chance.sample(sorted(street())[2:], 10 if "large" in features else 2)]
    meters = {name: street()[name].between(start - 86400, start + days * 86400) for name in names}
    if "registers" in features:
        meters = {name: by_two_registers(readings) for name, readings in meters.items()}
    terms = replace(
        TERMS,
        markets=tuple(m for m in MARKETS if chance.random() < (0.85 if m == "retail" else 0.6))
        or ("retail",),
        forecast=chance.choice(["past", "perfect"]),
        fee=chance.choice([0, 30_000]),
        battery_wh=4000 * bool({"battery", "planned"} & features),
        trial_days=chance.choice([0, 2]),
    )
    stays = (
        {names[2]: Stay(joins=second), names[3]: Stay(leaves=first + timedelta(2))}
        if "stays" in features
        else {}
    )
    found(
        folder, meters, terms, 35 if "large" in features else None, HOUSEHOLDS * ("cars" in features), stays
    )
    horizons = [horizon for horizon in HORIZONS if chance.random() < 0.5] or ["day-ahead"]
    edit(
        shared := folder / "community.toml", 'horizons = ["day-ahead"]', f"horizons = {json.dumps(horizons)}"
    )
    edit(shared, "firm = false", f"firm = {json.dumps(chance.random() < 0.25)}")
    if "retail" in terms.markets:
        edit(
            shared,
            'price = "median"',
            "rounds = 6\nprice = " + chance.choice(['"marginal"', '"median"', "0.19"]),
        )
    for name in names:
        own = folder / "nodes" / name / "node.toml"
        edit(own, "\nimport = 0.30", f"\nimport = {chance.choice(IMPORTS)}")
        edit(own, "\nexport = 0.08", f"\nexport = {chance.choice(EXPORTS)}")
        edit(own, "# funds = 500.00", chance.choice(["funds = 1", "auctions_at_once = 1", "#", "#"]))
        is_planned = "planned" in features and (name == "home-01" or chance.random() < 0.5)
        battery = f"[battery]\nfloor_kwh = {chance.choice([0, 1])}" + '\ncontrol = "planned"' * is_planned
        text = own.read_text().replace("[battery]", battery)
        text = text.replace("\ncharge_kw = 2.000", f"\ncharge_kw = {chance.choice([0.5, 3])}")
        is_limited = "cars" in features and chance.random() < 0.5
        own.write_text(text + "\n[household]\nconnection_kw = 5\ncurtail = true\n" * is_limited)
    if "netting" in features:
        edit(folder / "nodes/home-01/node.toml", "[tariff]", "[tariff]\nnetting = true")
    if "correction" in features:
        right = spoil(folder, "home-01", [str(first)], 2)
    if "gaps" in features:
        leave_out(folder, "home-01", f"{first}T1")
        leave_out(folder, "home-02", f"{second}T1")
    if "correction" in features:
        do("correct", folder / "nodes/home-01", right, "--known", second)
    if "amendment" in features:
        markets = ",".join(market for market in ("auction", "storage") if market not in terms.markets)
        changes = ["network_fee=0.01", "storage.cluster_size=2", f"markets={markets or 'retail'}"]
        changes += ["battery=false --member home-01"] * bool(terms.battery_wh)
        changes += ["flexible=false --member home-02"] * ("cars" in features)
        do("amend", folder, "--start", second, "--set", *chance.choice(changes).split())
    if "limit" in features:
        (limits := folder / "limits.csv").write_text("from,to,import_kw\n00:00,24:00,5\n")
        do("limit", folder, limits, "--start", first)
    if "rekey" in features:
        do("rekey", folder, "home-02")
    return folder, first, days


def case(seed, *features):
    return pytest.param(seed, set(features), id=f"{seed}-{'-'.join(features)}")


def slow_case(seed, *features):
    return case(seed, *features)._replace(marks=[pytest.mark.soak])


def any_case(seed):
    chance = random.Random(-seed)
    features = [feature for feature in FEATURES if chance.random() < 0.45]
    return slow_case(seed, *features)


CHOSEN = [
    slow_case(0, "cars", "correction", "rekey"),
    case(1, "cars", "faults", "planned"),
    case(2, "cars", "limit", "battery"),
    slow_case(3, "planned", "amendment", "stays"),
    slow_case(4, "battery", "stays", "rekey"),
    slow_case(5, "battery", "faults", "correction", "amendment"),
    slow_case(6, "large"),
    case(7, "registers", "netting", "gaps", "battery"),
    case(8, "registers", "gaps", "correction"),
]


@pytest.mark.parametrize(("seed", "features"), [*CHOSEN, *map(any_case, range(len(CHOSEN), 60))])
def test_every_path_gives_the_figures_of_simulate(cli, tmp_path, seed, features):
    folder, first, days = any_street(cli, tmp_path / "street", random.Random(seed), features)
    faults, community = "faults" in features, wattmesh.Community.load(folder)
    flags = (folder, "--start", first, "--days", days, *["--faults"] * faults)
    ended = cli("simulate", *flags, "--out", run := tmp_path / "run")
    assert ended.code == 0, ended.out + ended.err
    flows, totals = (run / "flows.csv").read_bytes(), write_results(run).totals
    figures = {"saving": totals.saving / AMOUNT_SCALE, "traded_kwh": totals.traded_wh.total() / 1000}
    figures |= totals.indicators.as_dict()
    unmetered = {"home-01": 10 * ("correction" not in features), "home-02": 10} if "gaps" in features else {}
    assert totals.unmetered_slots == Counter(unmetered)

    assert json.loads(cli("sweep", *flags, "--seeds", 1, "--json").out) == {
        "seeds": [{"seed": 0, **figures, "failure": None}],
        "unmetered_slots": totals.unmetered_slots,
    }
    figures["unmetered_slots"] = sum(unmetered.values())
    swept = {key: own.item() for key, own in community.sweep([0], first, days, faults=faults).items()}
    assert {key: None if np.isnan(own) else own for key, own in swept.items()} == {"seed": 0, **figures}
    result = community.simulate(first, days, faults=faults)
    assert (result.folder / "flows.csv").read_bytes() == flows and result.saving == figures["saving"]
    if faults:
        return
    compared = community.compare(first, days, rules=["markets", "pro-rata"])
    bills, alone = (
        [own[name] for name in sorted(totals.neighbours)] for own in (totals.bills, totals.bills_alone)
    )
    paid, saved = (np.rint(compared[column] * AMOUNT_SCALE).reshape(2, -1) for column in ("bill", "saving"))
    gains = [totals.battery_gains[name] for name in sorted(totals.neighbours)]
    assert paid[0].tolist() == bills and (paid + saved - [gains, [0] * len(gains)]).tolist() == [alone, alone]
    for table, rules in ((result.bills, 1), (compared, 2)):
        assert table["unmetered_slots"].tolist() == [unmetered.get(name, 0) for name in table["node"]]
        assert table["unmetered_slots"].sum() == rules * figures["unmetered_slots"]
    stored, played = load_community(folder), [FLOWS_HEADER]
    period = replace(stored.replay, first=first, days=days)
    kept = totals_of(
        stored.charter_for_runs(), load_nodes(stored), period, lambda d: played.append(flows_text(d))
    )
    assert b"".join(played) == flows and replace(kept, charter=None) == replace(totals, charter=None)
