from datetime import date, timedelta
from decimal import ROUND_FLOOR, Decimal
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.support import charter_of, member
from wattmesh_node.settings.community import MAX_MEMBERS
from wattmesh_protocol import units
from wattmesh_protocol.charter import MAX_WAVES, AuctionTerms
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.markets import HORIZONS, MARKETS
from wattmesh_protocol.messages import Resettlement, Step
from wattmesh_protocol.slots import Period, trading_day
from wattmesh_protocol.timetable import Timetable


@given(st.integers(-(10**24), 10**24))
def test_numbers_print_exactly(value):
    assert Decimal(units.kwh_text(value)) == Decimal(value).scaleb(-3)
    assert Decimal(units.price_text(value)) == Decimal(value).scaleb(-6)
    assert Decimal(units.amount_text(value)) == Decimal(value).scaleb(-9)
    assert units.cents(value) == (Decimal(value).scaleb(-7) + Decimal("0.5")).to_integral_value(ROUND_FLOOR)


def test_a_day_of_the_largest_amounts_does_not_wrap_around():
    assert units.total(np.full(100, units.MAX_WH * units.MAX_PRICE)) == 10**19


@pytest.mark.parametrize(
    ("zone", "day", "minutes", "slots", "first"),
    [
        ("Europe/Berlin", date(2024, 3, 31), 60, 23, "2024-03-30T23:00:00Z"),
        ("Europe/Berlin", date(2024, 10, 27), 15, 100, "2024-10-26T22:00:00Z"),
        ("Asia/Kolkata", date(2024, 1, 1), 60, 24, "2023-12-31T18:30:00Z"),
        ("America/Santiago", date(2024, 9, 8), 30, 46, "2024-09-08T04:00:00Z"),  # It has no midnight.
        ("Australia/Lord_Howe", date(2024, 10, 6), 30, 47, "2024-10-05T13:30:00Z"),
    ],
)
def test_a_day_has_the_slots_of_its_zone(zone, day, minutes, slots, first):
    found = trading_day(day, zone, minutes)
    assert (found.slots, found.slot_name(0)) == (slots, first)


def test_a_half_hour_clock_change_needs_shorter_slots():
    with pytest.raises(InputError, match="Use shorter slots"):
        trading_day(date(2024, 10, 6), "Australia/Lord_Howe", 60)


def busiest_timetable(first, markets=MARKETS):
    """Every stage, with as many waves as it can have, and the first two days settled again on the third."""
    members = [replace(member("ash"), battery=True, flexible=True)] * MAX_MEMBERS
    charter = charter_of(members, markets=markets, auction=AuctionTerms(90, MAX_WAVES, 16, tuple(HORIZONS)))
    night = first + timedelta(2)
    return Timetable(
        charter, Period(first, 14), {night: Resettlement(night, first, first + timedelta(1), True)}
    )


def test_a_day_is_settled_again_at_the_gates_that_stored_ledgers_have():
    timetable = busiest_timetable(
        date(2017, 4, 3), ("auction", "storage", "retail", "association", "cooperative")
    )
    begins = timetable.gate(Step("closing", date(2017, 4, 5), 1)) + 32 * (180 - 2) + 1
    seconds = {
        step.kind: timetable.gate(step) - begins for step in timetable if (step.later, step.wave) == (2, 1)
    }
    undone = {"cooperative": 1, "retail": 2, "storage": 3, "association": 4, "auction": 5}
    settled = {"delivery": 7, "association-delivery": 8, "storage": 9, "pool": 12, "cooperative": 27}
    undoing = {f"undo-{market}": second for market, second in undone.items()}
    assert seconds == {"reopening": 0, **undoing, "metering": 6, **settled, "closing": 30}


@pytest.mark.parametrize("first", [date(2017, 3, 5), date(2016, 10, 30)])
def test_no_two_steps_share_a_gate(first):
    timetable = busiest_timetable(first)
    steps = list(timetable)
    assert all(timetable.gate(a) < timetable.gate(b) for a, b in pairwise(steps))
    assert steps[-1] == timetable.last


@given(st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1), st.sampled_from([1, 300]))
def test_a_total_is_exact_for_few_values_and_for_many(values, copies):
    assert units.total(np.array(values * copies)) == sum(values) * copies
