"""The commands of docs/planning.md, as they stand there, and the figures that it gives."""

import json
import re
from datetime import date

import pytest

from benchmarks.store import greedy_gain, net_hours
from benchmarks.weather import DATA
from tests.guides import Guide
from tests.support import ROOT
from wattmesh._demo.street import unpack_street
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.store import LedgerReader

NETWORKS = (ROOT / "docs/examples/planning/feeder.json", DATA / "feeder/simbench_1-LV-rural2--0-sw.json")


@pytest.mark.soak
def test_the_guide_keeps_the_transformer_in_range_and_gives_a_payback(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    (tmp_path / "homes").mkdir()
    unpack_street(tmp_path / "homes")
    guide = Guide("planning.md")
    whatif = guide.take("whatif")
    for command in (*guide.commands, whatif):
        ended = cli(*command)
        assert ended.code == 0, (command, ended.err)

    store = ROOT / "docs/examples/planning/store.toml"
    assert f"```toml\n{store.read_text()}```" in guide.text
    assert ended.out.endswith(re.search(r"(?s)```text\n(.*?)```", guide.text)[1])
    with_fee = json.loads(cli(*whatif, "--vary", "network_fee=0.05", "--json").out)["cases"][0]
    gains = float(re.search(r"fall by ([\d.]+)", ended.out)[1]), with_fee["gain"]
    assert gains == pytest.approx([greedy_gain(net_hours(), fee) for fee in (0, 0.05)], abs=0.015)

    # The public network is checked where the public data is at hand.
    for network, stated in zip(
        NETWORKS, zip(*re.findall(r"\| (\d+)% \| (\d+)% \|", guide.text), strict=True), strict=True
    ):
        if network.exists():
            free, held = (
                json.loads(cli("feeder", run, "--network", network, "--json").out)
                for run in ("unlimited", "limited")
            )
            loadings = [100 * case["max_transformer_loading"] for case in (held["alone"], free, held)]
            assert loadings == pytest.approx(list(map(int, stated)), abs=1)
            assert loadings[0] > 200 and loadings[1] > 100 > loadings[2] and not held["slots_out_of_limits"]

    ledgers = list(tmp_path.glob("limited/nodes/*/ledger.db"))
    assert len(ledgers) == 46
    for path in ledgers:
        with LedgerReader(path) as ledger:
            first, second = (
                DayRecord("", {}).read(ledger, day=str(date(2017, 4, day)), kind="plan") for day in (4, 5)
            )
        # It leaves full, drives 105 km at 0.2 kWh each, and stores 95% of what it draws.
        assert 0.95 * (first.plan.net_wh[19:].sum() + second.plan.net_wh[:7].sum()) == pytest.approx(
            21_000, abs=5
        )
        assert not first.plan_notes.shortfalls and not second.plan_notes.shortfalls
