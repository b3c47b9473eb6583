"""A rehearsed week of five of the demo's homes, three of them with its 3 kWh battery."""

import pytest

from tests.heavy.homes import (
    FIVE,
    LONGEST_S,
    OWNERS,
    by_slot,
    check_against_home_alone,
    check_flows_match_meters,
    check_pays_no_more_than_utility,
    percent_gained,
    played_alone,
    record_of,
    rehearsal,
    two_way_wh,
)
from tests.support import street_folder

pytestmark = pytest.mark.homes


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    folder = tmp_path_factory.mktemp("week")
    street = street_folder(folder / "street", FIVE, battery_wh=3000)
    with rehearsal(street, folder / "run", 7) as process:
        out, err = process.communicate(timeout=LONGEST_S)
    assert process.returncode == 0 and "Audit passed" in out, out + err
    return folder / "run", out


def test_clusters_gain_most_of_what_the_simulation_says(week):
    _, out = week
    # `simulate` nets each slot, so its batteries never run empty or full within one.
    assert percent_gained(out) >= 70, out


@pytest.mark.parametrize("name", FIVE)
def test_a_bill_rests_on_the_homes_own_meter_to_the_wh(week, name):
    run, _ = week
    assert len(by_slot(record_of(run, name), "grid_wh")) == 7 * 24
    check_flows_match_meters(run, name)
    check_pays_no_more_than_utility(run, name)


@pytest.mark.parametrize("name", OWNERS)
def test_no_owner_pays_more_than_alone_and_each_is_told_the_truth(week, name):
    run, _ = week
    check_against_home_alone(run, name, 7)


def test_no_battery_draws_and_feeds_in_turn(week):
    run, _ = week
    both_ways_wh = shared_wh = 0
    for name in OWNERS:
        steered, alone = record_of(run, name), played_alone(run.parent / "street", name, 7)
        both_ways_wh += two_way_wh(steered) - two_way_wh(alone)
        shared_wh += sum(abs(minute.beyond_home_wh) for minute in steered)
    assert both_ways_wh < 0.15 * shared_wh, (both_ways_wh, shared_wh)


def test_no_two_batteries_charge_each_other(week):
    run, _ = week
    crossed_wh = shared_wh = 0
    for minutes in zip(*(record_of(run, name) for name in FIVE), strict=True):
        beyond_wh = [minute.beyond_home_wh for minute in minutes]
        given_wh, taken_wh = sum(max(wh, 0) for wh in beyond_wh), sum(max(-wh, 0) for wh in beyond_wh)
        crossed_wh += min(given_wh, taken_wh)
        shared_wh += given_wh + taken_wh
    # A home's need changes while a set-point holds, which no loop can foresee.
    assert shared_wh > 10_000 and crossed_wh < 0.02 * shared_wh, (crossed_wh, shared_wh)
