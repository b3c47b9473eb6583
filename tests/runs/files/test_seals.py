"""A replaced key seals nothing, and its owner's ledger is sealed anew."""

import json

import pytest

from tests.node.ledger.support import sql
from tests.support import APRIL, edit, rehearse
from wattmesh_node.ledger.store import Ledger
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.keys import keys_in
from wattmesh_protocol.signing import Signer

HOME = "street/nodes/home-01"


def findings(cli, folder):
    return [found["message"] for found in json.loads(cli("audit", folder, "--json").out)["findings"]]


@pytest.mark.parametrize("on_its_own", [False, True])
@pytest.mark.parametrize(("cut", "fault"), [(0, "the signature is not home-01's"), (1, "has been replaced")])
def test_a_thief_cannot_seal_with_the_replaced_key(cli, here, on_its_own, cut, fault):
    stolen = Signer(load_community(here / "street").charter, keys_in(here / HOME / "secret.key").signing_seed)
    public = ("--public", cli("rekey", HOME).out.split("--public ")[1].split()[0]) if on_its_own else ()
    assert "is sealed anew" in cli("rekey", "street", "home-01", *public).out
    assert findings(cli, "street") == []
    with Ledger(here / HOME / "ledger.db", stolen) as ledger:
        ledger.cut_back(ledger.last.number - cut)
    for folder in ("street", HOME):
        (finding,) = findings(cli, folder)
        assert fault in finding and fault in cli("statement", folder, "--month", "2017-04").err


def test_a_ledger_on_another_host_keeps_its_bill_and_is_sealed_anew_when_its_node_starts(cli, here):
    bills = cli("statement", HOME).out
    (here / HOME / "ledger.db").rename(here / "away.db")
    assert "seals its ledger anew as it starts" in cli("rekey", "street", "home-01").out
    (here / "away.db").rename(here / HOME / "ledger.db")
    stale = cli("statement", HOME, "--month", "2017-04")
    assert (stale.code, stale.out) == (1, bills) and "Start home-01's node with its new key" in stale.err
    edit(here / HOME / "node.toml", "deadline_s = 10", "deadline_s = 0.1")
    assert cli("node", HOME, "--start", APRIL, "--days", 1, "--wait", 0).code == 0
    assert findings(cli, "street") == []


def test_a_damaged_ledger_does_not_hold_up_new_keys_and_an_earlier_backup_is_sealed_anew(cli, here):
    assert cli("backup", HOME, "copy.db").code == 0
    sql(here / HOME / "ledger.db", "DELETE FROM entries")
    assert cli("rekey", "street", "home-01").code == 0
    rehearse(here / "street", day_s=100, days=3, begins_in_s=-300)
    assert cli("restore", HOME, "copy.db").code == 0
    assert findings(cli, "street") == [] and cli("backup", HOME, "new.db").code == 0
    assert (here / HOME / "ledger.db").stat().st_mode & 0o077 == 0
