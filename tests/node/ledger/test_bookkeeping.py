"""A real node meters its days, carries its battery forward and closes its books. Its ledger shows how."""

from dataclasses import replace

import msgspec
import pytest

from tests.node.ledger.support import (
    BATTERY,
    EXPORT,
    IMPORT,
    MIDWAY,
    MON,
    THU,
    TUE,
    WED,
    WH,
    Deal,
    Line,
    by_slot,
    charter_with,
    closed,
    entries_of,
    forecast,
    nonzero,
    reading,
    sale,
    trade_alone,
    write_ledger,
)
from tests.support import auction_terms, log_of
from wattmesh_node.ledger.records import Charge, Closing, decode_record
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.charter import Gates

NO_MARKETS = charter_with(markets=())
AUCTIONS = charter_with(markets=("auction",), auction=auction_terms(rounds=9, waves=2, neighbours=2))
METERING, CLOSING = 10 * 60, 3 * 3600
"""Seconds after the day's end."""


class Bob:
    def __init__(self, folder):
        self.folder, self.path = folder, folder / "nodes/bob/ledger.db"

    def stopped_with(self, lines, after=MON, seconds=METERING, charter=NO_MARKETS):
        write_ledger(self.path, "bob", lines, charter, gate=charter.day(after).end + seconds)

    def trade(self, *net_wh, charter=NO_MARKETS, **options):
        trade_alone(self.folder, net_wh, charter=charter, **options)

    def wrote(self, kind):
        return [(entry.day, comparable(decode_record(entry))) for entry in entries_of(self.path, kind=kind)]

    def levels_wh(self):
        return [(day, charge.level / WH) for day, charge in self.wrote("charge")]

    def alone_wh(self, kind="reading"):
        return [profile.day().battery.level_alone / WH for _, profile in self.wrote(kind)]


@pytest.fixture
def bob(tmp_path):
    return Bob(tmp_path)


def comparable(record):
    return record.figures if isinstance(record, Closing) else record


def as_written(*lines):
    return [(str(line.day), comparable(line.record)) for line in lines]


def on(*days, wh):
    return list(zip(map(str, days), wh, strict=True))


def charge(level_wh, day=MON):
    return Line(day, "charge", Charge(level_wh * WH))


def in_doubt(stage="storage", day=MON):
    """An offer of bob's, whose convener is never heard from again."""
    return Deal(stage, {"ann": [], "bob": []}, day=day, charter=NO_MARKETS).undecided("bob")


def test_each_day_is_metered_and_closed_at_its_gates(bob):
    bob.trade({1: 100}, {2: -50})
    assert bob.wrote("reading") == as_written(reading({1: 100}), reading({2: -50}, TUE))
    bills = closed(100 * IMPORT, 100 * IMPORT), closed(-50 * EXPORT, -50 * EXPORT, day=TUE)
    assert bob.wrote("closing") == as_written(*bills)
    gates = [NO_MARKETS.day(day).end + seconds for day in (MON, TUE) for seconds in (METERING, CLOSING)]
    assert [entry.gate for entry in entries_of(bob.path)[1:]] == gates


def test_a_node_that_writes_for_itself_has_its_closing_on_disk_when_it_ends(bob):
    # Without faults, a simulation would write the ledger for it.
    bob.trade({1: 100}, faults=True)
    assert bob.wrote("closing") == as_written(closed(100 * IMPORT, 100 * IMPORT))


def test_the_bill_holds_trades_and_fees_and_is_logged(bob):
    charter = charter_with(markets=(), fee=10_000)
    bob.stopped_with([reading({12: 150}), *sale(charter=charter).lines("bob")], charter=charter)
    bob.trade({12: 150}, charter=charter, log_level="info")
    assert bob.wrote("closing") == as_written(closed(100 * (MIDWAY + 10_000) + 50 * IMPORT, 150 * IMPORT))
    (line,) = log_of(bob.folder, "bob", "day_closed")
    assert (line["day"], line["bill"], line["bill_alone"]) == (str(MON), "0.035", "0.045")


def test_a_restarted_node_keeps_the_reading_that_it_has_traded_on(bob):
    bob.stopped_with([reading({1: 100})])
    bob.trade({1: 999})
    assert bob.wrote("reading") == as_written(reading({1: 100}))


def test_a_battery_carries_its_charge_from_day_to_day(bob):
    bob.trade({1: -100}, {1: 30}, {1: 400}, battery=BATTERY, first_wh=200)
    assert bob.levels_wh() == on(MON, TUE, WED, wh=[200, 300, 270]) and bob.alone_wh() == [200, 300, 270]
    bills = closed(0, 0, 300, 300), closed(0, 0, 270, 270, TUE), closed(130 * IMPORT, 130 * IMPORT, day=WED)
    assert bob.wrote("closing") == as_written(*bills)
    assert bob.wrote("reading")[0][1].charged == (BATTERY, 3600, 200 * WH)


def test_the_level_alone_goes_its_own_way_once_energy_is_bought_into_the_battery(bob):
    bought = sale(charter=NO_MARKETS).lines("bob")
    bob.stopped_with([reading({1: -20}, battery=BATTERY), charge(0), *bought])
    bob.trade({}, {1: 50}, battery=BATTERY)
    assert bob.levels_wh() == on(MON, TUE, wh=[0, 120]) and bob.alone_wh() == [0, 20]
    bills = closed(100 * MIDWAY, 0, 120, 20), closed(0, 30 * IMPORT, 70, 0, TUE)
    assert bob.wrote("closing") == as_written(*bills)


def test_a_day_in_doubt_stays_open_while_later_days_close(bob):
    bob.stopped_with([reading({}), *in_doubt()])
    bob.trade({}, {1: 10})
    assert bob.wrote("closing") == as_written(closed(10 * IMPORT, 10 * IMPORT, day=TUE))


def test_a_doubt_that_cannot_move_the_battery_does_not_hold_up_its_level(bob):
    bob.stopped_with([reading({1: -20}, battery=BATTERY, alone_wh=5), charge(300), *in_doubt("pool")])
    bob.trade({}, {1: -40}, {}, battery=BATTERY)
    assert bob.levels_wh() == on(MON, TUE, WED, wh=[300, 320, 360]) and bob.alone_wh() == [5, 25, 65]
    assert bob.wrote("closing") == as_written(closed(0, 0, 360, 65, TUE), closed(0, 0, 360, 65, WED))


@pytest.mark.parametrize(
    ("wednesday_wh", "level_wh"), [(599, None), (600, 0), (-999, None), (-1000, 1000)], ids=str
)
def test_after_a_doubt_that_moves_the_battery_its_level_is_known_once_empty_and_full_would_meet(
    bob, wednesday_wh, level_wh
):
    bob.stopped_with([reading({}, battery=BATTERY, alone_wh=500), charge(500), *in_doubt()])
    bob.trade({}, {1: 400}, {1: wednesday_wh}, {}, battery=BATTERY)
    known = level_wh is not None
    assert bob.levels_wh() == on(MON, wh=[500]) + on(THU, wh=[level_wh]) * known
    assert [day for day, _ in bob.wrote("closing")] == [str(THU)] * known
    assert bob.alone_wh()[:3] == [500, 500, 100]


@pytest.mark.parametrize(
    ("level_wh", "tuesday_wh", "known"),
    [(50, -900, []), (1100, 899, []), (1100, 900, on(WED, wh=[100]))],
    ids=["below", "above", "above, then emptied"],
)
def test_after_a_doubt_a_battery_may_still_be_below_its_floor_but_is_never_more_than_full(
    bob, level_wh, tuesday_wh, known
):
    battery = replace(BATTERY, floor_wh=100)
    bob.stopped_with([reading({}, battery=battery), charge(level_wh), *in_doubt()])
    bob.trade({}, {1: tuesday_wh}, {}, battery=battery)
    assert bob.levels_wh() == on(MON, wh=[level_wh]) + known


def test_once_the_doubt_is_resolved_the_days_that_waited_get_their_levels_and_close(bob):
    deal = sale(charter=NO_MARKETS)
    monday = [reading({}, battery=BATTERY), charge(0), *deal.lines("bob")]
    waiting = [reading({1: 30}, TUE, battery=BATTERY), reading({1: 30}, WED, battery=BATTERY)]
    bob.stopped_with([*monday, *waiting], after=WED, seconds=CLOSING)
    bob.trade({}, {}, {}, battery=BATTERY)
    assert bob.levels_wh() == on(MON, TUE, WED, wh=[0, 100, 70])
    later = closed(0, 30 * IMPORT, 70, day=TUE), closed(0, 30 * IMPORT, 40, day=WED)
    assert bob.wrote("closing") == as_written(closed(100 * MIDWAY, 0, 100), *later)


def test_a_later_closed_day_says_nothing_of_the_days_that_still_wait(bob):
    monday = [reading({}, battery=BATTERY), charge(0), *in_doubt()]
    later = [reading({}, TUE, battery=BATTERY), closed(0, 0, 700, 600, WED)]
    bob.stopped_with([*monday, *later], after=THU)
    bob.trade({}, {}, {}, {}, battery=BATTERY)
    assert bob.levels_wh() == on(MON, THU, wh=[0, 700]) and bob.alone_wh()[-1] == 600


def test_a_new_battery_begins_empty_while_an_earlier_day_is_in_doubt(bob):
    bob.stopped_with([reading({}), *in_doubt("pool")])
    bob.trade({}, {}, battery=BATTERY)
    assert bob.levels_wh() == on(TUE, wh=[0])


def test_a_stage_has_one_forecast_for_all_its_waves(bob):
    bob.trade({1: -100}, charter=AUCTIONS)
    assert bob.wrote("forecast") == as_written(forecast({1: -100}))


def test_a_forecast_sees_only_the_slots_that_are_over_at_the_stages_first_gate(bob):
    seen = []

    def forecaster(past, day):
        seen.append(len(past.load_wh))
        return Readings(day.start, 3600, by_slot({}), by_slot({1: 100}))

    gates = Gates(day_ahead_minute=21 * 60 + 59)
    bob.trade({}, {}, charter=msgspec.structs.replace(AUCTIONS, gates=gates), forecaster=forecaster)
    assert seen == [0, 21]


def test_a_forecast_begins_from_the_batterys_true_level_after_the_last_closed_day(bob):
    bob.stopped_with([closed(0, 0, 700, 600)], seconds=CLOSING + 1, charter=AUCTIONS)
    bob.trade({}, {}, {1: -100}, battery=BATTERY, charter=AUCTIONS)
    assert bob.wrote("forecast") == as_written(forecast({1: -100}, WED, battery=BATTERY, alone_wh=700))


def test_planned_loads_are_added_to_the_forecast_and_the_reading(bob):
    plan = reading({1: 40})._replace(kind="plan")
    bob.stopped_with([plan], seconds=-2 * 86400, charter=AUCTIONS)
    bob.trade({1: -100}, charter=AUCTIONS)
    assert [nonzero(bob.wrote(kind)[0][1].day().net_wh) for kind in ("forecast", "reading")] == [{1: -60}] * 2
