"""`feeder`, against a backward and forward sweep that shares nothing with the library."""

import json
import os
from datetime import date

import numpy as np
import pytest

from tests.runs.markets.test_storage import played
from tests.support import FOUR, ROOT, net_kwh_in, rows_of, street_run
from wattmesh._cli import feeder as command
from wattmesh._results.net_power import NET_POWER_FILE, day_bytes, read_net_power, verdict_bytes
from wattmesh._results.writing import write_results
from wattmesh_protocol.slots import trading_day

EXAMPLE = ROOT / "docs/examples/planning/feeder.json"
OHMS = np.array([0.05 + 0.02j, 0.08 + 0.03j, 0.11 + 0.01j])
AMPERES = np.array([200, 100, 100])
DAY = trading_day(date(2027, 10, 31), "Europe/Berlin", 15)
NAMES = ("<a>", "b", "c", "d")
NODES = np.array([1, 2, 3, 3])


def radial():
    on = {"from_status": 1, "to_status": 1, "c1": 0, "tan1": 0}
    lines = [
        {
            "id": 10 + n,
            "from_node": n,
            "to_node": n + 1,
            "r1": z.real,
            "x1": z.imag,
            "i_n": int(AMPERES[n]),
            **on,
        }
        for n, z in enumerate(OHMS)
    ]
    own = {"status": 1, "type": 0, "p_specified": 9000, "q_specified": 900}
    return {
        "node": [{"id": n, "u_rated": 400} for n in range(5)],
        "line": lines,
        "source": [{"id": 20, "node": 0, "status": 1, "u_ref": 1, "sk": 1e20}],
        "sym_load": [{"id": 30, "node": 3, **own}, {"id": 31, "node": 1, **own}],
        "sym_gen": [{"id": 32, "node": 2, **own}],
    }


def sweep(power_w, power_factor=1):
    """Voltages in pu, line loadings and losses in W, for a row of members' power in each slot."""
    at_nodes = np.array([power_w[node == NODES].sum(axis=0) for node in (1, 2, 3)]).T
    per_phase = (at_nodes + 1j * abs(at_nodes) * (1 / power_factor**2 - 1) ** 0.5) / 3
    volts = np.full(per_phase.shape, rated := 400 / 3**0.5, complex)
    for _ in range(200):
        amperes = (per_phase / volts).conj()[:, ::-1].cumsum(axis=1)[:, ::-1]
        volts = rated - (amperes * OHMS).cumsum(axis=1)
    return abs(volts) / rated, abs(amperes) / AMPERES, 3 * (abs(amperes) ** 2 * OHMS.real).sum(axis=1)


@pytest.fixture
def check(cli, tmp_path):
    """Runs the command on made-up power, as a report would have left it."""

    def run(market_w, alone_w=None, *flags, network=None, places=True):
        cases = (
            dict(zip(NAMES, w // 4, strict=True))
            for w in (market_w, market_w if alone_w is None else alone_w)
        )
        (tmp_path / NET_POWER_FILE).write_bytes(day_bytes(DAY, *cases) + verdict_bytes(True))
        (tmp_path / "report.html").write_text("<!--feeder--><!--/feeder-->")
        whole = {
            "version": "1.0",
            "type": "input",
            "is_batch": False,
            "attributes": {},
            "data": network or radial(),
        }
        (tmp_path / "net.json").write_text(network if isinstance(network, str) else json.dumps(whole))
        (tmp_path / "places.csv").write_text("member,node\n" + "\n".join(map("{},{}".format, NAMES, NODES)))
        flags += ("--places", tmp_path / "places.csv") * places
        return cli("feeder", tmp_path, "--network", tmp_path / "net.json", *flags)

    return run


def power_w(seed, most_kw=22):
    return 4 * np.random.default_rng(seed).integers(-250 * most_kw, 250 * most_kw, (4, DAY.slots))


@pytest.mark.parametrize("power_factor", [1, 0.9])
def test_every_figure_agrees_with_a_sweep(check, power_factor):
    market_w, alone_w = power_w(1, 30), power_w(2, 40)
    alone_w[:, ::2] = market_w[:, ::2]
    found = json.loads(
        check(market_w, alone_w, "--json", "--power-factor", power_factor, "--voltage-band", 0.06).out
    )
    for figures, case_w in ((found, market_w), (found["alone"], alone_w)):
        voltages, loadings, losses_w = sweep(case_w, power_factor)
        assert figures["min_voltage_pu"] == pytest.approx(voltages.min(), abs=1e-6)
        assert figures["max_voltage_pu"] == pytest.approx(voltages.max(), abs=1e-6)
        assert figures["max_loading"] == pytest.approx(loadings.max(), rel=1e-5)
        assert figures["losses_kwh"] == pytest.approx(losses_w.sum() / 4000, rel=1e-4)
        out = np.flatnonzero((abs(voltages - 1) > 0.06).any(axis=1) | (loadings > 1).any(axis=1))
        assert figures["slots_out_of_limits"] == [DAY.slot_name(int(slot)) for slot in out] != []
        slot, line = divmod(int(loadings.argmax()), 3)
        assert figures["where"]["max_line_loading"] == {"id": 10 + line, "slot_start": DAY.slot_name(slot)}
        assert figures["max_transformer_loading"] is None


def test_a_slot_that_does_not_converge_is_named_and_left_out(check):
    market_w = power_w(3)
    expected = sweep(np.delete(market_w, 44, axis=1))[0].min()
    market_w[3, 44] = 900_000
    found = json.loads(check(market_w, power_w(3), "--json").out)
    assert (
        found["slots_not_converged"] == ["2027-10-31T09:00:00Z"] and not found["alone"]["slots_not_converged"]
    )
    assert found["min_voltage_pu"] == pytest.approx(expected, abs=1e-6)
    assert "With the market, the power flow does not converge at 2027-10-31 10:00." in check(market_w).out


@pytest.mark.parametrize("scale", [1, 20])
def test_the_suggestion_is_a_tenth_below_where_the_sweep_leaves_the_range(check, tmp_path, scale):
    """From a run far inside the range, and from one outside it."""
    shape_w = np.array([[400], [800], [400], [1200]])
    found = json.loads(check(scale * shape_w * np.resize([2, 1, -1, -2], DAY.slots), None, "--json").out)
    for sign, side in ((1, "import_kw"), (-1, "export_kw")):
        edge_w = sign * shape_w / shape_w.sum() * found["suggested_limit"][side] * 1000 / 0.9
        voltages, loadings, _ = sweep(edge_w * [1, 1.01])
        assert ((abs(voltages - 1) > 0.1) | (loadings > 1)).any(axis=1).tolist() == [False, True]
        assert float(rows_of(tmp_path / "suggested_limit.csv")[0][side]) == found["suggested_limit"][side]


def test_no_limit_is_suggested_where_none_would_help(check):
    network = radial()
    network["source"][0]["u_ref"] = 1.2
    assert "No export limit would keep it in range" in check(power_w(4), network=network).out


def test_without_places_members_are_dealt_out_and_it_says_so(check):
    found = json.loads(check(power_w(5), None, "--json", places=False).out)
    assert found["places"] == dict(zip(NAMES, (3, 1, 3, 1), strict=True))
    assert "spread evenly over its 2 load nodes" in check(power_w(5), places=False).out


@pytest.mark.parametrize(
    ("kind", "row", "changes", "fault"),
    [
        ("line", 1, {"to_node": 77}, "'to_node' does not contain a valid node id for 1 line: line 11."),
        ("line", 2, {"r1": None}, "'r1' is missing for 1 line: line 12."),
        ("line", 0, {"r1": 0, "x1": 0}, "line 10"),
        ("line", 0, {"id": 20}, "source 20"),
        ("node", 2, {"u_rated": 20_000}, "line 11"),
        ("node", 2, {"u_rated": "low"}, "data/node/2/u_rated"),
        ("source", 0, {"status": 0}, "source 20 is off"),
        (
            "line",
            2,
            {"to_status": 0},
            'line 4: node is "3". The network has no node of that id that a source',
        ),
    ],
)
def test_a_bad_network_names_the_component(check, kind, row, changes, fault):
    network = radial()
    network[kind][row] |= changes
    ended = check(power_w(6), network=network)
    assert ended.code == 2 and fault in ended.err


@pytest.mark.parametrize(
    ("network", "fault"),
    [
        ("{", "cannot be read"),
        ('{\n"data": [1,,]}', "line 2, column 12: cannot be read as JSON"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        (radial() | {"source": [{"node": 0, "status": 1, "u_ref": 1}]}, "source with no id"),
        ('{"bus": []}', "power-grid-model's JSON"),
        (
            '{"version":"1.0","type":"sym_output","is_batch":false,"attributes":{},"data":{"node":[{"id":1}]}}',
            "results",
        ),
        ({"node": radial()["node"]}, "has no source"),
        ({key: radial()[key] for key in ("node", "line", "source")}, "Pass --places"),
    ],
)
def test_what_is_no_network_is_refused(check, network, fault):
    ended = check(power_w(6), network=network, places=False)
    assert ended.code == 2 and fault in ended.err


def test_a_network_that_pandas_wrote_gives_the_same_flows(check):
    floats = json.loads(json.dumps(radial()), parse_int=float)
    floats["line"][0]["r0"] = float("nan")
    usual, ended = (check(power_w(6), network=network) for network in (radial(), floats))
    assert ended.code == 0 and ended.out == usual.out


def test_without_the_library_the_extra_is_named(check, monkeypatch):
    monkeypatch.setattr(command, "find_spec", lambda _: None)
    assert "pip install '.[feeder]'" in check(power_w(6)).err


def test_a_run_with_shared_batteries_is_read_from_its_ledgers_and_drawn_once(cli, tmp_path):
    run = street_run(tmp_path, FOUR, days=1, battery_wh=5000, signed=False)
    played(run)
    write_results(tmp_path)
    (tmp_path / NET_POWER_FILE).write_bytes(b"damaged")
    found = json.loads(cli("feeder", tmp_path, "--network", EXAMPLE, "--json").out)
    assert found["losses_kwh"] != found["alone"]["losses_kwh"]
    assert found["max_loading"] == found["max_line_loading"] > found["max_transformer_loading"] > 0
    ((_, members, (market_wh, _)),), _ = read_net_power(tmp_path)
    batteries = [row for row in rows_of(tmp_path / "flows.csv") if row["market"] == "battery"]
    for name, own_wh in zip(members, market_wh, strict=True):
        metered = sum(kwh for (member, _), kwh in net_kwh_in(run).items() if member == name)
        stored = sum(float(row["energy_kwh"]) for row in batteries if row["node"] == name)
        assert own_wh.sum() == round(1000 * (float(metered) - stored))

    written = (tmp_path / NET_POWER_FILE).stat().st_mtime_ns
    assert cli("feeder", tmp_path, "--network", EXAMPLE).code == 0
    assert (tmp_path / NET_POWER_FILE).stat().st_mtime_ns == written
    page = (tmp_path / "report.html").read_text()
    assert page.count('id="feeder"') == 1 and page.index('id="feeder"') < page.index('id="audit"')
    assert cli("report", tmp_path).code == 0
    assert (tmp_path / "report.html").read_text() == page and "feeder-outdated" not in page
    os.utime(tmp_path / NET_POWER_FILE, (0, 0))
    assert cli("feeder", tmp_path, "--network", EXAMPLE).code == 0
    assert (tmp_path / NET_POWER_FILE).stat().st_mtime > 0
