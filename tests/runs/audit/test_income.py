"""An owner's final statements must hold its share of the plant's audited books."""

from datetime import date

import pytest

from tests.node.ledger.support import EXPORT, MON, TUE, WED, Line, closed, reading
from tests.runs.audit.support import with_members
from wattmesh_node.explain import figures
from wattmesh_node.explain.statement import Statement, keep_finals
from wattmesh_node.ledger.records import Reopening

APRIL, MAY = date(2017, 4, 1), date(2017, 5, 1)
DUE = 300 * EXPORT
"""Bob has three quarters of cat, which exports 400 Wh a day."""


@pytest.fixture
def run(run):
    run.charter = with_members(cat={"owners": (("bob", 3), ("cat", 1))})
    run.add("ann")
    run.add("bob")
    for day in (MON, TUE):
        run.meter(day, cat={12: -400})
    return run


def invoice(run, days, name="bob", month=APRIL, serial=1, earned=None):
    earned = sum(days.values()) if earned is None else earned
    own = figures.Figures(income={"cat": figures.Line(earned=earned)} if earned else {})
    stated = {"own": own, "invoiced": MAY, "serial": serial, "income_days": {"cat": days} if days else {}}
    run.write()
    keep_finals(run.path(name).parent, [Statement(1, "", name, 1, month, "EUR", "", **stated)])


def wrong(stated, due="0.024", day=TUE, name="bob"):
    story = f"its final statement has {stated} of the income of cat, but its share of those books is {due}"
    return f"{name}, {day}: {story}.", name


@pytest.mark.parametrize(
    ("days", "findings"),
    [
        ({MON: DUE, TUE: DUE}, []),
        ({MON: DUE, TUE: DUE + 1}, [wrong("0.024000001")]),
        ({WED: 5, TUE: 0, MON: 0}, [wrong("0.00")]),
    ],
)
def test_each_days_income_is_the_owners_share_and_the_first_wrong_one_is_named(run, days, findings):
    invoice(run, days)
    assert run.marks() == findings


@pytest.mark.parametrize(("stated", "findings"), [(0, []), (1, [wrong("0.000000001", "0.00", name="ann")])])
def test_a_member_that_owns_nothing_has_no_income(run, stated, findings):
    run.add("cat", closed(-400 * EXPORT, -400 * EXPORT, day=TUE))
    invoice(run, {TUE: stated}, "ann")
    assert run.marks() == findings


@pytest.mark.parametrize(
    ("stated", "findings"),
    [(DUE, []), (2 * DUE, []), (0, [wrong("0.00", "0.048")])],
    ids=["old", "new", "neither"],
)
def test_a_day_may_have_been_invoiced_before_its_correction(run, stated, findings):
    again = Line(TUE, "reopening", Reopening(1, WED)), reading({12: -800}, TUE)
    run.add("cat", closed(-400 * EXPORT, -400 * EXPORT, day=TUE), *again)
    invoice(run, {TUE: stated})
    assert run.marks() == findings


def test_a_day_may_have_been_invoiced_when_the_plant_had_earned_nothing(run):
    run.add("cat", closed(0, 0, day=TUE), Line(TUE, "reopening", Reopening(1, WED)))
    run.meter(WED, bob={})
    invoice(run, {TUE: 0})
    assert run.marks() == []


def test_the_statement_that_was_invoiced_last_holds(run):
    invoice(run, {MON: 1}, month=MAY, earned=0)
    invoice(run, {MON: DUE, APRIL: 5}, serial=2)
    assert run.marks() == []


@pytest.mark.parametrize(("days", "earned"), [({MON: DUE}, DUE + 1), ({MON: DUE}, 0), ({}, 1)])
def test_a_months_income_is_the_sum_of_its_days(run, days, earned):
    invoice(run, days, earned=earned)
    assert run.marks() == [("bob, 2017-04: its stated income of cat is not the sum of its days.", "bob")]


def test_a_statement_that_cannot_be_read_is_noted_and_hides_no_other(run):
    invoice(run, {}, "ann")
    invoice(run, {TUE: 0})
    next(run.path("ann").parent.glob("*/*.json")).write_text("{")
    assert run.marks() == [wrong("0.00")]
    assert run.audit().notes[-1].startswith("The income of ann was not checked. ")
