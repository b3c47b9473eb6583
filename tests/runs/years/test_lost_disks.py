"""A member that has lost its whole folder, held against a run in which nothing happened."""

from dataclasses import replace
from datetime import timedelta
from decimal import Decimal

import msgspec
import pytest

from tests.runs.billing.support import booked, invoice, signed, write_billing
from tests.runs.years.support import (
    FIRST,
    copy_of,
    corrected,
    flows_of,
    run_in,
    simulated,
    spoil,
    stated_in,
    street_in_spring,
)
from tests.support import FOUR, SIX, edit
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.ledger.backup import restore
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.keys import Keys
from wattmesh_node.settings.node import load_nodes
from wattmesh_protocol.directory import Directory, NewKeys
from wattmesh_protocol.messages import Certificate
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.slots import Period

MARCH, APRIL = "2017-03", "2017-04"
LOST = Period(FIRST, 6)


def lose_disk(run, community, name):
    """With its keys, ledger and readings. Returns the run as it goes on, and a file with those readings."""
    file = spoil(community, name, days := [str(day) for day in LOST.dates()], 1)
    meter = community / "nodes" / name / "meter.csv"
    header, first, *rows = meter.read_text().splitlines(True)
    # A replay needs a reading in its first slot.
    meter.write_text("".join([header, first, *(row for row in rows if row[:10] not in days)]))
    nodes = {node.name: node for node in load_nodes(load_community(community))}
    nodes = {node.name: replace(nodes[node.name], keys=node.keys) for node in run.nodes}
    today, old, new = LOST.last + timedelta(1), nodes[name].keys, Keys.generate()
    claim = NewKeys(name, old.link_key, new.signing_key, new.link_key, today + timedelta(2))
    nodes[name], certificates = (
        replace(nodes[name], keys=new),
        (Certificate(msgspec.msgpack.encode(claim), b""),),
    )
    run = replace(run, nodes=list(nodes.values()), certificates=certificates)
    (run.node_folder(name) / "ledger.db").unlink()
    signer = Signer(run.charter, nodes[name].keys.signing_seed)
    restore(None, run.node_folder(name), Directory(run.charter, certificates), name, signer, today)
    return run, file


def hand_in(cli, run, community, name, file, known):
    assert cli("correct", community / "nodes" / name, file, "--known", known).code == 0
    keys = {node.name: node.keys for node in run.nodes}
    nodes = (node for node in load_nodes(load_community(community)) if node.name in keys)
    return replace(run, nodes=[replace(node, keys=keys[node.name]) for node in nodes])


def in_march(cli, folder):
    ended = cli("report", folder)
    assert ended.code == 0, ended.out + ended.err
    return [row for row in flows_of(folder) if row < "2017-04-01T07"]


def invoiced(cli, folder, month, names, code=0):
    billing = write_billing(folder.with_name(f"{folder.name}-billing"), names, vat="0", fee="0")
    ended = invoice(cli, folder, month, billing, billing.parent / month, code)
    return signed(billing.parent / month, "net"), ended.out + ended.err


def without(run, name):
    return replace(run, nodes=[node for node in run.nodes if node.name != name])


@pytest.mark.parametrize(
    ("terms", "error"),
    [
        ({"markets": ("auction", "retail"), "fee": 20_000}, 1),
        pytest.param(
            {"markets": ("storage", "retail"), "battery_wh": 3000, "forecast": "perfect"},
            1.2,
            marks=pytest.mark.soak,
        ),
    ],
)
def test_a_member_that_has_lost_its_keys_too_ends_as_if_nothing_had_happened(cli, tmp_path, terms, error):
    """The readings that it hands in may be better than those that it had."""
    street = street_in_spring(tmp_path / "street", days=9, **terms)
    true = simulated(cli, copy_of(street, "right"), "true")
    file = spoil(street, "home-01", [str(day) for day in LOST.dates()], error).rename(tmp_path / "right.csv")
    simulate(replace(run := run_in(street, tmp_path / "run"), period=LOST))
    run, _ = lose_disk(run, street, "home-01")
    simulate(hand_in(cli, run, street, "home-01", file, "2017-04-03"))
    assert in_march(cli, run.folder) == in_march(cli, true)
    assert stated_in(cli, run.folder, [MARCH]) == stated_in(cli, true, [MARCH])


@pytest.mark.soak
def test_one_of_its_neighbours_may_be_gone_with_the_orders_that_it_held(cli, tmp_path):
    street = street_in_spring(tmp_path / "street", SIX, days=14, markets=("retail",))
    edit(street / "community.toml", 'name = "home-02"', 'name = "home-02"\nleaves = 2017-04-01')
    true = simulated(cli, copy_of(street, "right"), "true")
    run = run_in(street, tmp_path / "run")
    simulate(replace(run, period=LOST))
    run, file = lose_disk(without(run, "home-02"), street, "home-01")
    simulate(hand_in(cli, run, street, "home-01", file, "2017-04-07"))
    assert in_march(cli, run.folder) == in_march(cli, true)
    assert "worked out from the other ledgers: home-01 (1)" in cli("audit", run.folder).out

    aside = run.node_folder("home-02").rename(tmp_path / "aside")
    billed, said = invoiced(cli, run.folder, MARCH, SIX, code=1)
    assert billed.keys() == set(SIX) - {"home-01", "home-02"} and "lacks its share" in said
    aside.rename(run.node_folder("home-02"))
    assert invoiced(cli, run.folder, MARCH, SIX)[0] == invoiced(cli, true, MARCH, SIX)[0]


@pytest.mark.soak
@pytest.mark.parametrize("terms", [{}, {"battery_wh": 3000}])
def test_a_day_that_was_invoiced_before_the_loss_takes_a_neighbours_correction(cli, tmp_path, terms):
    right = street_in_spring(tmp_path / "right", days=37, markets=("retail",), **terms)
    street = corrected(cli, right, {"home-03": 3}, known="2017-04-04")
    run = run_in(street, tmp_path / "run")
    simulate(replace(run, period=LOST))
    march, _ = invoiced(cli, run.folder, MARCH, FOUR)
    run, _ = lose_disk(run, street, "home-01")
    simulate(run)
    april, _ = invoiced(cli, run.folder, APRIL, FOUR)
    assert in_march(cli, run.folder) and abs(march.total() + april.total()) <= Decimal("0.05")
    true = booked(simulated(cli, right, "true"), [MARCH])
    for name in FOUR:
        owed = true[name, "retail"] + booked(run.folder, [APRIL])[name, "retail"]
        assert abs(march[name] + april[name] - owed) <= Decimal("0.01")
