"""Habits that pay a member at the others' cost, and the honest days that look like them."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import replace

import pytest

from tests.node.ledger.support import MIDWAY, MON, Deal, Line, auction, by_slot, charter_with, sale
from tests.runs.audit.summed import NAMES, POOLED, Sum
from tests.runs.audit.support import meter_of, profile
from tests.support import auction_terms, retail_terms
from wattmesh._audit.conduct import KEEPS_OUT, LEAVES_OUT, OFFERS_TOO_MUCH, SKIPS_DELIVERIES, Conduct
from wattmesh._audit.findings import Verdict
from wattmesh._audit.ledgers import open_ledgers
from wattmesh_node.ledger.records import Reopening
from wattmesh_protocol.slots import Period

UNKNOWN = 2
NO_CHANCE, HONEST, TAKEN = (0, 0), (1, 0), (1, 1)


def conduct_of(run):
    run.write()
    with ExitStack() as stack:
        ledgers = open_ledgers(run.folder, stack, Verdict())
        return Conduct.of(ledgers.charter, ledgers.records(MON, Verdict()))


def counts(conduct, name, habit):
    return conduct.chances[name, habit], conduct.taken[name, habit]


@pytest.mark.parametrize("stage", ["day-ahead", "association", "estimate"])
@pytest.mark.parametrize(("offered_wh", "expected"), [(2300, HONEST), (2301, TAKEN)])
def test_to_offer_over_three_times_its_generation_and_2_kwh_is_a_boast(run, stage, offered_wh, expected):
    run.add("ann", profile(meter_of({12: -100, 20: 5000}, quality={3: UNKNOWN})))
    if stage == "estimate":
        orders = [(3, -9000, 0), (5, 1, 0), (12, -1, 0), (13, 1 - offered_wh, 0)]
        run.add("ann", *Deal(stage, {"ann": orders}).undecided("ann"))
    else:
        run.expect(stage, ann={3: -9000, 12: -1, 13: 1 - offered_wh})
        run.expect("intraday-9", ann={})
    assert counts(conduct_of(run), "ann", OFFERS_TOO_MUCH) == expected


@pytest.mark.parametrize(("wanted_wh", "expected"), [(2000, HONEST), (2001, TAKEN)])
def test_so_is_to_bid_for_that_much_load(run, wanted_wh, expected):
    run.meter(ann={12: -5000})
    run.expect(ann={12: wanted_wh})
    assert counts(conduct_of(run), "ann", OFFERS_TOO_MUCH) == expected


def test_a_day_that_offered_nothing_or_has_no_reading_or_was_corrected_tells_nothing(run):
    run.meter(ann={}, cat={})
    run.expect("replanned", ann={12: -9000})
    run.expect(bob={12: -9000}, cat={12: -9000})
    run.add("bob", profile(meter_of({}, quality=dict.fromkeys(range(24), UNKNOWN))))
    run.add("cat", Line(MON, "reopening", Reopening(1, MON)))
    conduct = conduct_of(run)
    assert not conduct.chances.total() and not conduct.taken.total()


def go_to_the_pool(run, *names):
    for name in names:
        run.trade(Deal("pool", {name: []}, charter=run.charter))


@pytest.mark.parametrize(
    ("net_wh", "is_up", "expected"),
    [(-1, True, TAKEN), (0, True, NO_CHANCE), (1, True, NO_CHANCE), (-1, False, NO_CHANCE)],
)
def test_a_seller_skips_its_delivery_only_if_it_was_up_and_had_energy(run, net_wh, is_up, expected):
    run.meter(ann={12: net_wh, 13: -50}, bob={12: 100})
    run.trade(auction())
    go_to_the_pool(run, *["ann"] * is_up, "bob")
    conduct = conduct_of(run)
    assert counts(conduct, "ann", SKIPS_DELIVERIES) == expected
    assert counts(conduct, "bob", SKIPS_DELIVERIES) == NO_CHANCE


@pytest.mark.parametrize(("caller", "expected"), [("ann", TAKEN), ("cat", NO_CHANCE)])
def test_a_buyer_skips_its_delivery_only_if_its_seller_has_called(run, caller, expected):
    run.meter(ann={12: -100}, bob={12: 100})
    run.trade(auction())
    run.add(
        "ann", *sale(seller=caller, buyer="ann" if caller == "cat" else "cat", stage="delivery").lines("ann")
    )
    go_to_the_pool(run, "bob")
    conduct = conduct_of(run)
    assert counts(conduct, "ann", SKIPS_DELIVERIES) == HONEST
    assert counts(conduct, "bob", SKIPS_DELIVERIES) == expected


@pytest.mark.parametrize("contract", ["firm", "in doubt", "association"])
def test_only_a_metered_contract_of_the_auction_has_that_delivery_to_skip(run, contract):
    run.charter = charter_with(auction=auction_terms(firm=contract == "firm"))
    run.meter(ann={12: -100})
    deal = auction(charter=run.charter)
    if contract == "association":
        orders = {"ann": [(12, -100, 1, 0, 100)], "bob": [(12, 100, 1, 0, 0)]}
        deal = Deal("association", orders, [("ann", 0, "bob", 0, 100, 1)], charter=run.charter)
    run.add("ann", *(deal.undecided if contract == "in doubt" else deal.lines)("ann"))
    go_to_the_pool(run, "ann")
    assert counts(conduct_of(run), "ann", SKIPS_DELIVERIES) == NO_CHANCE


@pytest.mark.parametrize("sign", [1, -1], ids=["buys", "sells"])
@pytest.mark.parametrize(
    ("rival", "is_taken"),
    [([(12, 20)], False), ([(12, 22)], True), ([(13, 500)], False), ([(12, 500), (12, 500)], False)],
    ids=["2%", "more", "another slot", "an unsound offer"],
)
def test_a_convener_leaves_out_a_rival_if_it_gains_over_two_percent(run, sign, rival, is_taken):
    orders = {"ann": [(12, sign * 1020, MIDWAY)], "bob": [(12, -sign * 1020, MIDWAY)]}
    seller, buyer = ("bob", "ann")[::sign]
    deal = Deal("pool", orders, [(seller, 0, buyer, 0, 1020, MIDWAY)])
    offered = Deal("pool", orders | {"cat": [(slot, sign * wh, MIDWAY) for slot, wh in rival]})
    run.trade(deal, cat=[*offered.undecided("cat"), deal.line("outcome", deal.outcome("cat"))])
    conduct = conduct_of(run)
    assert conduct.left_out == {"ann": 1} and +conduct.taken == Counter({("ann", LEAVES_OUT): is_taken})


@pytest.mark.parametrize(
    ("net_wh", "later", "is_taken"),
    [((20, 0), None, False), ((11, 11), None, True), ((-500, 0), None, False), ((500, 0), 1, False)],
    ids=["2%", "more", "no rival", "settled again"],
)
def test_so_does_the_convener_of_a_sum(run, net_wh, later, is_taken):
    run.charter = POOLED
    rivals = dict(zip(("cat", "dan"), net_wh, strict=True))
    run.trade(Sum({"ann": 1020, "bob": -1020} | rivals, later=later, rounds=dict.fromkeys(rivals, 0)))
    conduct = conduct_of(run)
    assert conduct.left_out == {"ann": 2} and +conduct.taken == Counter({("ann", LEAVES_OUT): is_taken})
    assert not conduct.chances.total()


def test_a_rival_whom_the_days_price_did_not_suit_is_no_gain(run):
    run.charter, rivals = POOLED, ("cat", "dan")
    options = {"rounds": dict.fromkeys(rivals, 0), "limits": dict.fromkeys(rivals, MIDWAY - 20_000)}
    run.trade(Sum({"ann": 100, "bob": -100, "cat": 100, "dan": 100}, **options))
    assert not conduct_of(run).taken.total()


@pytest.mark.parametrize("kept", ["no ledger", "no deal", "no total"])
def test_without_the_conveners_share_offers_are_only_counted_as_left_out(run, kept):
    run.charter = POOLED
    for later in (None, 1):
        pool = Sum({"ann": 100, "bob": 0, "cat": 100}, later=later, rounds={"cat": 0})
        pool.restate("ann", totals=(), rounds=(0, 0))
        run.add("cat", *pool.lines("cat"))
        if kept != "no ledger":
            run.add("ann", *pool.lines("ann") * (kept != "no deal"))
    conduct = conduct_of(run)
    assert conduct.left_out == {"ann": 2} and not conduct.taken.total()


@pytest.mark.parametrize(("members", "habit"), [(32, LEAVES_OUT), (33, KEEPS_OUT)])
def test_the_convener_of_a_large_pool_is_judged_by_its_share_of_days(run, members, habit):
    run.charter = charter_with([*NAMES, *map(str, range(members - 4))], retail=retail_terms())
    run.trade(Sum({"ann": 100, "bob": -100, "cat": 100}, run.charter, rounds={"cat": 0}))
    conduct, is_large = conduct_of(run), habit is KEEPS_OUT
    assert +conduct.taken == {("ann", habit): 1} and conduct.left_out["ann"] == (not is_large)
    assert +conduct.chances == Counter({("ann", KEEPS_OUT): is_large})


def named(habit, days, chances, **left_out):
    total = Conduct()
    total.add(Conduct(Counter({("ann", habit): chances}), Counter({("ann", habit): days}), Counter(left_out)))
    return list(total.named())


@pytest.mark.parametrize(
    ("habit", "days", "chances", "is_named"),
    [
        (OFFERS_TOO_MUCH, 5, 5, True),
        (OFFERS_TOO_MUCH, 4, 4, False),
        (SKIPS_DELIVERIES, 4, 6, True),
        (SKIPS_DELIVERIES, 5, 8, False),
        (KEEPS_OUT, 5, 5, True),
    ],
)
def test_a_habit_needs_its_least_days_and_two_of_three_chances(habit, days, chances, is_named):
    assert named(habit, days, chances) == [("ann", f"{habit.text}, on {days} days")] * is_named


@pytest.mark.parametrize(
    ("left_out", "is_named"),
    [
        ({"ann": 1, "bob": 9, "cat": 9}, True),
        ({"ann": 0}, False),
        ({"ann": 11, "bob": 9, "cat": 3, "dan": 2, "eve": 1}, True),
        ({"ann": 10, "bob": 9, "cat": 3, "dan": 2, "eve": 1}, False),
    ],
)
def test_a_convener_must_miss_over_five_times_as_many_offers_as_the_third_worst(left_out, is_named):
    assert bool(named(LEAVES_OUT, 2, 0, **left_out)) == is_named


def test_the_audit_names_a_habit_and_still_passes(run):
    for day in Period(MON, 5).dates():
        boast = replace(meter_of({}), generation_wh=by_slot({12: 9000}))
        run.add("ann", profile(boast, "forecast", "day-ahead", day), profile(meter_of({}), day=day))
    verdict, habit = run.audit(), "has offered over three times what it had, on 5 days"
    assert verdict.passed and verdict.named == {"ann": [habit]} and verdict.notes[-1] == f"ann {habit}."
