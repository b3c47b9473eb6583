"""The prices that a node tells its home."""

from dataclasses import replace

import numpy as np

from tests.orchestrator.homes import day_of
from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.profiles import Profile
from wattmesh_node.live.devices.expected_prices import expected_prices
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_orchestrator.accounts.tariffs import Flat
from wattmesh_protocol.timetable import PRICES


def test_a_plans_guess_is_not_passed_on_before_or_after_the_true_price_has_come():
    zeros, is_last, record = np.zeros(24, np.int64), np.arange(24) == 23, DayRecord("ash", {})
    guess = MeteredDay(zeros, zeros, zeros + 300_000, zeros, quality=is_last * Quality.ESTIMATED)
    record.add(records.FORECAST, Profile.of(records.TARIFF, guess))
    record.add(records.FORECAST, Profile.of(PRICES, replace(guess, quality=zeros)))
    record.plan = replace(guess, import_price=zeros + 290_000)
    assert expected_prices(day_of(), record, Flat(0))[-2:] == [0.29, None]

    true = replace(guess, import_price=np.where(is_last, 900_000, 300_000), quality=zeros)
    record.add(records.FORECAST, Profile.of(records.TARIFF, true))
    assert expected_prices(day_of(), record, Flat(0))[-2:] == [0.29, 0.9]
