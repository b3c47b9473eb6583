"""The bookkeeper's steps with late prices, corrections, a live meter and a real battery."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from tests.node.books.support import (
    HOUR,
    NO_MARKETS,
    START,
    Inverter,
    Samples,
    corrections,
    feed,
    readings_of,
    spot,
)
from tests.node.ledger.days import profile, take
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
    by_slot,
    charter_with,
    metered,
    nonzero,
    reading,
    sale,
)
from wattmesh_node.ledger.records import Charge
from wattmesh_node.settings.corrections import Corrections
from wattmesh_orchestrator.accounts.charges import Charges, PeakCharge, StandingCharge
from wattmesh_orchestrator.accounts.readings import BOTH_REGISTERS, Readings
from wattmesh_orchestrator.accounts.tariffs import Flat, NoPricesError
from wattmesh_orchestrator.scheduling.household import Household
from wattmesh_protocol.messages import Step
from wattmesh_protocol.units import MAX_WH


def plan(net_wh, moved_wh=None, day=MON):
    return profile("plan", replace(metered(net_wh), moved_wh=moved_wh and by_slot(moved_wh)), "prices", day)


def levels_wh(home, *days):
    records = map(home.journal.latest, days)
    return [(own.level / WH, own.meter.battery.model.level_alone / WH) for own in records]


def test_a_closed_day_is_not_metered_again_and_missing_readings_are_told_once(home_of):
    home = home_of({1: 10, 5: None, 7: None}, {})
    home.settle(MON, MON, TUE, MON)
    assert home.kinds(MON) == ["reading", "closing"] and home.bills(MON) == [10 * IMPORT]
    assert home.logged("readings_missing") == [{"slot": "2017-04-03T05:00:00Z", "slots": 2}]


def test_a_day_without_prices_keeps_its_readings_and_is_billed_when_they_come(home_of):
    home = home_of({1: 10, 2: -4}, {1: 20}, tariffs=(tariff := feed(*[None] * 24, *[9] * 24), Flat(2)))
    home.settle(MON, MON, TUE)
    assert home.bills(MON, TUE) == [None, 180] and home.logged("day_awaits_prices") == [{"day": MON}]
    assert home.journal.day(MON).unpriced.bill_alone() == 0 and home.journal.awaiting_prices() == [MON]
    tariff.known = spot(*[7] * 24)
    home.edit(readings=readings_of({}))
    home.books.update()
    assert home.bills(MON) == [62] and home.kinds(MON) == ["unpriced", "reading", "closing"]


def test_with_a_battery_later_days_wait_for_the_prices_that_decide_its_charge(home_of):
    tariff = feed(*[None] * 24, *[IMPORT] * 24)
    home = home_of({1: -100}, {1: 130}, tariffs=(tariff, Flat(EXPORT)), battery=BATTERY)
    home.settle(MON, TUE)
    assert home.bills(MON, TUE) == [None, None]
    tariff.known = spot(*[IMPORT] * 48)
    home.books.update()
    assert home.bills(MON, TUE) == [0, 30 * IMPORT]


def test_a_guess_is_planned_on_but_not_billed_and_the_days_other_prices_stay(home_of):
    tariff, charges = feed(*[7] * 22), {date.min: Charges((StandingCharge(1000),))}
    home = home_of({1: 1, 22: 10, 23: 100}, tariffs=(tariff, Flat(2)), charges=charges, nettings={MON: True})
    assert home.model.prices.of(MON)[0].tolist() == [7] * 24
    opened = home.journal.day(MON).priced
    assert (opened.bill_alone(), opened.netting, home.journal.day(MON).guessed) == (1000, True, (22, 23))
    assert not np.any(opened.columns[:3]) and set(opened.export_price) == {2}
    home.edit(charges={date.min: Charges()}, nettings={MON: False})
    tariff.known = spot(*[5] * 22, 8)
    home.books.update()
    assert home.journal.day(MON).guessed == (23,)
    home.settle(MON)
    with pytest.raises(NoPricesError, match=str(MON)):
        home.model.prices.for_bill(MON)
    tariff.known = spot(*[5] * 23, 9)
    home.books.update()
    assert home.bills(MON) == [7 + 80 + 900 + 1000] and home.journal.read(MON).meter.netting
    assert home.kinds(MON) == ["forecast", "forecast", "unpriced", "forecast", "reading", "closing"]


def test_a_guess_stays_while_the_tariff_cannot_price_the_day(home_of):
    home = home_of(tariffs=(tariff := feed(*[7] * 23), Flat(2)))
    home.model.prices.of(MON)
    tariff.known = spot(None, *[7] * 22, 9)
    home.model.prices.renew(MON)
    assert home.journal.day(MON).guessed == (23,) and home.kinds(MON) == ["forecast"]


def test_a_day_that_was_billed_on_a_guess_is_settled_again_at_the_true_price(home_of):
    tariff = feed(7, 7, None, None, *[7] * 20, fills_gaps=True)
    home = home_of({2: -10, 3: -100}, tariffs=(Flat(IMPORT), tariff))
    home.settle(MON)
    assert home.bills(MON) == [-770] and home.logged("prices_guessed") == [{"day": MON, "slots": 2}]
    tariff.known = spot(*[8] * 24)
    home.settle_again(MON)
    assert home.bills(MON) == [-880] and not home.journal.guessed_days
    assert [len(home.logged(event)) for event in ("day_closed", "day_closed_anew")] == [1, 1]


def test_a_correction_counts_from_the_day_on_which_it_is_known(home_of):
    home = home_of({1: 10}, corrections=corrections({1: 20}, known=MON))
    home.settle(MON)
    home.edit(corrections=corrections({1: 30}, known=THU))
    home.settle_again(MON, 2)
    assert home.bills(MON) == [20 * IMPORT] and home.kinds(MON).count("reading") == 1
    home.settle_again(MON, 3)
    assert home.bills(MON) == [30 * IMPORT]
    assert home.kinds(MON)[-3:] == ["reopening", "reading", "closing"]


def test_nothing_is_billed_or_changed_while_a_correction_cannot_be_read(home_of, tmp_path):
    home = home_of({1: 10}, {1: 20}, corrections=Corrections(tmp_path))
    home.settle(MON)
    (damaged := tmp_path / f"1_{MON}_{TUE}.json").write_text("{")
    home.settle(TUE)
    home.settle_again(MON)
    assert home.bills(MON, TUE) == [10 * IMPORT, None] and not home.logged("day_awaits_prices")
    damaged.unlink()
    home.books.update()
    assert home.bills(TUE) == [20 * IMPORT]


def test_planned_appliances_come_on_top_of_known_readings_and_of_a_correction(home_of):
    home = home_of({1: 10, 2: None, 3: None, 4: MAX_WH, 5: -MAX_WH})
    take(home.journal, plan({1: 5, 2: 6, 3: -7, 4: 1, 5: -1}, moved_wh={1: 1, 2: 2, 3: 3}))
    home.settle(MON)
    meter = home.journal.read(MON).meter
    assert (nonzero(meter.net_wh), nonzero(meter.moved_wh)) == ({1: 15, 4: MAX_WH, 5: -MAX_WH}, {1: 1})
    home.edit(corrections=corrections({1: 20, 2: 30}))
    home.settle_again(MON)
    meter = home.journal.read(MON).meter
    assert nonzero(meter.net_wh) == {1: 25, 2: 36, 3: -7, 4: 1, 5: -1}
    assert nonzero(meter.moved_wh) == {1: 1, 2: 2, 3: 3}


@pytest.mark.parametrize(("live", "net_wh"), [(None, 25), (Samples({1: 15}), 20)])
def test_a_live_meter_and_its_correction_have_seen_the_planned_appliances(home_of, live, net_wh):
    home = home_of({1: 10}, live=live, corrections=corrections({1: 20}))
    take(home.journal, plan({1: 5}))
    home.settle(MON)
    assert home.bills(MON) == [net_wh * IMPORT] and (not live or live.planned_wh == {MON: 5})


@pytest.mark.parametrize(("is_live", "bill"), [(False, 0), (True, 20)])
def test_a_file_is_curtailed_also_after_a_correction_and_a_live_meter_shows_what_was(home_of, is_live, bill):
    live = Samples({1: -10}) if is_live else None
    home = home_of({1: -10}, live=live, tariffs=(Flat(9), Flat(-1)), household=Household(curtails=True))
    assert not home.model.expect(Step("day-ahead", MON, 1)).generation_wh.any()
    home.settle(MON)
    assert home.bills(MON) == [bill // 2]
    home.edit(corrections=corrections({1: -20}))
    home.settle_again(MON)
    assert home.bills(MON) == [bill]


def test_each_day_pays_what_it_adds_to_the_months_peak_also_when_settled_again(home_of):
    charges = {date.min: Charges((PeakCharge(7),))}
    home = home_of({1: 100}, {1: 300}, {1: 200}, charges=charges, tariffs=(Flat(0), Flat(0)))
    home.settle(MON, TUE, WED)
    assert home.bills(MON, TUE, WED) == [700, 1400, 0]
    home.edit(corrections=corrections({1: 50}, TUE))
    home.settle_again(TUE)
    assert home.bills(MON, TUE, WED) == [700, 700, 0]


def test_a_day_has_the_fee_of_its_own_weekday_and_closes_again_only_at_that_nights_gate(home_of):
    home = home_of({12: 100}, charter=charter_with(markets=(), fee=3))
    take(home.journal, *sale(price=10).lines("bob"))
    home.settle(MON)
    home.journal.reopen(MON, 2)
    home.close(WED)
    assert home.bills(MON) == [None]
    home.close(MON, 2)
    assert home.bills(MON) == [1300]


def test_a_correction_carries_over_into_the_next_days_battery(home_of):
    home = home_of({1: -100}, {1: -50}, {1: 600}, battery=BATTERY, first_level=200 * WH)
    take(home.journal, *sale(70).lines("bob"))
    home.settle(MON, TUE, WED)
    assert levels_wh(home, MON, TUE, WED) == [(200, 200), (370, 300), (420, 350)]
    home.edit(corrections=corrections({1: -300}))
    for day in MON, TUE, WED:
        home.settle_again(day)
    assert levels_wh(home, MON, TUE, WED) == [(200, 200), (570, 500), (620, 550)]
    assert home.bills(WED) == [0] and [home.kinds(day).count("charge") for day in (MON, TUE)] == [1, 2]


def test_a_smaller_battery_begins_at_most_full_and_one_after_a_day_without_any_at_its_first_level(home_of):
    home = home_of({}, {}, {}, {}, battery=BATTERY, first_level=900 * WH)
    for day, battery in (MON, BATTERY), (TUE, replace(BATTERY, capacity_wh=400)), (WED, None), (THU, BATTERY):
        home.edit(battery=battery)
        home.settle(day)
    for _ in range(2):
        assert levels_wh(home, TUE, THU) == [(400, 400), (900, 900)]
        for day in TUE, WED, THU:
            home.settle_again(day)
    assert "charge" not in home.kinds(WED)


def test_a_battery_that_ran_empty_does_not_begin_anew(home_of):
    home = home_of({1: 950}, {}, {}, battery=BATTERY, first_level=900 * WH)
    home.settle(MON, TUE, WED)
    home.settle_again(WED)
    assert levels_wh(home, TUE, WED) == [(0, 0)] * 2


def test_a_new_battery_begins_at_its_first_level_after_days_that_are_still_open(home_of):
    home = home_of({}, {}, {}, first_level=900 * WH)
    take(home.journal, *sale().undecided("bob"))
    home.settle(MON)
    home.edit(battery=BATTERY)
    home.settle(TUE)
    assert levels_wh(home, TUE) == [(900, 900)]


def test_with_no_level_on_record_a_day_is_read_anew_from_the_level_alone(home_of):
    home = home_of()
    take(
        home.journal, reading({}, battery=BATTERY, alone_wh=70), reading({}, TUE, battery=BATTERY, alone_wh=9)
    )
    levels = [home.books.reading_anew(day, home.journal.day(day), TUE)[1] for day in (MON, TUE)]
    assert levels == [70 * WH, 9 * WH]


@pytest.mark.parametrize(("is_planned", "is_known"), [(False, False), (True, True)])
def test_a_day_that_partners_may_still_tell_of_stays_open_and_so_does_the_charge_that_trades_can_move(
    home_of, is_planned, is_known
):
    real = {"live": Samples({}, {}), "devices": Inverter()} if is_planned else {}
    home = home_of({}, {}, battery=BATTERY, **real)
    home.journal.recovering.add(MON)
    home.settle(MON, TUE)
    assert home.bills(MON, TUE) == [None, 0 if is_known else None]


def test_a_live_day_that_a_lost_ledger_had_metered_is_recalled_with_its_plan(home_of):
    home = home_of(live=(live := Samples({1: 1}, {1: 2}, {1: 3, 2: None})))
    live.kept, live.metered_to = readings_of({1: 10}, {1: 20}, {1: 30}), home.calendar.charter.day(MON).end
    assert home.journal.add_gap(MON) == WED
    take(home.journal, plan({1: 5}), plan({1: 6}, day=TUE))
    home.settle(MON, TUE)
    live.metered_to = home.calendar.charter.day(WED).end
    home.settle(WED)
    assert home.bills(MON, TUE, WED) == [15 * IMPORT, 2 * IMPORT, 3 * IMPORT]
    assert live.planned_wh == {TUE: 6, WED: 0} and not home.logged("readings_missing")


def swings_in(meter, *slots):
    return [row for row in meter.battery.swings.tolist() if row[0] in slots]


@pytest.mark.parametrize(
    ("battery", "devices", "flows_wh", "has_model"),
    [
        (None, Inverter(), {1: 4}, False),
        (BATTERY, None, {}, False),
        (BATTERY, Inverter(is_run=False), {1: 4}, False),
        (BATTERY, Inverter(), {1: 4}, True),
    ],
)
def test_a_real_battery_is_billed_as_measured_and_has_a_model_only_if_the_node_runs_it(
    home_of, battery, devices, flows_wh, has_model
):
    live = Samples({1: 10}, flows_wh=flows_wh, minutes_wh={60: -2, 61: 12})
    home = home_of(live=live, devices=devices, battery=battery, first_level=500 * WH)
    home.settle(MON)
    meter = home.journal.read(MON).meter
    assert home.bills(MON) == [(10 - sum(flows_wh.values())) * IMPORT]
    assert (meter.battery.model is not None, meter.battery.swings is not None) == (has_model, has_model)
    assert not has_model or swings_in(meter, 1) == [[1, 60, -2], [1, 3540, 12]]


def test_a_live_home_with_no_battery_has_none_in_its_books(home_of):
    home = home_of(live=(live := Samples({1: 10})))
    home.settle(MON)
    live.revised = readings_of({1: 20})
    home.settle_again(MON)
    assert home.bills(MON) == [20 * IMPORT] and not hasattr(home.journal.read(MON).meter.battery, "slots")


def test_late_readings_bring_their_own_flows_and_swings_and_leave_those_of_the_other_slots(home_of):
    live = Samples({1: 10, 2: None, 3: 10, 4: None}, minutes_wh={60: -2, 61: 12, 180: 10})
    home = home_of(live=live, devices=Inverter(), battery=BATTERY)
    take(home.journal, plan({}, moved_wh={1: 1, 2: 2, 4: 4}))
    home.settle(MON)
    live.revised, live.flows_wh = readings_of({1: 10, 2: 0, 3: 16, 4: None}), {3: 5}
    live.minutes_wh = {61: 10, 120: -3, 121: 3, 181: 16}
    home.settle_again(MON)
    meter = home.journal.read(MON).meter
    assert home.bills(MON) == [21 * IMPORT] and nonzero(meter.moved_wh) == {1: 1, 2: 2}
    assert swings_in(meter, 1, 2, 3) == [[1, 60, -2], [1, 3540, 12], [2, 60, -3], [2, 3540, 3], [3, 3600, 16]]


@pytest.mark.parametrize("battery", [None, BATTERY])
def test_late_readings_can_show_a_battery_that_the_day_had_not_measured(home_of, battery):
    home = home_of(live=(live := Samples({})), devices=Inverter(), battery=battery)
    take(home.journal, reading({1: 10}, battery=battery, alone_wh=7), Line(MON, "charge", Charge(0)))
    home.close(MON)
    live.revised, live.flows_wh = readings_of({1: 20}), {1: 5}
    home.settle_again(MON)
    assert home.bills(MON) == [15 * IMPORT]
    assert home.journal.read(MON).meter.battery.model == metered({}, battery, 7).battery.model


@pytest.mark.parametrize("later", ["first", "none", "open", "closed"])
def test_a_real_batterys_day_that_waits_for_prices_holds_up_no_other_and_then_has_no_model(home_of, later):
    tariff, live = (
        feed(*[IMPORT] * 24, *[None] * 24, *[IMPORT] * 24),
        Samples({}, {1: 10}, {}, flows_wh={1: 4}),
    )
    home = home_of(live=live, devices=Inverter(), battery=BATTERY, tariffs=(tariff, Flat(0)))
    home.settle(*[MON] * (later != "first"), TUE)
    if later in ("open", "closed"):
        (home.settle if later == "closed" else home.books.meter)(WED)
        assert home.journal.latest(WED).meter.battery.model
    tariff.known = spot(*[IMPORT] * 72)
    home.books.update()
    assert home.bills(TUE) == [6 * IMPORT]
    assert bool(home.journal.read(TUE).meter.battery.model) == (later in ("first", "none"))


@pytest.mark.parametrize(
    ("load_wh", "generation_wh", "source", "hides"),
    [
        ({1: 9, 2: 3}, {2: 8}, "registers", True),
        ({1: 9, 2: 3}, {2: 8}, "live", True),
        ({1: 9, 2: 3}, {2: 8}, "own", False),
        ({1: 9, 2: 4}, {2: 8}, "registers", False),
        ({1: 9, 2: 3}, {}, "live", False),
    ],
)
def test_a_grid_meter_that_has_drawn_and_fed_in_hides_what_the_home_used_of_its_own(
    home_of, load_wh, generation_wh, source, hides
):
    columns = map(by_slot, (load_wh, generation_wh, {2: 3} if generation_wh else {}, {}))
    own = Readings(START, HOUR, *columns, BOTH_REGISTERS if source == "registers" else frozenset())
    home = home_of(live=Samples({}) if source == "live" else None)
    home.edit(readings=own)
    if home.live:
        home.live.readings = own
    take(home.journal, plan({1: 9, 2: 6, 3: -1}))
    home.settle(MON)
    assert home.journal.read(MON).meter.hides_own_use == hides
    for net_wh, expected in ({1: 9, 2: -5}, source != "own"), ({1: 9}, False):
        home.edit(corrections=corrections(net_wh))
        home.settle_again(MON)
        assert home.journal.read(MON).meter.hides_own_use == expected


def test_a_true_price_that_has_come_by_the_metering_is_billed_at_once(home_of):
    home = home_of({23: 10}, tariffs=(tariff := feed(*[7] * 23), Flat(2)))
    home.model.prices.of(MON)
    tariff.known = spot(*[7] * 23, 9)
    home.books.meter(MON)
    assert home.journal.day(MON).meter.bill_alone() == 90


def test_a_correction_leaves_what_was_moved_in_known_slots_and_planned_panels_hide_nothing(home_of):
    meter, day = home_of(corrections=corrections({1: 20})).meter, NO_MARKETS.day(MON)
    planned = replace(metered({2: -5}), moved_wh=by_slot({1: 9}))
    assert meter.corrected(metered({}), day, planned, MON).moved_wh is None
    curtailed = replace(metered({}), moved_wh=by_slot({1: 4}))
    assert nonzero(meter.corrected(curtailed, day, planned, MON).moved_wh) == {1: 4}
    site = replace(meter.site, readings=replace(meter.site.readings, registers=BOTH_REGISTERS))
    assert not replace(meter, site=site).hides_own_use(metered({1: 9}), planned)


@pytest.mark.parametrize("household", [None, Household(connection_w=5)])
def test_a_home_that_does_not_curtail_pays_for_what_it_exports_at_a_loss(home_of, household):
    home = home_of({1: -10}, tariffs=(Flat(9), Flat(-1)), household=household)
    home.settle(MON)
    assert home.bills(MON) == [10]
