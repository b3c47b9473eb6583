"""Audits of one ledger, of older and restored ones, and of one month."""

import pytest

from tests.node.ledger.support import (
    CHARTER,
    MIDWAY,
    MON,
    THU,
    TUE,
    WED,
    Deal,
    LineAt,
    auction,
    cells,
    closed,
    flows,
    reading,
    sale,
    sql,
)
from tests.runs.audit.support import with_last, with_members
from wattmesh._audit.run import audit
from wattmesh_node.ledger.records import Gap
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import Timetable

DEAL = sale()
WRONG = Deal(
    "pool", {"ann": [(12, -100, MIDWAY)], "bob": [(12, 100, MIDWAY)]}, [("ann", 0, "bob", 0, 99, MIDWAY)]
)
BOUGHT = {("retail", "ann", 12): (100, 100 * MIDWAY)}


def gate(stage, day):
    return Timetable(CHARTER, Period(day, 1)).gate(Step(stage, day, 1))


def trade_on(run, *days, **instead):
    for day in days:
        run.meter(day, ann={12: -100}, bob={12: 100})
        run.trade(sale(day=day), **instead)


def lacks_offer(day):
    return f"Deal pool/{day}/1/ann: bob's ledger lacks the offer that it signed.", "bob"


@pytest.mark.parametrize(
    ("name", "lines", "fault"),
    [
        ("ann", DEAL.lines("ann"), None),
        ("bob", DEAL.lines("bob"), None),
        ("ann", WRONG.lines("ann"), "ann signed an outcome that its offers do not give"),
        ("bob", with_last(DEAL.lines("bob"), signature=bytes(64)), "bob holds a false statement"),
        ("bob", with_last(DEAL.lines("bob"), attachment=cells([0, 0, 100, 1])), "have no receipt"),
    ],
)
def test_one_ledger_is_audited_for_all_that_it_can_show(run, name, lines, fault):
    run.meter(**{name: {12: 100 if name == "bob" else -100}})
    run.add(name, *lines)
    run.write()
    verdict = audit(run.path(name).parent, run.days.append)
    assert [(fault in f.message, f.members) for f in verdict.findings] == [(True, (name,))] * bool(fault)
    assert run.booked() == [(MON, name)] and verdict.notes[0].startswith("Members with no ledger here")


@pytest.mark.parametrize(("kept", "last"), [([MON], MON), ([], "no day")])
def test_an_older_copy_is_noted_and_the_others_keep_their_trades(run, kept, last):
    trade_on(run, *kept)
    run.meter(TUE, ann={12: -100})
    run.trade(sale(day=TUE), bob=[])
    run.gates["bob"] = gate("closing", MON)
    verdict = run.audit()
    assert verdict.passed
    assert f"Ledgers that end earlier than the rest, and so do their bills: bob ({last})." in verdict.notes
    assert flows(run.days[-1].books["ann"]) == {("retail", "bob", 12): (-100, -100 * MIDWAY)}


@pytest.mark.parametrize("name", ["ann", "bob"])
@pytest.mark.parametrize("entries", [0, 1, 2])
@pytest.mark.parametrize(("ends_s", "is_excused"), [(0, True), (1, False)], ids=["in the step", "after it"])
def test_only_a_copy_that_ends_in_a_step_may_lack_a_part_of_it(run, name, entries, ends_s, is_excused):
    trade_on(run, MON, **{name: DEAL.lines(name)[:entries]})
    run.gates[name] = gate("pool", MON) + ends_s
    is_in_doubt = (name, entries) == ("bob", 2)
    assert [f.members for f in run.audit().findings] == ([] if is_excused or is_in_doubt else [(name,)])


def restore_bob(run, copied_after, first_safe):
    run.add("bob", LineAt(gate("closing", copied_after), "", "gap", Gap(first_safe, copied_after)))


def test_what_a_restored_member_has_not_got_back_is_booked_from_the_other_side(run):
    restore_bob(run, MON, WED)
    trade_on(run, TUE, bob=[])
    verdict = run.audit()
    assert verdict.passed and flows(run.days[0].books["bob"]) == BOUGHT
    assert (
        "Days lost from a restored ledger, and booked from the other side's alone: bob (1)." in verdict.notes
    )


def test_a_restore_excuses_no_day_that_its_copy_held_and_none_after_it(run):
    trade_on(run, MON, bob=[])
    restore_bob(run, TUE, THU)
    trade_on(run, WED, THU, bob=[])
    assert run.marks() == [lacks_offer(MON), lacks_offer(THU)]


@pytest.mark.parametrize(("later_s", "findings"), [(0, []), (1, [lacks_offer(MON)])])
def test_a_restore_excuses_the_steps_from_a_day_before_its_copy_ended(run, later_s, findings):
    run.add("bob", LineAt(gate("pool", MON) + 86400 + later_s, "", "gap", Gap(WED, TUE)))
    trade_on(run, MON, bob=[])
    assert run.marks() == findings


@pytest.mark.parametrize(
    ("bob", "kept", "ends_s", "is_noted"),
    [
        ({"leaves": TUE}, [MON], 0, False),
        ({"leaves": WED}, [MON], 0, True),
        ({"joins": THU}, [], 0, False),
        ({"joins": WED}, [], 0, True),
        ({}, [MON], 1, False),
    ],
)
def test_a_ledger_ends_early_only_if_its_member_has_more_days(run, bob, kept, ends_s, is_noted):
    run.charter = with_members(bob=bob)
    run.meter(WED, ann={})
    run.add("bob", *(reading({}, day) for day in kept))
    run.gates["bob"] = gate("metering", WED) + ends_s
    run.gates["ann"] = 0
    older = [note.partition(": ")[2] for note in run.audit().notes if note.startswith("Ledgers that end")]
    assert older == [f"bob ({MON if kept else 'no day'})."] * is_noted


def test_a_second_restore_leaves_the_first_its_excuse(run):
    restore_bob(run, MON, WED)
    trade_on(run, TUE, bob=[])
    restore_bob(run, THU.replace(day=20), THU.replace(day=22))
    trade_on(run, THU)
    assert run.marks() == []


def test_a_month_is_audited_alone(run):
    trade_on(run, MON, bob=[])
    trade_on(run, TUE)
    trade_on(run, WED, bob=[])
    assert run.marks(within=Period(TUE, 1)) == [] and run.booked() == [(TUE, "ann", "bob")]
    assert run.marks(within=Period(TUE, 2)) == [lacks_offer(WED)]
    with pytest.raises(InputError, match="No ledger has a day in 2017-05"):
        run.audit(within=Period(MON.replace(month=5), 9))


@pytest.mark.parametrize("number", range(6, 10))
@pytest.mark.parametrize(
    "damage", ["UPDATE entries SET gate = 1", "UPDATE entries SET day = '2017-01-01'", "DELETE FROM entries"]
)
def test_a_change_to_any_entry_of_the_month_is_found(run, damage, number):
    trade_on(run, MON, TUE, WED)
    run.write()
    sql(run.path("bob"), f"{damage} WHERE number = {number}")
    ((message, *marked),) = run.marks(within=Period(TUE, 1))
    assert f"entry {number} " in message and marked == ["bob"] and run.booked() == [(TUE, "ann")]


@pytest.mark.parametrize(("later_s", "is_excused"), [(0, True), (1, False)])
def test_a_restore_excuses_a_lost_forecast_up_to_the_days_closing(run, later_s, is_excused):
    run.add("bob", LineAt(gate("closing", MON) + 86400 + later_s, "", "gap", Gap(WED, TUE)))
    run.add("bob", *auction().lines("bob"))
    assert run.audit().passed == is_excused


def test_a_month_is_not_failed_by_damage_to_a_later_one(run):
    trade_on(run, MON, TUE, WED)
    run.write()
    sql(run.path("bob"), "UPDATE entries SET gate = 1 WHERE number = 11")
    assert run.marks(within=Period(MON, 1)) == []


def test_an_older_releases_restore_excuses_no_day_that_it_has_closed(run):
    run.add("bob", LineAt(0, "", "gap", Gap(TUE)), reading({}), closed(0, 0))
    run.add("ann", reading({12: -100}), *DEAL.lines("ann"))
    assert run.marks() == [lacks_offer(MON)]
