"""Booked days, held against the operator's readings, the common meter and the network's limits."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.node.ledger.support import (
    BATTERY,
    CHARTER,
    MON,
    THU,
    TUE,
    WED,
    by_slot,
    charter_with,
    metered,
    refused,
)
from tests.runs.audit.support import booked_day, meter_of, with_members
from wattmesh._audit.common_meter import CommonMeter
from wattmesh._audit.findings import Verdict
from wattmesh._audit.limits import LimitCheck
from wattmesh._audit.operators_meters import MeterCheck
from wattmesh_formats.tables.vocabulary import EXPORT, GENERATION, IMPORT, LOAD
from wattmesh_orchestrator.accounts.battery_kinds import MeasuredBattery
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.network_limits import NetworkLimits

START = CHARTER.day(MON).start
ESTIMATED, UNKNOWN = 1, 2
NETTED = " Netted readings could explain that, but only a file with both registers can tell."


def registers(import_wh=(), export_wh=(), quality=(), only=None, start=START, slot_s=3600, slots=24):
    columns = (by_slot(dict(column), slots) for column in (import_wh, export_wh, quality))
    both = Readings.of_registers(start, slot_s, *columns)
    return both if only is None else replace(both, registers=frozenset(only))


def concluded(check, *days):
    for booked in days:
        check.add(booked)
    check.conclude(verdict := Verdict())
    return [(finding.message, *finding.members) for finding in verdict.findings], verdict.notes


def operators(**theirs):
    """The file may be read only once."""
    unread = {"UTC": theirs}
    return MeterCheck("the file", lambda zone: unread.pop(zone.key))


def differ(quantity, own, true, in_all, found="1 of 24", at="12:00", doubt=""):
    own, true, in_all = (f"{kwh:.3f}" for kwh in (own, true, in_all))
    where = f"in {found} intervals, by {in_all} kWh in all. At 2017-04-03T{at}:00Z"
    return (
        f"bob: its readings differ from the file {where} it has {quantity} of {own} kWh, not {true}.{doubt}",
        "bob",
    )


@pytest.mark.parametrize(
    ("own_wh", "findings"),
    [
        (1040, []),
        (960, []),
        (1041, [differ("a net load", 1.041, 1, 0.041)]),
        (959, [differ("a net load", 0.959, 1, 0.041)]),
    ],
)
def test_a_reading_may_differ_by_20_wh_and_two_percent(own_wh, findings):
    day = booked_day(bob=metered({12: own_wh}))
    assert concluded(operators(bob=registers({12: 1000})), day) == (findings, [])


def test_differences_add_up_over_the_days_and_the_first_is_named():
    days = booked_day(bob=metered({12: -500, 23: 100})), booked_day(day=TUE, bob=metered({0: 300}))
    theirs = registers({23: 200}, {12: 100}, slots=48)
    assert concluded(operators(bob=theirs), *days)[0] == [differ("a net load", -0.5, -0.1, 0.8, "3 of 48")]


@pytest.mark.parametrize(
    ("net_wh", "two_way_wh", "findings"),
    [
        (200, 100, []),
        (200, 0, []),
        (200, 122, []),
        (200, 123, [differ("an export", 0.123, 0.1, 0.023)]),
        (200, 1, [differ("an import", 0.201, 0.3, 0.099)]),
    ],
)
def test_only_netted_readings_may_show_less_than_the_registers(net_wh, two_way_wh, findings):
    day = booked_day(bob=meter_of({12: net_wh}, {12: two_way_wh}))
    assert concluded(operators(bob=registers({12: 300}, {12: 100})), day) == (findings, [])


def test_an_exporter_is_held_to_both_registers_too():
    theirs = registers({12: 100}, {12: 300})
    assert concluded(operators(bob=theirs), booked_day(bob=meter_of({12: -200}, {12: 100}))) == ([], [])
    findings, _ = concluded(operators(bob=theirs), booked_day(bob=meter_of({12: -200}, {12: 200})))
    assert findings == [differ("an import", 0.2, 0.1, 0.1)]


def test_netted_readings_cannot_show_more_than_a_register_of_longer_intervals():
    day, theirs = booked_day(bob=metered({12: 221, 13: -21})), registers({6: 200}, slot_s=7200, slots=12)
    assert concluded(operators(bob=theirs), day)[0] == [differ("an export", 0.021, 0, 0.021, "1 of 12")]


@pytest.mark.parametrize(
    ("lacking", "net_wh", "true_wh", "findings"),
    [
        ("export", 300, 300, []),
        ("export", 400, 300, [differ("an import", 0.4, 0.3, 0.1)]),
        (
            "export",
            200,
            300,
            [differ("an import", 0.2, 0.3, 0.1, doubt=NETTED)],
        ),
        ("import", -400, 300, [differ("an export", 0.4, 0.3, 0.1)]),
    ],
)
def test_one_register_is_compared_alone_where_the_member_uses_both(lacking, net_wh, true_wh, findings):
    (has,) = {"import", "export"} - {lacking}
    theirs, meter = registers(**{f"{has}_wh": {12: true_wh}}, only=[has]), metered({12: net_wh, 3: -net_wh})
    found, notes = concluded(operators(bob=theirs, cat=theirs), booked_day(cat=meter, bob=meter))
    assert found[:1] == findings
    assert notes == [f"the file has no {lacking} register for bob, cat, so it is unchecked."]


@pytest.mark.parametrize("only", [["import"], []], ids=["its one register", "netted"])
def test_a_file_that_shows_all_of_a_members_energy_gives_its_net_load(only):
    meter = metered({12: 200} if only else {12: 200, 3: -1})
    found = concluded(operators(bob=registers({12: 300}, only=only)), booked_day(bob=meter))
    assert found == ([differ("a net load", 0.2, 0.3, 0.1)], [])


@pytest.mark.parametrize(
    ("theirs", "found", "at"),
    [
        (registers({50: 40, 51: 60}, slot_s=900, slots=96), "1 of 24", "12:00"),
        (registers({1: 100}, start=START + 11 * 3600, slots=2), "1 of 2", "12:00"),
        (registers({0: 100}, start=START + 12 * 3600, slots=1), "1 of 1", "12:00"),
        (registers({17: 100}, start=START - 5 * 3600, slots=99), "1 of 24", "12:00"),
        (registers({0: 999, 1: 60, 2: 40}, start=START + 23 * 1800, slot_s=1800, slots=4), "1 of 1", "12:00"),
        (registers({1: 100}, start=START + 9 * 3600, slot_s=7200, slots=3), "1 of 3", "11:00"),
    ],
    ids=["quarters", "two hours", "one hour", "longer", "from half past", "pairs of hours"],
)
def test_the_shortest_stretches_that_both_have_whole_are_compared(theirs, found, at):
    findings, _ = concluded(operators(bob=theirs), booked_day(bob=metered({12: 300})))
    assert findings == [differ("a net load", 0.3, 0.1, 0.2, found, at)]


def test_what_either_side_has_not_measured_is_no_difference():
    meter = meter_of({3: 500, 5: 500, 12: 300}, quality={5: ESTIMATED})
    findings, _ = concluded(
        operators(bob=registers({12: 100}, quality={3: ESTIMATED})), booked_day(bob=meter)
    )
    assert findings == [differ("a net load", 0.3, 0.1, 0.2, "1 of 23")]


@pytest.mark.parametrize(
    ("is_measured", "true_wh", "passes"),
    [(False, 0, True), (False, 300, True), (True, 0, True), (True, 300, False)],
)
def test_a_battery_that_is_only_modelled_need_not_be_behind_the_meter(is_measured, true_wh, passes):
    meter = metered({12: -300}, BATTERY)
    if is_measured:
        meter = replace(meter, battery=MeasuredBattery(np.column_stack([meter.net_wh] * 3)))
    findings, _ = concluded(operators(bob=registers({}, {12: true_wh})), booked_day(bob=meter))
    assert (not findings) == passes


def test_members_that_cannot_be_compared_are_listed_and_hide_no_other():
    day = booked_day(**dict.fromkeys(("ann", "cat", "dan", "bob"), metered({12: 300})))
    day.lost.add("cat")
    check = operators(bob=registers({12: 100}), cat=registers(), dan=registers(start=START + 86400))
    assert concluded(check, day) == (
        [differ("a net load", 0.3, 0.1, 0.2)],
        ["Members with no readings in the file: ann, cat, dan."],
    )


def test_a_file_with_no_member_is_refused_once_there_is_a_day():
    assert concluded(operators(eve=registers())) == ([], [])
    with refused(
        "the file: has no readings of any member on these days. "
        "Give its meters their members' names with --members, or choose another file.",
        InputError,
    ):
        concluded(operators(eve=registers()), booked_day(bob=metered({})))


def test_the_audit_holds_its_days_against_the_operators_file(run):
    run.meter(bob={12: 300})
    assert run.marks(meters=operators(bob=registers({12: 100}))) == [differ("a net load", 0.3, 0.1, 0.2)]


PAIR = charter_with(("ann", "bob"))


def common(readings, *roles):
    unread = {"UTC": SimpleNamespace(readings=readings, roles=frozenset(roles or (IMPORT, EXPORT)))}
    return CommonMeter(Path("common.csv"), lambda zone: unread.pop(zone.key))


def street(day=MON, **quality):
    """Its members draw 4 kWh at noon and feed in 1 kWh at three, and their meters count 10 kWh."""
    ann = meter_of({12: -2500, 15: -1000}, quality=quality.get("ann", ()))
    return booked_day(PAIR, day, ann=ann, bob=metered({12: 6500}))


def too_far(days, day, meter, members, cause):
    return (
        f"The common meter differs from the members' sum by over 5% of their energy on {days} days. On {day} "
        f"it has {meter:.3f} kWh, and they have {members:.3f}. "
        f"A {cause} may have no meter, or a member's meter may be wrong.",
    )


@pytest.mark.parametrize(
    ("drawn_wh", "findings"),
    [
        (5000, []),
        (3000, []),
        (5001, [too_far("1 of 1", MON, 4.001, 3, "load")]),
        (2999, [too_far("1 of 1", MON, 1.999, 3, "generator")]),
    ],
)
def test_the_common_meter_may_differ_by_500_wh_and_five_percent(drawn_wh, findings):
    assert concluded(common(registers({12: drawn_wh}, {15: 1000})), street()) == (findings, [])


def test_each_day_has_its_figures_and_the_worst_is_named():
    check = common(registers({12: 6000, 36: 1500, 60: 6000}, {15: 1000, 39: 1000, 63: 1000}, slots=96))
    findings, _ = concluded(check, street(), street(TUE), street(WED), booked_day(PAIR, THU))
    assert findings == [too_far("3 of 4", TUE, 0.5, 3, "generator")]
    figures = {"meter_kwh": 5.0, "members_kwh": 3.0, "difference_kwh": 2.0}
    assert check.days[0].as_json() == {"day": "2017-04-03", **figures, "large": True, "slots_left_out": 0}


def test_a_slot_that_anyone_lacks_is_left_out_and_so_is_a_day_that_lacks_a_member():
    check = common(registers({12: 4000, 36: 9000, 60: 9000}, {15: 9000}, {0: UNKNOWN}, slots=72))
    lacking, lost = booked_day(PAIR, TUE, ann=metered({})), street(WED)
    lost.lost.add("bob")
    notes = ["Slots that the common meter or a member has no reading for: 50."]
    assert concluded(check, street(ann={15: UNKNOWN}), lacking, lost) == ([], notes)
    assert check.days[0] == (MON, 4000, 4000, 9000, 2)


def test_the_buyer_and_a_member_that_has_yet_to_join_are_not_behind_the_common_meter():
    charter = with_members(bob={"buyer": True}, cat={"joins": TUE})
    for buyer in ({}, {"bob": metered({12: 9000})}):
        day = booked_day(charter, ann=metered({12: 700}), **buyer)
        assert concluded(check := common(registers({12: 700})), day) == ([], [])
        assert check.days == [(MON, 700, 700, 700, 0)]


@pytest.mark.parametrize(
    ("readings", "role", "side", "members_wh"),
    [
        (registers({12: 4000}), IMPORT, "import", 4000),
        (registers({}, {15: 1000}), EXPORT, "export", -1000),
        (registers({12: 4000}, {15: 1000}), LOAD, None, 3000),
        (registers({12: 4000}, {15: 1000}), GENERATION, None, 3000),
    ],
)
@pytest.mark.parametrize("has_both_names", [False, True])
def test_a_common_meter_of_one_direction_is_compared_in_that_alone(
    readings, role, side, members_wh, has_both_names
):
    names = next(pair for pair in ((IMPORT, LOAD), (EXPORT, GENERATION)) if role in pair)
    check = common(readings, *names if has_both_names else [role])
    notes = [f"common.csv has only the {side}, so only that is compared."] if side else []
    assert concluded(check, street()) == ([], notes) and check.days[0].members_wh == members_wh


def test_a_common_meter_for_other_days_is_refused_once_there_is_a_day():
    assert concluded(common(registers())) == ([], [])
    with refused(
        "common.csv: has no slot for which all members have readings too. Choose a file for the days from "
        "2017-04-04 to 2017-04-06, and a folder with all ledgers.",
        InputError,
    ):
        concluded(common(registers()), *(street(TUE + timedelta(days)) for days in range(3)))


def limit_notes(*days, **limits):
    """Of half-hours in Berlin. Each day has what its members draw."""
    charter = charter_with(limits=NetworkLimits(**limits), timezone="Europe/Berlin", slot_minutes=30)
    charter, check = with_members(charter, cat={"leaves": MON}), LimitCheck()
    for number, net_wh in enumerate(days):
        meters = {name: metered(own, slots=48) for name, own in net_wh.items()}
        check.add(booked_day(charter, MON + timedelta(number), **meters))
    return list(check.lines())


AT_THE_LIMITS = {"ann": {3: 400, 25: -1200}, "bob": {3: 100, 25: 200}}


@pytest.mark.parametrize("limits", [{"import_w": (1000,)}, {"export_w": (2000,)}], ids=str)
def test_meters_that_just_reach_the_networks_limit_keep_to_it(limits):
    notes = limit_notes(AT_THE_LIMITS, AT_THE_LIMITS, {"ann": {3: 9000, 25: -9000}}, **limits)
    assert notes == ["The meters kept to the network's limit in all 96 slots."]
    assert limit_notes(AT_THE_LIMITS) == []


@pytest.mark.parametrize(
    ("export_wh", "worst"),
    [(1005, "0.010 kW of import at 2017-04-03 01:30"), (1006, "0.012 kW of export at 2017-04-04 12:30")],
)
def test_the_slot_that_passes_the_networks_limit_most_is_named(export_wh, worst):
    days = {"ann": {3: 505, 4: 501}, "bob": {}}, {"ann": {25: -export_wh}, "bob": {}}
    notes = limit_notes(*days, import_w=(1000,), export_w=(2000,))
    assert notes == [f"The meters passed the network's limit in 3 of 96 slots, most by {worst}."]


def test_the_audit_notes_the_networks_limit(run):
    run.charter = charter_with(["ann"], limits=NetworkLimits(import_w=(1000,)))
    run.meter(ann={})
    assert run.audit().notes[-1] == "The meters kept to the network's limit in all 24 slots."


def test_stretches_are_counted_from_the_start_of_the_operators_file():
    theirs = registers({1: 100}, start=START + 7 * 3600, slot_s=5 * 3600, slots=2)
    findings, _ = concluded(operators(bob=theirs), booked_day(bob=metered({12: 300})))
    assert findings == [differ("a net load", 0.3, 0.1, 0.2, "1 of 2")]


def test_the_view_of_a_modelled_battery_with_the_fewest_differences_holds():
    day = booked_day(bob=metered({3: 100, 12: -300, 13: -300}, BATTERY))
    findings, _ = concluded(operators(bob=registers({3: 100}, {12: 300, 13: 300, 14: 50})), day)
    assert findings == [differ("a net load", 0, -0.05, 0.05, at="14:00")]
    findings, _ = concluded(operators(bob=registers({3: 200})), day)
    assert findings == [differ("a net load", 0.1, 0.2, 0.1, at="03:00")]


def test_the_common_meter_is_cut_into_slots_by_the_communitys_clock():
    charter = charter_with(["ann"], timezone="Asia/Kolkata")
    readings = registers({24: 300, 25: 400}, start=charter.day(MON).start, slot_s=1800, slots=48)
    check = CommonMeter(Path(), lambda zone: SimpleNamespace(readings=readings, roles={IMPORT, EXPORT}))
    assert concluded(check, booked_day(charter, ann=metered({12: 700}))) == ([], [])
    assert check.days == [(MON, 700, 700, 700, 0)]
