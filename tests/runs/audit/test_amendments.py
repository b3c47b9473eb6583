"""Each deal is checked under the charter and the keys of its day."""

import msgspec
import pytest

from tests.node.ledger.support import (
    BATTERY,
    CHARTER,
    MON,
    TUE,
    WH,
    Deal,
    Line,
    charter_with,
    flows,
    sale,
    write_ledger,
)
from tests.runs.audit.summed import POOLED, Sum
from tests.support import keys_of
from wattmesh._audit.run import audit
from wattmesh_node.ledger.records import Missed
from wattmesh_node.settings.certificates import write_certificates
from wattmesh_protocol.charter import Amendment
from wattmesh_protocol.directory import Directory, NewKeys

FEE = Amendment(TUE, 1, msgspec.msgpack.encode({"fee": 7}), "", (), ())


def certified(claim, charter=CHARTER):
    return Line("", "certificate", Directory(charter).certify(claim, keys_of("founder").signing_seed))


AMENDED = Directory(CHARTER, [certified(FEE).record]).charter


def trade_on_two_days(run, charter=CHARTER):
    for day in (MON, TUE):
        run.meter(day, ann={12: -100}, bob={12: 100})
        run.trade(sale(day=day, charter=charter))


def fees(run):
    return [flows(booked.books["bob"]).get(("fee", "network", 12), (0, 0))[1] for booked in run.days]


def marked_on(run):
    return [(finding.message.split("/")[1], *finding.members) for finding in run.audit().findings]


def test_a_fee_holds_from_its_day(run):
    for name in ("ann", "bob"):
        run.add(name, certified(FEE))
    trade_on_two_days(run, AMENDED)
    assert run.marks() == [] and fees(run) == [0, 700]


@pytest.mark.parametrize("lines", [[], [certified(FEE), Line("", "missed", Missed(FEE, TUE))]])
def test_a_member_cannot_shed_an_amendment_under_which_it_has_signed(run, lines):
    run.add("ann", certified(FEE))
    run.add("bob", *lines)
    trade_on_two_days(run, AMENDED)
    assert marked_on(run) == [(str(TUE), "bob")]


def test_two_that_both_learned_of_it_too_late_keep_the_old_charter_for_that_day(run):
    for name in ("ann", "bob"):
        run.add(name, certified(FEE), Line("", "missed", Missed(FEE, TUE)))
    trade_on_two_days(run)
    assert run.marks() == [] and fees(run) == [0, 0]


@pytest.mark.parametrize(("until", "marked"), [(TUE, []), (MON, [(str(TUE), "ann"), (str(TUE), "bob")])])
def test_a_former_key_holds_until_its_day_whichever_ledger_knows_of_the_new_one(run, until, marked):
    new = keys_of("bob again")
    run.add("cat", certified(NewKeys("bob", keys_of("bob").link_key, new.signing_key, new.link_key, until)))
    trade_on_two_days(run)
    seal, *deals = run.marks()
    assert "is sealed with a key that has been replaced" in seal[0] and seal[1:] == ("bob",)
    assert [(message.split("/")[1], *members) for message, *members in deals] == marked


@pytest.mark.parametrize("is_members", [False, True], ids=["the community's folder", "the member's"])
def test_a_ledger_that_is_cut_back_to_before_its_new_key_is_found_by_the_filed_certificate(run, is_members):
    new = keys_of("bob again")
    keys = certified(NewKeys("bob", keys_of("bob").link_key, new.signing_key, new.link_key, TUE))
    run.meter(ann={}, bob={})
    run.write()
    write_certificates(run.folder, [keys.record])
    (run.path("bob").parent / "node.toml").touch()
    (finding,) = audit(run.path("bob").parent if is_members else run.folder).findings
    assert finding.members == ("bob",) and finding.message == (
        f"{run.path('bob')}: is sealed with a key that has been replaced, so whoever has that key may have "
        "written it. Start bob's node with its new key, which seals its ledger anew, and use that ledger or "
        "a new backup of it."
    )


def test_a_ledger_that_is_sealed_with_its_new_key_passes(run):
    new = keys_of("bob again")
    keys = certified(NewKeys("bob", keys_of("bob").link_key, new.signing_key, new.link_key, TUE))
    write_ledger(run.path("bob"), "bob", [keys], key="bob again")
    assert run.marks() == []


def amend(run, changes, *names):
    """From MON on. Returns the charter as those members know it."""
    line = certified(Amendment(MON, 1, msgspec.msgpack.encode(changes), "", (), ()), run.charter)
    for name in names:
        run.add(name, line)
    return Directory(run.charter, [line.record]).charter


def test_a_deal_is_played_again_under_its_conveners_charter(run):
    charter, orders = (
        amend(run, {"retail.zero_cost": True}, "bob"),
        {"bob": [(12, -1, 5)], "ann": [(12, 1, 9)]},
    )
    run.meter(ann={12: 1}, bob={12: -1})
    run.trade(Deal("pool", orders, [("bob", 0, "ann", 0, 1, 5)], charter=charter))
    assert marked_on(run) == [(str(MON), "ann")]


def test_trades_that_are_booked_from_the_other_side_bear_their_days_fee(run):
    charter = amend(run, {"fee": 9}, "ann", "bob")
    run.meter(ann={12: -100}, bob={12: 100})
    run.trade(sale(charter=charter), bob=[])
    run.lose("bob")
    assert run.marks() == [] and fees(run) == [900] and run.days[0].charter.fee == 9


def test_so_does_a_share_that_is_worked_out_beside_a_battery(run):
    run.charter = POOLED
    pool = Sum({"ann": -100, "bob": 100}, amend(run, {"fee": 9}, "ann", "bob"))
    run.meter_with(BATTERY, "bob", {12: 100, 20: -30})
    run.trade(pool, bob=[])
    run.lose("bob")
    assert run.marks() == [] and fees(run) == [900] and run.days[0].levels == {"bob": (0, 30 * WH, 30 * WH)}


def test_a_run_without_signatures_has_no_seal_to_replace(run):
    run.charter, new = charter_with(signed=False), keys_of("bob again")
    keys = NewKeys("bob", keys_of("bob").link_key, new.signing_key, new.link_key, TUE)
    run.add("cat", certified(keys, run.charter))
    run.meter(bob={})
    assert run.marks() == []
