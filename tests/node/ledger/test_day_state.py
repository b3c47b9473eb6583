"""What follows from a day's entries: its prices, what is left to trade, and what stands of its trades."""

from dataclasses import replace

import numpy as np
import pytest

from tests.node.ledger.days import Sum, day_with, profile, read_day, reopened, traded
from tests.node.ledger.support import (
    BATTERY,
    EXPORT,
    IMPORT,
    MIDWAY,
    MON,
    RULES,
    TINY_BATTERY,
    TUE,
    WED,
    WH,
    Deal,
    Line,
    auction,
    by_slot,
    cells,
    charter_with,
    closed,
    flows,
    forecast,
    metered,
    nonzero,
    reading,
    refused,
    rows,
    rules_of,
    sale,
)
from tests.support import auction_terms
from wattmesh_node.ledger.profiles import PlanNotes, Profile, Valuation
from wattmesh_node.ledger.records import Closing, Lapse, Reopening, Witness
from wattmesh_orchestrator.accounts.battery_kinds import MeasuredBattery, PlannedBattery, RuleBattery
from wattmesh_orchestrator.accounts.charges import Charges, PeakCharge, StandingCharge
from wattmesh_orchestrator.accounts.monthly import Bills, MonthSoFar
from wattmesh_orchestrator.accounts.worth import PoolProspect
from wattmesh_orchestrator.scheduling.household import Carried
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.units import MAX_PRICE, MAX_WH

FIRM = rules_of(charter_with(auction=auction_terms(firm=True)))
PLANNED = PlannedBattery(BATTERY, 3600, 0, np.full((24, 4), 7), np.full((24, 4), 8))


def sides(both_wh):
    return tuple(map(nonzero, both_wh))


def tariff(price, *guessed):
    meter = replace(metered({}), import_price=np.full(24, price), quality=by_slot(dict.fromkeys(guessed, 1)))
    return profile("forecast", meter, "tariff")


def test_a_day_has_the_prices_of_its_reading_or_else_of_its_first_forecast(tmp_path):
    lines = [tariff(7), forecast({1: 1}), forecast({1: 2}, stage="intraday-9"), tariff(8), reading({})]
    days = [read_day(tmp_path, *lines[:count]) for count in range(6)]
    assert [day.prices and day.prices[0][0] for day in days] == [None, 7, 7, 7, 8, IMPORT]
    assert [day.last_forecast and day.last_forecast.net_wh[1] for day in days] == [None, None, 1, 2, 2, 2]


def test_no_contract_is_made_for_a_slot_whose_price_was_a_guess_when_the_stage_began(tmp_path):
    lines = [tariff(7, 22, 23), forecast({21: 5, 22: 6, 23: -7}), tariff(7, 23)]
    day = read_day(tmp_path, *lines, forecast({}, stage="replanned"), forecast({}, stage="steered"))
    assert day.guessed == (23,) and sides(day.uncontracted_wh(day.forecasts["day-ahead"])) == ({21: 5}, {})
    day = read_day(tmp_path, *lines, forecast({}, stage="intraday-9"))
    assert sides(day.beyond_contracts_wh(rows(*[by_slot({22: 6, 23: 7})] * 3))[0]) == ({22: 6},) * 3


def test_any_entry_begins_a_day_and_one_that_is_metered_without_prices_waits(tmp_path):
    unpriced, plan = (reading({1: 9})._replace(kind=kind) for kind in ("unpriced", "plan"))
    firsts = [], [forecast({})], sale().undecided("bob"), [plan], [reading({})], [unpriced]
    days = [read_day(tmp_path, *lines) for lines in (*firsts, [unpriced, reading({})])]
    assert [day.is_begun for day in days] == [False] + [True] * 6
    assert [day.awaits_prices for day in days] == [False] * 5 + [True, False]
    assert nonzero(days[5].unpriced.net_wh) == {1: 9}


def test_a_battery_follows_its_plans_marks_unless_others_were_fixed_at_the_days_start(tmp_path):
    notes = PlanNotes(Carried({"car": 5}), (), 9)
    plan = Line(MON, "plan", Profile.of("prices", metered({}), notes, PLANNED))
    day = read_day(tmp_path, plan, forecast({}, stage="steered", battery=BATTERY))
    assert (day.steering.tolist(), day.own_marks.tolist()) == ([[7] * 4] * 24, [[8] * 4] * 24)
    assert day.plan_notes == notes and day.plan.battery.model is None
    steered = replace(metered({}), battery=replace(PLANNED, marks=np.full((24, 6), 9)))
    assert read_day(tmp_path, plan, profile("forecast", steered, "steered")).steering.tolist()[0] == [9] * 6


def test_a_reading_comes_back_from_its_entry_with_all_that_its_bill_rests_on():
    columns = {"moved_wh": {1: -4}, "two_way_wh": {2: MAX_WH}, "quality": {3: 1, 4: 2}}
    terms = {"connection_wh": 70, "charges": Charges((PeakCharge(5),), 9), "netting": True}
    meter = replace(metered({}), battery=PLANNED, **terms, **{k: by_slot(v) for k, v in columns.items()})
    day = Profile.of("metering", meter).day()
    assert {name: nonzero(getattr(day, name)) for name in columns} == columns
    assert {name: getattr(day, name) for name in terms} == terms and day.quality.dtype == np.int64
    assert day.battery.own_marks.tolist() == [[8] * 4] * 24
    alike = Profile.of("metering", replace(meter, two_way_wh=np.full(24, 3)))
    assert alike.day().two_way_wh.tolist() == [3] * 24


def test_a_standing_charge_of_an_early_ledger_is_still_billed():
    day = Profile("metering", cells([(0, 0, 1, 1)]), standing_charge=55).day()
    assert day.charges == Charges((StandingCharge(55),)) and day.bill_alone() == 55
    assert Profile("metering", cells([(0, 0, 1, 1)])).day().charges == Charges()


def test_a_readings_qualities_and_swings_are_for_just_its_slots():
    slots, measured = cells([(0, 0, 1, 1)]), cells([(0, 0, 0)])
    with pytest.raises(ValueError, match="reshape"):
        Profile("metering", slots, quality=bytes(2)).day()
    day = Profile("metering", slots, measured=measured, swings=cells([(0, 60, 5)])).day()
    assert day.battery.swings.tolist() == [[0, 60, 5]]


@pytest.mark.parametrize(
    ("fields", "fault"),
    [
        ({"two_way": cells([-1, 0])}, "its two-way energy is out of range"),
        ({"two_way": cells([0, MAX_WH + 1])}, "its two-way energy is out of range"),
        (
            {"charged": (BATTERY, 3600, 0), "steering": cells([0] * 10)},
            "its battery's marks do not fit its slots",
        ),
    ],
)
def test_a_reading_that_no_meter_gives_is_refused(fields, fault):
    with refused(fault, PeerError):
        Profile("metering", cells([(0, 0, 1, 1)] * 2), **fields).day()


def test_orders_rest_on_the_last_valuation_of_their_stage_up_to_their_wave(tmp_path):
    prospect = PoolProspect(np.full(24, 200_000), np.full(24, 500), np.full(24, 250))
    first = Valuation.of("day-ahead", prospect, rows(by_slot({1: 10}), by_slot({1: 20}), by_slot({1: 40})))
    third = Valuation("day-ahead", wave=3, movable=cells([(23, 5, 6)]))
    lines = [forecast({1: 30}), forecast({1: 50}, stage="intraday-9")]
    day = read_day(tmp_path, *lines, Line(MON, "worth", first), Line(MON, "worth", third))
    assert [day.valuation("day-ahead", wave) for wave in (2, 3)] == [first, third]
    assert day.valuation("day-ahead").movable_orders.tolist() == [[23, 5, 6]]
    assert day.valuation("intraday-9") == Valuation.of("intraday-9", None, None) == Valuation("intraday-9")
    # With the fee the pool saves 0.08 on half of what it buys, and gains 0.12 on a quarter of what it sells.
    worths = day.worth("day-ahead", 20_000, 2), day.worth("day-ahead", 20_000)
    figures = [(w.likeliest_wh[1], w.most_paid[1], w.if_spare[1]) for w in worths]
    assert figures == [(20, 240_000, 110_000), (30, 280_000, EXPORT)]
    assert {w.if_spare.dtype for w in worths} == {np.dtype(np.int64)}


@pytest.mark.parametrize(
    "tables",
    [{"pool": cells([(1, 2, 3)] * 23)}, {"cases": cells([0] * 25)}, {"movable": cells([(24, 1, 1)])}],
)
def test_a_valuation_must_fit_the_slots_of_its_forecast(tmp_path, tables):
    with refused("..."):
        read_day(tmp_path, forecast({}), Line(MON, "worth", Valuation("day-ahead", **tables)))


def test_a_firm_contract_can_be_traded_back_and_a_metered_one_only_uses_up_its_side():
    def left_wh(rules):
        won = traded("day-ahead", ("ann", 1, 130, 9), ("ann", 2, -30, 9), rules=rules)
        open_bid = traded("day-ahead", ("cat", 3, 40, 9), rules=rules, is_reserved=True)
        day = day_with(won, open_bid, traded("estimate", ("cat", 2, -9, 0)), traded("pool", ("cat", 3, 9, 0)))
        return sides(day.uncontracted_wh(metered({1: 100, 2: -100, 3: 100})))

    assert left_wh(RULES) == ({3: 60}, {2: 70})
    assert left_wh(FIRM) == ({3: 60}, {1: 30, 2: 70})


def test_what_it_has_offered_in_a_slot_is_the_most_that_it_expected_when_it_placed_an_order_there():
    contracts = [
        traded("day-ahead", ("ann", 1, 5, 9), ("ann", 12, 5, 9), ("ann", 13, 5, 9)),
        traded("intraday-9", ("ann", 12, 5, 9), ("ann", 13, -5, 9)),
        traded("intraday-12", ("ann", 14, 5, 9)),
        traded("association", ("ann", 15, -5, 9)),
    ]
    expected = {"day-ahead": {1: 10, 12: 30, 13: 40, 14: 7}, "intraday-9": {1: 99, 12: 20, 13: -50}}
    forecasts = {stage: metered(wh) for stage, wh in (expected | {"association": {15: -8}}).items()}
    day = day_with(*contracts, forecasts=forecasts, meter=metered({}))
    assert sides(day.offered_wh("auction")) == ({1: 10, 12: 30, 13: 40}, {13: 50})
    assert (
        sides(day.offered_wh("association")) == ({}, {15: 8}) and day.offered_wh("auction").dtype == np.int64
    )


def test_a_cluster_is_the_members_with_its_own_number(tmp_path):
    orders = {"cat": [], "bob": [], "ann": []}
    parties = Deal("clustering", orders).parties
    notice = [(place, int(name == "ann")) for place, name in enumerate(parties)]
    lines = [
        *Deal("clustering", orders).lines("bob"),
        *Deal("clustering", orders, wave=2, notice=notice).lines("bob"),
    ]
    assert read_day(tmp_path, *lines).cluster() == ["bob", "cat"] and read_day(tmp_path).cluster() == []


def test_what_a_real_battery_did_for_others_is_not_the_members_own_to_settle():
    free, took, gave = (MAX_PRICE, -MAX_PRICE), (5, -MAX_PRICE), (MAX_PRICE, 5)
    slots = rows((-30, *free), (130, *free), (-130, *free), (30, *free), (0, *took), (0, *gave), (0, *free))
    battery = MeasuredBattery(slots, RuleBattery(BATTERY, 3600, 70 * WH))
    meter = replace(metered({0: 10, 1: 20, 2: -40, 3: -5, 4: 130, 5: -1200, 6: 50}, slots=7), battery=battery)
    day = day_with(meter=meter, level=0)
    assert sides(day.unsettled_wh()) == ({0: 40, 2: 90, 4: 130, 6: 50}, {1: 110, 3: 35, 5: 1200})
    # Alone, it would have held 85 Wh for the fifth slot, and had room for 1,000 in the sixth.
    assert sides(day.unsettled_wh(own_only=True)) == ({0: 10, 4: 45, 6: 50}, {3: 5, 5: 200})


def test_both_registers_of_a_slot_are_there_to_trade_and_a_modelled_battery_is_never_left_out():
    meter = replace(metered({1: 100, 2: 10}), two_way_wh=by_slot({1: 30}))
    day = day_with(traded("pool", ("ann", 1, -20, 9)), meter=meter)
    assert sides(day.unsettled_wh()) == ({1: 130, 2: 10}, {1: 10})
    day = day_with(traded("storage", ("ann", 1, 130, 9)), meter=metered({1: 100}, BATTERY), level=0)
    assert sides(day.unsettled_wh(own_only=True)) == ({}, {})


def test_trades_in_pairs_stand_until_they_are_taken_back():
    day = day_with(
        traded("day-ahead", ("ann", 1, 999, 5), rules=FIRM),
        traded("delivery", ("ann", 1, 100, 7), ("cat", 2, -40, 8)),
        traded("pool", ("pool", 1, 999, 9)),
        traded("undo-auction+2", ("ann", 1, -100, 7)),
        traded("delivery+2", ("ann", 1, 60, 7)),
    )
    standing = [{key: own.tolist() for key, own in day.standing(later).items()} for later in (2, 3)]
    with_cat = {("auction", "cat"): [[2, -40, 8]]}
    assert standing == [with_cat, with_cat | {("auction", "ann"): [[1, 60, 7]]}]
    day.meter = metered({})
    assert [replace(day, later=later).is_unfinished() for later in (None, 2)] == [False, True]
    assert not day_with(traded("delivery+2", ("ann", 1, 60, 7)), meter=metered({}), later=2).is_unfinished()


def test_deliveries_beyond_a_corrected_meter_are_cut_and_the_best_prices_are_kept():
    day = day_with(
        traded("day-ahead", ("dan", 2, -5, 1), rules=FIRM),
        traded("delivery", ("ann", 1, 100, 9), ("cat", 1, 50, 7), ("ann", 2, -40, 6), ("cat", 2, -40, 8)),
        traded("delivery", ("eve", 3, 1, 9), ("eve", 3, 1, 8), ("eve", 3, -1, 7)),
        traded("delivery+2", ("fay", 4, 10, 9)),
        traded("pool", ("gus", 1, 20, 9)),
        meter=metered({1: 60, 2: -55, 3: 1}),
        later=2,
        has_cuts=True,
    )
    assert {key: flow for key, flow in flows(day.books(0)).items() if key[0] != "utility"} == {
        ("auction", "ann", 1): (10, 90),
        ("auction", "cat", 1): (50, 350),
        ("auction", "ann", 2): (-10, -60),
        ("auction", "cat", 2): (-40, -320),
        ("auction", "dan", 2): (-5, -5),
        ("auction", "eve", 3): (1, 8),
        ("auction", "fay", 4): (10, 90),
        ("retail", "gus", 1): (20, 180),
    }
    assert nonzero(day.bought_wh()) == {1: 80, 2: -55, 3: 1, 4: 10}
    assert {(cut.deal.step.kind, cut.deal.convener) for cut in day.cuts()} == {
        ("delivery", peer) for peer in ("ann", "eve")
    }
    assert replace(day, has_cuts=False).cuts() == replace(day, meter=None).cuts() == []


def test_a_day_is_overdrawn_where_its_trades_pass_the_meter_and_the_battery():
    sold = traded("storage", ("ann", 1, -100, 9))
    days = [day_with(sold, meter=metered({1: -60}, BATTERY), level=level) for level in (40 * WH, 40 * WH - 1)]
    assert [day.is_overdrawn() for day in days] == [False, True]
    stored = traded("storage", ("ann", 1, 4, 9))
    assert not day_with(stored, meter=metered({}, TINY_BATTERY), level=0).is_overdrawn()


def test_a_day_is_unfinished_if_its_cluster_went_on_without_it_and_its_trades_now_pass_its_meter(tmp_path):
    news, called = Sum((0, 0), (1, 1), stage="storage+2", rounds=0).heard_of, Sum((0, 0), stage="storage")
    cases = (99, news), (100, news), (99, called.undecided[:2])
    days = [read_day(tmp_path, reading({12: wh}), *sale().lines("bob"), *more) for wh, more in cases]
    assert [day.is_unfinished() for day in days] == [True, False, False]


@pytest.mark.parametrize(
    ("load_wh", "generation_wh", "quality", "keeps"), [(5, 5, 2, True), (0, 0, 2, False), (5, 0, 1, False)]
)
def test_its_orders_stay_in_the_totals_while_only_trades_tell_of_a_slot(
    tmp_path, load_wh, generation_wh, quality, keeps
):
    columns = {"load_wh": load_wh, "generation_wh": generation_wh, "quality": quality}
    line = profile("reading", replace(metered({}), **{k: by_slot({0: v}) for k, v in columns.items()}))
    lines = Sum((5, 0), (5, 5)).lines
    assert read_day(tmp_path, line, *lines).keeps_its_orders == keeps
    assert not read_day(tmp_path, line).keeps_its_orders and not read_day(tmp_path, *lines).keeps_its_orders


def test_new_orders_in_a_sum_take_the_place_of_that_stages_sums_and_the_later_ones(tmp_path):
    storage, pool = Sum((0, 0), stage="storage"), Sum((5, 0), (5, 5), stage="pool+2")
    pair, cooperative = sale(wave=2), Sum((0, 0), stage="cooperative")
    day = read_day(tmp_path, *storage.undecided[:2], *pool.lines, *pair.lines("bob"))
    assert day.last_in("storage") and not day_with(traded("pool+2", ("ann", 1, 5, 9))).last_in("pool")
    kept = [list(day.before_sums(kind).positions) for kind in ("storage", "pool", cooperative.id.step.kind)]
    assert kept == [[pair.id], [storage.id, pair.id], [storage.id, pool.id, pair.id]]
    assert [held.deal for held in day.last_in("pool")] == [pool.id, pair.id] and day.later == 2


def test_a_reopened_day_keeps_its_closings_its_earlier_readings_and_its_month(tmp_path):
    month = {"peak charge": MonthSoFar(Bills(1, 2, 3), Bills(4, 5, 6))}
    first, second = closed(1, 1), Line(MON, "closing", Closing("2", "2", month=month))
    again = Line(MON, "reopening", Reopening(2, WED, cuts=True))
    late = Line(MON, "reopening", Reopening(None, TUE))
    lines = [reading({1: 1}), first, again, reading({1: 2}), second, late, reading({1: 3})]
    day = read_day(tmp_path, *lines)
    assert (day.closing, day.closings) == (None, [first.record, second.record])
    assert (day.later, day.booked, day.has_cuts, day.meter.month) == (2, TUE, True, month)
    assert [own.net_wh[1] for own in day.replaced] == [1, 2] and day.replaced[1].month == month
    assert read_day(tmp_path, again).booked is None and read_day(tmp_path, second).meter is None
    assert read_day(tmp_path, first, again, reading({}), second, late, first, reading({})).meter.month == {}


def test_a_restored_ledger_knows_its_last_settlement_by_its_own_orders(tmp_path):
    def later(*stages):
        return read_day(tmp_path, *(line for s in stages for line in sale(stage=s).undecided("bob"))).later

    assert [later("pool"), later("pool+0"), later("pool+3", "pool+2", "pool")] == [None, 0, 3]


def test_a_closing_has_the_months_peaks_and_the_bill_by_the_members_own_plan():
    meter = replace(metered({1: 500}, BATTERY, alone_wh=100), moved_wh=by_slot({1: 150}))
    day = day_with(meter=replace(meter, charges=Charges((PeakCharge(2),))), level=200 * WH)
    closing = day.closing_for(day.books(0))
    assert closing.month == {"peak charge": MonthSoFar(Bills(), Bills(), Bills(600, 800, 500))}
    assert (closing.bill, closing.bill_alone) == (str(300 * IMPORT), str(400 * IMPORT))
    assert closing.own_plan == str(250 * IMPORT) and closing.alone == 250 * IMPORT


BIDS = Deal(
    "pool",
    {"ann": [(12, -100, EXPORT)], "bob": [(12, 100, MIDWAY)], "cat": [(12, -100, EXPORT)]},
    [("ann", 0, "bob", 0, 30, MIDWAY), ("cat", 0, "bob", 0, 50, MIDWAY)],
)


def word_of(member, *bookings, deal=BIDS):
    return deal.line("witness", Witness(member, deal.outcome(member), cells(bookings)))


def lapsed(deal, owner="bob"):
    return [*deal.undecided(owner), deal.line("lapse", Lapse(deal.id))]


def test_a_lapsed_deal_is_booked_by_its_witnesses_within_the_members_own_orders(tmp_path):
    ann, cat = word_of("ann", (12, 30, MIDWAY)), word_of("cat", (12, 90, MIDWAY))
    false = word_of("dan", (12, 5, 1)), word_of("bob", (12, 5, 1)), word_of("cat", (12, 5, MIDWAY + 1))
    *undecided, lapse = lapsed(BIDS)
    assert not len(read_day(tmp_path, *undecided, ann).positions[BIDS.id].bookings)
    day = read_day(tmp_path, *undecided, ann, lapse, *false, cat)
    held = day.positions[BIDS.id]
    assert [held.bookings_with(peer).tolist() for peer in ("ann", "cat", "dan")] == [
        [[12, 30, MIDWAY]],
        [[12, 70, MIDWAY]],
        [],
    ]
    assert (held.reserved, held.notice.shape, day.doubts, day.lapsed) == (True, (0, 1), {}, {BIDS.id: None})


def test_a_witness_is_not_believed_against_the_markets_rule_or_of_a_deal_without_the_member(tmp_path):
    def booked(deal, *words, owner="bob"):
        return (
            read_day(tmp_path, *lapsed(deal, owner), *words, owner=owner).positions[deal.id].bookings.tolist()
        )

    deal, without = sale(stage="delivery"), sale(stage="delivery", buyer="cat")
    assert booked(deal, word_of("ann", (12, 30, MIDWAY), deal=deal)) == [[12, 30, MIDWAY]]
    assert booked(deal, word_of("ann", (12, 30, MIDWAY - 1), deal=deal)) == []
    assert booked(deal, word_of("ann", (12, 30, MIDWAY), deal=without)) == booked(deal) == []
    assert booked(deal, word_of("bob", (12, -30, MIDWAY), deal=deal), owner="ann") == [[12, -30, MIDWAY]]
    deal = auction()
    assert booked(deal, word_of("ann", (12, 30, MIDWAY), deal=deal)) == [[12, 30, MIDWAY]]


@pytest.mark.parametrize("kind", ["outcome", "dispute"])
def test_a_late_outcome_ends_the_lapse(tmp_path, kind):
    day = read_day(tmp_path, *lapsed(BIDS), BIDS.line(kind, BIDS.outcome("bob")), reopened())
    assert day.lapsed == {} and day.positions[BIDS.id].reserved == (kind == "dispute")
