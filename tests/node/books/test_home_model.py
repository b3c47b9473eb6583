"""What a home would do on a day with no trades: its battery's plan and level, and its month's peak."""

from dataclasses import replace
from datetime import date, timedelta

import msgspec
import numpy as np
import pytest

from tests.node.books.support import DAY, HOUR, NO_MARKETS, START, Inverter, Samples, feed, readings_of
from tests.node.ledger.days import amendment, profile, take
from tests.node.ledger.support import (
    BATTERY,
    EXPORT,
    IMPORT,
    MON,
    THU,
    TUE,
    WED,
    WH,
    Line,
    charter_with,
    closed,
    metered,
    nonzero,
    reading,
    refused,
)
from tests.support import member
from wattmesh_node.ledger.profiles import Profile
from wattmesh_node.settings.corrections import Corrections
from wattmesh_orchestrator.accounts.battery_kinds import PlannedBattery
from wattmesh_orchestrator.accounts.charges import Charges, PeakCharge
from wattmesh_orchestrator.accounts.forecasters import FromFile
from wattmesh_orchestrator.accounts.tariffs import Flat, TimeOfUse
from wattmesh_orchestrator.accounts.weather import NO_WEATHER
from wattmesh_orchestrator.accounts.weather_model import FromWeather
from wattmesh_orchestrator.scheduling.household import Household
from wattmesh_protocol.bands import Band
from wattmesh_protocol.charter import Gates
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import Period

FIRST_HOUR = Band(0, 60, frozenset(range(7)), 100_000)
PLANS = {"tariffs": (TimeOfUse(IMPORT, (FIRST_HOUR,)), Flat(0)), "battery": BATTERY, "plans_battery": True}
"""Energy is cheap in the first hour, so the battery then buys what the day needs."""


def peak(per_kw=7, least_w=0, since=date.min):
    return {date.min: Charges(), since: Charges((PeakCharge(per_kw, least_w),))}


def plan(net_wh, day=MON):
    return profile("plan", metered(net_wh), "prices", day)


def usual(net_wh, seen=None):
    """A forecaster that expects the same of each day."""

    def forecaster(past, day):
        if seen is not None:
            seen.add(len(past.load_wh))
        return readings_of(net_wh, start=day.start)

    return forecaster


def test_a_battery_and_a_household_count_only_on_the_days_for_which_an_amendment_gives_them(home_of):
    flags = ("battery", True), ("flexible", True)
    household = Household(connection_w=300, curtails=True)
    charter = charter_with(markets=())
    terms = {"charter": charter, "certificates": [amendment(TUE, "bob", flags, charter)]}
    home = home_of({1: -2000}, {1: -2000}, **terms, battery=BATTERY, household=household)
    home.settle(MON, TUE)
    assert home.bills(MON, TUE) == [-2000 * EXPORT, -300 * EXPORT]


@pytest.mark.parametrize(
    ("battery", "curtails", "limit_wh"), [(None, False, None), (BATTERY, False, 300), (None, True, 300)]
)
def test_a_connection_is_on_record_where_it_bears_on_the_books(home_of, battery, curtails, limit_wh):
    home = home_of(battery=battery, household=Household(connection_w=300, curtails=curtails))
    assert home.model.expect(Step("day-ahead", MON, 1)).connection_wh == limit_wh


@pytest.mark.parametrize(
    ("producer", "bands", "charges", "expected"),
    [
        (False, (), {date.min: Charges()}, (False, 1000)),
        (True, (), {date.min: Charges()}, (True, 1000)),
        (False, (FIRST_HOUR,), {date.min: Charges()}, (True, 1000)),
        (False, (), peak(least_w=600), (True, 600)),
    ],
)
def test_a_common_store_is_priced_for_each_day_and_may_lose_only_where_its_terms_can_change(
    home_of, producer, bands, charges, expected
):
    members = member("ann"), member("bob", producer)
    charter = msgspec.structs.replace(NO_MARKETS, members=members, fee=10_000, fee_bands=bands)
    home = home_of(charter=charter, battery=BATTERY, shares_battery=True, charges=charges)
    store = home.model.expect(Step("day-ahead", MON, 1)).battery.spec
    # Half-way between 0.08 with the fee and the poorest sale, which is 0.30 less that slot's fee.
    assert (store.speculates, store.charge_w, store.buy_price) == (*expected, 145_000 if bands else 190_000)


@pytest.mark.parametrize(
    ("site", "lends"),
    [
        ({}, True),
        ({"battery": replace(BATTERY, takes_modes=True), "shares_battery": True}, False),
        ({"plans_battery": True}, False),
        ({"charges": peak(since=MON + timedelta(7))}, False),
        ({"charges": peak(since=MON + timedelta(8))}, True),
        ({"charges": peak() | {TUE: Charges()}}, False),
        ({"charges": peak(), "shares_battery": True}, True),
    ],
)
def test_a_cluster_may_steer_a_battery_that_takes_watts_and_has_no_plan_or_peak_ahead(home_of, site, lends):
    assert home_of(**{"battery": BATTERY} | site).model.lends_battery(MON) == lends


def test_a_planned_battery_buys_for_what_was_expected_at_the_days_start_with_its_appliances(home_of):
    seen = set()
    home = home_of({18: 450}, {18: 900}, forecaster=usual({17: -20, 18: 520}, seen), **PLANS)
    take(home.journal, plan({19: 200}))
    home.settle(MON)
    assert nonzero(home.journal.read(MON).meter.alone[0]) == {0: 700} and seen == {0}
    home.settle(TUE)
    assert nonzero(home.journal.read(TUE).meter.alone[0]) == {0: 450, 18: 400} and seen == {0, 24}


def test_a_planned_battery_goes_by_the_prices_on_record_and_keeps_the_connection(home_of):
    home = home_of({18: 500}, household=Household(connection_w=450), **PLANS)
    home.model.prices.open(MON)
    home.edit(import_tariff=TimeOfUse(IMPORT, (Band(60, 120, frozenset(range(7)), 100_000),)))
    marks = home.model.expect(Step("day-ahead", MON, 1)).battery.marks
    # Each of the next six days' cheap hour leaves 50 Wh lacking, and so would the connection at 18:00.
    assert marks[[0, 1, 17], 0].tolist() == [800, 0, 50]


def test_a_plans_marks_are_followed_and_its_own_marks_kept_for_the_bill_alone(home_of):
    home = home_of({18: 500}, **PLANS)
    steered = PlannedBattery(BATTERY, HOUR, 0, np.tile([0, 0, 0, 1000], (24, 1)), np.full((24, 4), 1000))
    take(home.journal, Line(MON, "plan", Profile.of("prices", metered({}), steered=steered)))
    home.settle(MON)
    meter = home.journal.read(MON).meter
    assert (nonzero(meter.alone[0]), nonzero(meter.net_by_own_plan_wh())) == ({18: 500}, {0: 1000, 18: 500})


def test_under_a_peak_charge_a_planned_battery_spreads_the_weeks_need_over_all_hours(home_of):
    flat = {"tariffs": (Flat(IMPORT), Flat(0)), "first_level": 840 * WH}
    home = home_of({23: 480}, charges=peak(10**7), **PLANS | flat)
    # It is full before the first evening. The week's other 7 * 480 - 1,000 Wh take the last 145 hours.
    assert set(home.model.expect(Step("day-ahead", MON, 1)).battery.marks[:, 4]) == {17}


def test_a_forecast_begins_where_a_planned_battery_will_be_by_what_is_read_so_far(home_of):
    seen = set()
    charter = msgspec.structs.replace(NO_MARKETS, gates=Gates(day_ahead_minute=22 * 60 + 59))
    home = home_of(
        {18: 300, 23: 999}, {}, charter=charter, forecaster=usual({18: 500, 23: 100}, seen), **PLANS
    )
    expected = home.model.expect(Step("day-ahead", TUE, 1))
    assert (expected.battery.level_alone, nonzero(expected.alone[0])) == (200 * WH, {0: 400})
    assert seen == {0, 22}
    seen.clear()
    home.model.level_alone_at(WED, START + 22 * HOUR)
    assert seen == {22}


@pytest.mark.parametrize(("charge", "level_wh"), [(None, 460), (0.25, 280)])
def test_a_batterys_own_word_on_its_charge_counts_from_the_slot_in_which_it_is_given(
    home_of, charge, level_wh
):
    home = home_of(
        live=Samples({20: 70}),
        devices=Inverter(charge=charge),
        forecaster=usual({20: 9, 21: 10, 23: -40}),
        battery=BATTERY,
        first_level=500 * WH,
    )
    assert home.model.level_alone_at(TUE, START + 21 * HOUR + 5) == level_wh * WH
    assert home.model.level_alone_at(MON, START - 5) == 500 * WH


def test_the_level_is_that_of_the_last_metered_day_whether_it_is_open_or_closed(home_of):
    model = home_of({}, {}, {}, battery=BATTERY, first_level=9 * WH).model
    take(model.journal, *(reading({}, day, battery=BATTERY, alone_wh=wh) for day, wh in [(MON, 1), (TUE, 2)]))
    assert [model.level_alone_at(day, START) / WH for day in (MON, TUE, WED)] == [9, 1, 2]
    model.journal.close(TUE, closed(0, 0, 0, 3).record)
    assert [model.level_alone_left(day) / WH for day in (TUE, WED)] == [1, 3]
    model.journal.commit()
    model.journal.reopen(TUE, 1)
    assert model.level_alone_at(WED, START) == 3 * WH


def test_a_live_days_prices_and_its_batterys_plan_are_on_disk_when_it_begins(home_of):
    home = home_of(live=(live := Samples({}, {})), forecaster=usual({18: 500}), first_level=100 * WH, **PLANS)
    take(home.journal, plan({19: 200}))
    for day in MON - timedelta(1), MON, MON:
        home.model.begin(day)
    assert list(home.journal.read(MON).forecasts) == ["tariff", "steered"]
    assert list(home.journal.open_days) == [MON] and home.kinds(MON).count("forecast") == 2
    assert nonzero(live.advice[MON]["battery"]) == {0: 600, 18: -500, 19: -200}


@pytest.mark.parametrize(
    ("site", "stages"),
    [
        ({"live": Samples({}), "battery": BATTERY}, ["tariff"]),
        ({"live": Samples({}), "plans_battery": True}, ["tariff"]),
        (PLANS, ["tariff"]),
        ({"tariffs": (feed(None), Flat(0))}, []),
    ],
)
def test_any_other_day_begins_with_its_prices_alone_and_a_closed_one_not_at_all(home_of, site, stages):
    home = home_of(**site)
    home.model.begin(MON)
    assert list(home.journal.read(MON).forecasts) == stages
    home.journal.close(MON, closed(0, 0).record)
    home.model.begin(MON)
    assert not home.journal.open_days


def test_the_months_peak_is_paid_by_closed_days_metered_ones_and_the_last_two_as_far_as_they_are_read(
    home_of,
):
    home = home_of({1: 100}, {1: 200}, {1: 300}, {1: 250}, forecaster=usual({9: 280}), charges=peak(7, 50))

    def paid_w(day, hours):
        return home.model.paid_peak_w(day, START + hours * HOUR)

    assert [paid_w(MON, 0), paid_w(TUE, -1), paid_w(TUE, 0), paid_w(TUE, 47), paid_w(TUE, 48)] == [
        50,
        50,
        280,
        100,
        50,
    ]
    home.settle(MON)
    assert paid_w(THU, 200) == 100
    home.books.meter(TUE)
    assert [paid_w(THU, 200), paid_w(WED, 72), paid_w(THU, 72), paid_w(TUE, 72)] == [200, 200, 300, 100]
    assert isinstance(paid_w(THU, 72), int) and home_of().model.paid_peak_w(TUE, START) == 0
    outlook = home.model.outlook(THU, 2, START + 3 * DAY, None)
    assert (outlook.horizon.slots, outlook.peak.paid_wh.tolist()) == (48, [300, 50])


def test_the_first_of_a_month_counts_for_its_peak_and_the_day_before_does_not(home_of):
    home, may = home_of(charges=peak()), date(2017, 5, 1)
    for day, wh in (may - timedelta(1), 900), (may, 100):
        take(home.journal, profile("reading", replace(metered({1: wh}), charges=peak()[date.min]), day=day))
    assert home.model.paid_peak_w(may + timedelta(1), START) == 100


def test_a_day_that_cannot_be_forecast_adds_nothing_to_the_peak_and_one_with_a_plan_has_it_on_top(home_of):
    home = home_of({1: 100}, charges=peak(), battery=BATTERY, first_level=30 * WH)
    take(home.journal, plan({1: 5}))
    assert home.model.paid_peak_w(WED, START + DAY) == 75


@pytest.mark.parametrize(("live", "read_wh"), [(None, [15, -26]), (Samples({0: 10, 1: -20}), [10, -20])])
def test_a_day_so_far_is_as_read_and_then_as_expected(home_of, live, read_wh):
    home = home_of({0: 10, 1: -20, 2: 30}, live=live, forecaster=usual({0: 1, 1: 2, 2: 3, 3: -4}))
    day = home.meter.so_far(NO_MARKETS.day(MON), START + 3 * HOUR - 1, metered({0: 5, 1: -6, 2: 7}))
    assert (day.start, day.end, day.net_wh[:5].tolist()) == (START, START + DAY, [*read_wh, 10, -4, 0])


def test_a_forecaster_learns_from_28_days_of_whole_slots(home_of):
    home = home_of(*[{5: None}] * 30)
    past = home.meter.past(NO_MARKETS.day(MON + timedelta(30)), START + 29 * DAY + HOUR + 7)
    assert (past.start, past.end, past.is_known.all()) == (START + DAY + HOUR, START + 29 * DAY + HOUR, True)


def test_heat_is_needed_by_the_weather_that_the_forecast_has(home_of):
    class Demand:
        def on(self, day, weather):
            return day.date, weather

    day, home = NO_MARKETS.day(MON), home_of(heat=(Demand(),))
    assert home.meter.heat(day) == [(MON, NO_WEATHER)]
    home.edit(forecaster=FromWeather("frost", generates=False))
    assert home.meter.heat(day) == [(MON, "frost")]


class NoHeatFile:
    def on(self, day, weather):
        raise InputError(f"no demand for {day.date}")


def test_a_replay_is_refused_before_it_begins_unless_its_files_cover_all_its_days(home_of, tmp_path):
    def check(first, days, **settings):
        home = home_of({}, {})
        home.edit(**settings)
        home.meter.check_covers(NO_MARKETS, Period(first, days))

    check(MON, 2)
    check(THU, 0)
    check(MON, 2, forecaster=usual({}, seen := set()))
    assert seen == {0}
    (damaged := tmp_path / f"1_{MON}_{MON}.json").write_text("{")
    late = readings_of({}, {}, {}, start=START - HOUR // 2)
    for first, days, settings, fault in [
        (MON, 3, {}, f"bob.csv: has whole days from {MON} to {TUE}, but {MON} to {WED} is asked for. ..."),
        (MON - timedelta(1), 2, {}, "bob.csv: has whole days ..."),
        (MON, 1, {"readings": readings_of({}, start=START + HOUR)}, "bob.csv: has no whole day, ..."),
        (MON, 1, {"readings": late}, f"bob.csv: {MON} begins within a slot. ..."),
        (
            MON,
            2,
            {"forecaster": FromFile("guess", readings_of({}))},
            f"guess: has no forecast for all of {TUE}...",
        ),
        (MON, 1, {"corrections": Corrections(tmp_path)}, f"{damaged}: is damaged ..."),
        (MON, 1, {"heat": (NoHeatFile(),)}, f"no demand for {MON}"),
        (MON, 2, {"import_tariff": feed(*[7] * 24)}, "feed has prices from ..."),
    ]:
        with refused(fault, InputError):
            check(first, days, **settings)


def test_days_and_slots_begin_by_the_communitys_own_clock(home_of):
    charter = charter_with(timezone="Asia/Kathmandu")
    home, monday = home_of(charter=charter, forecaster=usual({})), charter.day(MON)
    home.edit(readings=readings_of({}, start=monday.start))
    home.meter.check_covers(charter, Period(MON, 1))
    home.edit(readings=readings_of(*[{}] * 29, start=monday.start))
    assert home.meter.past(monday, monday.start + 28 * DAY + 59 * 60).start == monday.start


def test_a_live_day_begins_with_what_the_day_before_has_left_and_without_what_it_will_give_up(home_of):
    terms = PLANS | {"tariffs": (Flat(IMPORT), Flat(-1)), "household": Household(curtails=True)}
    home = home_of(
        live=Samples({9: 70}), forecaster=usual({9: 500, 12: -5000}), first_level=100 * WH, **terms
    )
    home.model.begin(TUE)
    steered = home.journal.day(TUE).forecasts["steered"]
    assert steered.battery.level_alone == 30 * WH and steered.alone[0].min() == 0


def hours(start, end, price, otherwise):
    return TimeOfUse(otherwise, (Band(60 * start, 60 * end, frozenset(range(7)), price),))


@pytest.mark.parametrize(
    ("net_wh", "tariffs", "household", "peak_w"),
    [
        ({}, (hours(0, 2, 100_000, IMPORT), hours(5, 6, 250_000, 0)), Household(connection_w=300), 150),
        ({1: -1000}, (hours(0, 1, -9000, IMPORT), hours(0, 2, -50_000, 0)), Household(curtails=True), 1000),
    ],
    ids=[
        "it buys in two hours what it can sell in one",
        "it is paid to draw, and needs no room for the sun",
    ],
)
def test_the_peak_that_a_battery_plans_for_minds_the_homes_connection(
    home_of, net_wh, tariffs, household, peak_w
):
    home = home_of(net_wh, household=household, charges=peak(1000), **PLANS | {"tariffs": tariffs})
    assert home.model.expect(Step("day-ahead", MON, 1)).battery.marks[0, 4] == peak_w
