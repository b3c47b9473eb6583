"""What excuses a member from one day to the next, and how far: corrections, restores and gaps."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from tests.node.ledger.support import (
    BATTERY,
    EXPORT,
    IMPORT,
    MON,
    THU,
    TUE,
    WED,
    WH,
    Deal,
    Line,
    by_slot,
    charter_with,
    metered,
    reading,
    sale,
)
from tests.runs.audit.support import meter_of, profile, with_last, with_members
from tests.runs.audit.test_accounts import ROUNDING, bob_stores_100_wh, buy_one_wh, lost, not_carried
from tests.runs.audit.test_cooperative import ADMITTED, APPLICANT, FALSE_STANDING, declare, state, stated
from tests.support import cooperative_terms
from wattmesh_node.ledger.profiles import PlanNotes, Profile
from wattmesh_node.ledger.records import Charge, Closing, Reopening
from wattmesh_orchestrator.accounts.battery_kinds import MeasuredBattery
from wattmesh_orchestrator.accounts.charges import Charges, PeakCharge
from wattmesh_orchestrator.accounts.monthly import Bills, MonthSoFar
from wattmesh_orchestrator.scheduling.household import Carried, Shortfall
from wattmesh_protocol.slots import Period

APRIL = date(2017, 4, 1)
ONE_MORE = [(0, False), (1, True)]
"""What a member loses beyond the most that is excused, and whether it is named."""


def reopened(day=MON, later=1):
    return Line(day, "reopening", Reopening(later, day))


@pytest.mark.parametrize(
    ("booked", "within", "is_named"),
    [
        (0, None, False),
        (5000, None, True),
        (5000, Period(APRIL, 30), True),
        (5000, Period(APRIL, 29), False),
        (5000, Period(APRIL + timedelta(1), 29), False),
    ],
)
def test_a_whole_month_must_have_paid_its_peak_charge(run, booked, within, is_named):
    month = {"peak charge": MonthSoFar(Bills(), Bills(*[booked] * 3), Bills(*[5000] * 3))}
    bill = str(1000 * IMPORT + 5000 - booked)
    meter = meter_of({12: 1000}, charges=Charges((PeakCharge(per_kw=5),)))
    run.add("bob", profile(meter), Line(MON, "closing", Closing(bill, bill, month=month)))
    fault = "bob, 2017-04: its days do not add up to the month's peak charge.", "bob"
    assert run.marks(within=within) == [fault] * is_named


@pytest.mark.parametrize(("beyond", "is_named"), ONE_MORE)
@pytest.mark.parametrize(("prices", "dearest"), [({"wear": 1}, IMPORT), ({"buy_price": -400_000}, 400_000)])
def test_another_battery_excuses_twice_its_worth(run, prices, dearest, beyond, is_named):
    buy_one_wh(run, 0, MON, BATTERY)
    buy_one_wh(run, 2 * ROUNDING + 2 * 1000 * dearest + beyond, TUE, replace(BATTERY, **prices))
    assert run.findings() == lost("0.000000001", TUE) * is_named


def buy_with_a_measured_battery(run, dearer_by, day=MON, battery=BATTERY):
    """It has charged 100 Wh from the grid, which its model would not have."""
    slots = np.column_stack([by_slot({3: -100}), np.zeros((24, 2), np.int64)])
    meter = meter_of({12: 1}, battery=MeasuredBattery(slots, metered({}, battery).battery))
    run.meter(day, ann={12: -1})
    run.add("bob", profile(meter, day=day), Line(day, "charge", Charge(0)))
    run.trade(sale(1, IMPORT + dearer_by, day=day))


@pytest.mark.parametrize(("beyond", "is_named"), ONE_MORE)
def test_the_charge_of_a_measured_battery_excuses_no_loss(run, beyond, is_named):
    buy_with_a_measured_battery(run, ROUNDING + beyond)
    assert run.findings() == lost("0.000000001") * is_named


def test_a_battery_that_is_no_longer_shared_counts_as_another(run):
    buy_one_wh(run, 0, MON, BATTERY)
    buy_with_a_measured_battery(run, 10**7, TUE)
    assert run.findings() == []


@pytest.mark.parametrize("cause", ["a gap", "settled again", "closed anew", "restored"])
@pytest.mark.parametrize(
    ("level_wh", "is_excused"), [(0, False), (1, True)], ids=["as left", "another level"]
)
def test_a_day_that_need_not_fit_excuses_a_loss_only_if_it_does_not(run, cause, level_wh, is_excused):
    run.meter_with(BATTERY, "bob", {})
    day = WED if cause == "a gap" else TUE
    if cause == "restored":
        run.lose("bob")
    elif cause == "settled again":
        run.add("bob", reopened())
    elif cause == "closed anew":
        run.add("bob", Line(MON, "closing", Closing("0", "0")), reopened(later=None))
    run.meter(day, ann={0: -1})
    run.meter_with(BATTERY, "bob", {0: 2}, day, level_wh, level_wh)
    run.trade(sale(1, IMPORT + 10**7, slot=0, day=day))
    assert run.findings() == lost("0.0088", day) * (not is_excused)


def test_a_day_that_was_settled_again_need_not_fit_the_day_before_and_the_third_must_fit_again(run):
    bob_stores_100_wh(run)
    run.meter_with(BATTERY, "bob", {}, TUE, 700, 700)
    run.add("bob", reopened(TUE))
    run.meter_with(BATTERY, "bob", {}, WED, 700, 700)
    run.meter_with(BATTERY, "bob", {}, THU, 701, 700)
    assert run.findings() == not_carried(THU)


def test_a_day_that_is_settled_again_only_in_part_may_show_a_loss(run):
    buy_one_wh(run, 10**7)
    run.add("bob", reopened())
    assert run.findings() == []


def test_an_unsound_deal_leaves_its_batterys_next_day_unblamed(run):
    run.meter(ann={12: -1})
    run.meter_with(BATTERY, "bob", {12: 1})
    deal = sale(1, IMPORT + 10**7)
    run.trade(deal, bob=with_last(deal.lines("bob"), signature=bytes(64)))
    run.meter_with(BATTERY, "bob", {}, TUE, 5, 5)
    assert ["false statement" in finding for finding in run.findings()] == [True]


def test_a_days_gain_for_its_battery_and_its_plans_warnings_are_handed_on(run):
    bob_stores_100_wh(run)
    warnings = (Shortfall("car", "is not full"),)
    for name, notes in (
        ("ann", PlanNotes(Carried(), (), 0)),
        ("bob", PlanNotes(Carried(), warnings, 0, Carried())),
    ):
        run.add(name, Line(MON, "plan", Profile.of("prices", metered({}), notes)))
    assert run.findings() == []
    (booked,) = run.days
    assert (booked.battery_gains, booked.shortfalls, booked.overnight) == (
        {"bob": 100 * EXPORT},
        {"bob": warnings},
        {"bob"},
    )
    assert booked.levels == {"bob": (0, 150 * WH, 50 * WH)}


@pytest.mark.parametrize(("within", "expected"), [(None, {}), (Period(TUE, 2), {"bob": (40, 40 * IMPORT)})])
def test_a_month_begins_with_the_load_that_was_put_off_before_it(run, within, expected):
    run.charter = with_members(bob={"flexible": True})
    run.add(
        "bob", Line(MON, "plan", Profile.of("prices", metered({}), PlanNotes(Carried(), (), 0, Carried())))
    )
    run.add("bob", profile(meter_of({}, moved_wh=by_slot({23: -40}))), reading({}, TUE), reading({}, WED))
    assert run.marks(within=within) == []
    assert [booked.put_off_before for booked in run.days][-2:] == [expected, {}]


def test_a_month_holds_a_newcomers_battery_to_its_first_day(run):
    run.meter_with(BATTERY, "bob", {}, TUE, level_wh=1)
    assert run.marks(within=Period(TUE, 2)) == [(*not_carried(TUE), "bob")]


def test_unknown_slots_add_up_for_each_member(run):
    run.add("ann", profile(meter_of({}, quality={3: 2})))
    for day in (MON, TUE):
        run.add("bob", profile(meter_of({}, quality={3: 2, 4: 1}), day=day))
    verdict = run.audit()
    assert (
        verdict.unmetered_slots == {"ann": 1, "bob": 2}
        and ": ann (1 slot), bob (2 slots). " in verdict.notes[-1]
    )


class TestCooperative:
    @pytest.fixture
    def run(self, run):
        terms = cooperative_terms(trial_days=1, review_days=1, return_days=1)
        run.charter = charter_with(markets=("cooperative",), cooperative=terms)
        return run

    def order(self, run, *orders, stage="cooperative"):
        run.add("ann", *Deal(stage, {"ann": orders}, charter=run.charter).undecided("ann"))

    @pytest.mark.parametrize(("unread", "is_named"), [(12, False), (13, True)])
    def test_an_estimate_may_be_left_out_where_any_reading_lacked_the_slot(self, run, unread, is_named):
        declare(run)
        run.add("ann", profile(meter_of({}, quality={unread: 2})), reading({}))
        self.order(run, (14, -90, 0, 0, 0, APPLICANT))
        assert run.findings() == stated("ann", "an estimate other than it declared") * is_named

    @pytest.mark.parametrize(
        ("actual_wh", "is_corrected", "is_named"), [(70, True, False), (70, False, True), (90, False, False)]
    )
    def test_only_orders_of_an_earlier_settlement_may_go_by_an_earlier_reading(
        self, run, actual_wh, is_corrected, is_named
    ):
        declare(run)
        run.add(
            "ann", reading({12: -60}), reading({12: -70}), reading({12: -90}), *[reopened()] * is_corrected
        )
        self.order(run, (12, -40, 0, 100, 0, APPLICANT), (12, 0, 0, actual_wh, 0, APPLICANT))
        assert run.findings() == stated("ann", "spare energy other than its meter shows") * is_named

    @pytest.mark.parametrize("cause", ["restored", "an unsound deal", "not booked"])
    @pytest.mark.parametrize(("days_later", "is_named"), [(3, False), (4, True)])
    def test_a_standing_is_checked_again_once_an_unknown_day_is_forgotten(
        self, run, cause, days_later, is_named
    ):
        run.meter(MON, ann={})
        if cause == "restored":
            run.lose("ann", WED)
            state(run, "ann", (12, -90, 0, 99, 0, ADMITTED), TUE)
        elif cause == "an unsound deal":
            run.meter(TUE, ann={})
            run.add("ann", *with_last(sale(day=TUE).lines("ann")[:1], signature=bytes(64)))
        else:
            run.add("ann", reading({}, TUE, slots=23))
        state(run, "ann", (12, -90, 0, 0, 0, ADMITTED), day := MON + timedelta(days_later))
        assert run.findings()[cause != "restored" :] == stated("ann", FALSE_STANDING, day) * is_named

    def test_an_unknown_day_of_one_member_excuses_no_other(self, run):
        run.meter(MON, ann={}, bob={})
        run.add("bob", reading({}, TUE, slots=23))
        state(run, "ann", (12, -90, 0, 0, 0, ADMITTED), WED)
        assert run.findings()[1:] == stated("ann", FALSE_STANDING, WED)


@pytest.mark.parametrize(("beyond", "is_named"), ONE_MORE)
def test_a_battery_that_follows_a_day_without_one_begins_afresh(run, beyond, is_named):
    bob_stores_100_wh(run)
    buy_one_wh(run, 5, TUE)
    run.meter(WED, ann={12: -1})
    run.meter_with(BATTERY, "bob", {12: 21}, WED, 20, 20)
    run.trade(sale(1, IMPORT + ROUNDING + beyond, day=WED))
    assert run.findings() == lost("0.000000005", TUE) + lost("0.000000001", WED) * is_named


@pytest.mark.parametrize(("is_measured", "findings"), [(True, []), (False, not_carried(WED))])
def test_the_model_of_a_real_battery_goes_on_after_a_day_without_it(run, is_measured, findings):
    run.meter_with(BATTERY, "bob", {})
    battery = {"battery": MeasuredBattery(np.zeros((24, 3), np.int64))} if is_measured else {}
    run.add("bob", profile(meter_of({}, **battery), day=TUE))
    run.meter_with(BATTERY, "bob", {}, WED, level_wh=20)
    assert run.findings() == findings


def test_a_real_battery_with_its_model_must_begin_as_it_was_left(run):
    buy_with_a_measured_battery(run, 0)
    buy_with_a_measured_battery(run, 0, TUE)
    assert run.findings() == not_carried(TUE)


def test_a_month_fails_on_an_earlier_day_that_it_needs_and_cannot_read(run):
    run.charter = with_members(bob={"flexible": True})
    run.add("bob", Line(MON, "reading", b"\xc1"), reading({}, TUE))
    ((message, *_),) = run.marks(within=Period(TUE, 1))
    assert message.startswith(f"{run.path('bob')}: entry 2 (reading 2017-04-03) does not fit")
