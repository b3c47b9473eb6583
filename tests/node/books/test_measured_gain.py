"""A measured battery's gain means what a modelled one's does: the worth of its charge beyond alone."""

from dataclasses import replace

import numpy as np
import pytest

from wattmesh_node.explain.alone import battery_gain
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.records import Closing
from wattmesh_orchestrator.accounts.battery import Battery
from wattmesh_orchestrator.accounts.battery_kinds import MeasuredBattery, RuleBattery
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_protocol.units import AMOUNT_SCALE, MAX_PRICE

# It keeps 80% of what it takes in, so each kWh that it holds has cost 0.08 / 0.8.
CELLS = Battery(10_000, 0, 5000, 5000, 800, 1000, 0, 300_000, 80_000)


def day_of(flows_wh, spec=CELLS, held_wh=4000):
    """The home has 1 kWh spare in the first hour, and lacks 1 in the second."""
    load_wh, generation_wh, flow_wh = np.zeros((3, 24), np.int64)
    generation_wh[0], load_wh[1], flow_wh[: len(flows_wh)] = 1000, 1000, flows_wh
    slots = np.column_stack([flow_wh, flow_wh * 0 + MAX_PRICE, flow_wh * 0 - MAX_PRICE])
    battery = MeasuredBattery(slots, RuleBattery(spec, 3600, spec.level(held_wh)))
    meter = MeteredDay(load_wh, generation_wh, load_wh * 0 + 300_000, load_wh * 0 + 80_000, battery)
    return DayRecord("ash", {}, meter=meter, level=spec.level(held_wh))


def gain_of(record):
    return battery_gain(record, record.closing_for(record.books(0))) / AMOUNT_SCALE


@pytest.mark.parametrize(
    ("flows_wh", "gain"),
    [
        ([-1000, 1000], 0),
        ([-1000, 1000, 3000], -3 * 0.1),
        ([-1000, 1000, -2000], 2 * 0.08),
        ([-1000, 1000, 9000], -3.8 * 0.1),
    ],
    ids=["as alone", "gave to a neighbour", "took from a neighbour", "held more than was known"],
)
def test_the_gain_is_the_worth_of_what_its_measured_flows_leave_beyond_alone(flows_wh, gain):
    assert gain_of(day_of(flows_wh)) == pytest.approx(gain)


def test_an_emptier_battery_is_no_gain_where_export_prices_can_be_negative():
    assert gain_of(day_of([-1000, 1000, 3000], replace(CELLS, buy_price=-1_000_000))) == 0


def test_a_day_that_the_first_release_closed_keeps_its_level():
    record = day_of([-1000, 1000, 3000])
    record.closings.append(Closing("0", "0"))
    closing = record.closing_for(record.books(0))
    assert closing.level == closing.level_alone == CELLS.level(3800)
