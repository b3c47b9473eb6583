"""Each deal is checked under the charter and the keys of its day."""

import msgspec
import pytest

from tests.node.ledger.support import CHARTER, MON, TUE, Line, flows, sale
from tests.support import keys_of
from wattmesh_node.ledger.records import Missed
from wattmesh_protocol.charter import Amendment
from wattmesh_protocol.directory import Directory, NewKeys

FEE = Amendment(TUE, 1, msgspec.msgpack.encode({"fee": 7}), "", (), ())


def certified(claim):
    return Line("", "certificate", Directory(CHARTER).certify(claim, keys_of("founder").signing_seed))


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
