"""A correction replaces what it holds, whatever the member meters."""

from dataclasses import replace
from datetime import date

import msgspec
import numpy as np
import pytest

from tests.node.ledger.support import BATTERY, WH
from wattmesh_node.books.corrected_days import corrected, measured_flow_wh
from wattmesh_node.settings.corrections import FORMAT, Correction
from wattmesh_orchestrator.accounts.battery_kinds import MeasuredBattery, NoBattery, RuleBattery
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.slots import TradingDay, trading_day
from wattmesh_protocol.units import MAX_WH

DAY = trading_day(date(2027, 1, 5), "UTC", 60)
HOLDS = [
    holds.split()
    for holds in (
        *("import", "export", "import export"),
        *("load", "generation", "load generation", "load generation import export"),
    )
]


def metered(seed, *, has_battery=False, unknown=0.0):
    """A home's day, from its grid meter and what it used of its own."""
    draw = np.random.default_rng(seed)
    quality = np.where(draw.random(24) < unknown, Quality.UNKNOWN, Quality.MEASURED)
    taken, given, used = draw.integers(0, 900, (3, 24)) * (draw.random((3, 24)) < 0.7) * (quality == 0)
    flow = np.clip(draw.integers(-500, 500, 24), -taken, given * 0 + 500) * has_battery * (quality == 0)
    battery = MeasuredBattery(np.column_stack([flow] * 3)) if has_battery else NoBattery()
    sides = taken + used + flow, given + used, used * 0, used * 0
    return MeteredDay(*sides, battery, two_way_wh=np.minimum(taken, given), quality=quality)


def quantities(meter):
    taken, given = meter.sides_wh(meter.net_wh - measured_flow_wh(meter))
    found = {"load": meter.load_wh, "generation": meter.generation_wh, "import": taken, "export": given}
    return {name: energy_wh.tolist() for name, energy_wh in found.items()}


def correction(truth, holds, quality=None, is_whole=False):
    columns = [energy_wh if name in holds else None for name, energy_wh in quantities(truth).items()]
    return Correction(FORMAT, DAY.date, DAY.date, None, DAY.start, *columns, quality, is_whole)


@pytest.mark.parametrize("has_battery", [False, True])
@pytest.mark.parametrize("holds", HOLDS, ids=" ".join)
def test_a_right_file_changes_nothing(holds, has_battery):
    meter = metered(0, has_battery=has_battery)
    assert corrected(meter, DAY, [correction(meter, holds)]).has_readings_of(meter)


@pytest.mark.parametrize("has_battery", [False, True])
@pytest.mark.parametrize("holds", HOLDS, ids=" ".join)
def test_it_replaces_what_it_holds_and_leaves_the_other_of_the_pair(holds, has_battery):
    meter, truth = metered(1, has_battery=has_battery), metered(2)
    old, true, new = map(quantities, (meter, truth, corrected(meter, DAY, [correction(truth, holds)])))
    for name in ("import", "export") if {"import", "export"} & set(holds) else ("load", "generation"):
        assert new[name] == (true if name in holds else old)[name]
    assert has_battery or all(new[name] == true[name] for name in holds)


def test_an_unknown_slot_needs_each_direction_that_the_member_has():
    meter, truth = metered(3, unknown=0.5), metered(3)
    taken, given = (correction(truth, [register]) for register in ("import", "export"))
    half = corrected(meter, DAY, [taken])
    assert (half.quality == meter.quality).all() and not half.load_wh[~half.is_known].any()
    whole = corrected(half, DAY, [taken, given])
    assert not whole.quality.any() and (whole.net_wh == truth.net_wh).all()
    assert corrected(meter, DAY, [correction(truth, ["import"], is_whole=True)]).is_known.all()


def test_its_gaps_change_nothing_and_its_estimates_fill_only_unknown_slots():
    meter, truth, said = metered(4, unknown=0.5), metered(5), np.arange(24) % 3
    new = corrected(meter, DAY, [correction(truth, HOLDS[2], said.tolist())])
    is_taken = (said == Quality.MEASURED) | ((said == Quality.ESTIMATED) & ~meter.is_known)
    assert (new.net_wh == np.where(is_taken, truth.net_wh, meter.net_wh)).all()
    assert (new.quality == np.where(is_taken, said, meter.quality)).all()


def test_planned_appliances_stay_on_top_and_join_a_slot_that_is_filled():
    meter, truth, planned_wh = metered(6, unknown=0.3), metered(7), np.array([[700] * 24, [0] * 24])
    meter = meter.with_plan(planned_wh[0] * meter.is_known)
    new = corrected(meter, DAY, [correction(truth, HOLDS[2])], planned_wh)
    assert (new.net_wh == truth.net_wh + 700).all() and (new.two_way_wh == truth.two_way_wh).all()


def test_a_later_import_keeps_the_export_that_an_earlier_file_gave():
    earlier, later = correction(metered(8), HOLDS[5]), correction(metered(9), ["import"])
    new = quantities(corrected(metered(10), DAY, [earlier, later]))
    assert new["import"] == later.import_wh
    assert new["export"] == np.maximum(-metered(8).net_wh, 0).tolist()


def test_a_corrected_day_is_no_news_to_the_same_corrections():
    for seed in range(400):
        draw = np.random.default_rng(seed)
        meter = metered(seed, has_battery=bool(seed % 2), unknown=0.3)
        files = [
            correction(
                metered(seed + n), HOLDS[n], draw.choice([0, 0, 1, 2], 24).tolist(), draw.random() < 0.2
            )
            for n in draw.integers(0, len(HOLDS), 4)
        ]
        once = corrected(meter, DAY, files)
        assert corrected(once, DAY, files).has_readings_of(once), seed
        assert np.min(once.columns) >= 0 and not np.array(once.columns[:3])[:, ~once.is_known].any()


def hour(slot):
    return TradingDay(DAY.date, DAY.zone, DAY.start + 3600 * slot, DAY.start + 3600 * (slot + 1), 3600)


def one_slot(load_wh, generation_wh, two_way_wh=0, quality=0, flow_wh=None):
    battery = NoBattery() if flow_wh is None else MeasuredBattery(np.array([[flow_wh, 0, 0]]))
    load, generation, two_way, known = np.array([[load_wh], [generation_wh], [two_way_wh], [quality]])
    return MeteredDay(load, generation, load * 0, load * 0, battery, two_way_wh=two_way, quality=known)


def says(load=None, generation=None, taken=None, given=None, quality=0, format=FORMAT):
    columns = (None if wh is None else [wh] for wh in (load, generation, taken, given))
    return Correction(format, DAY.date, DAY.date, None, DAY.start, *columns, [quality])


MODEL = RuleBattery(BATTERY, 3600, 500 * WH)
BY_HAND = {
    "the plan stays": (one_slot(110, 0), [says(generation=5)], (100, 0), (110, 5, 0)),
    "and joins an estimate": (one_slot(0, 0, quality=2), [says(7, 0, quality=1)], (100, 0), (107, 0, 0)),
    "within the limit": (one_slot(110, 0), [says(MAX_WH)], (100, 0), (MAX_WH, 0, 0)),
    "panels were curtailed": (one_slot(9, 0), [says(20)], (0, 50), (20, 0, 0)),
    "no sun, no export": (one_slot(100, 80, 30), [says(generation=0)], (0, 0), (100, 0, 0)),
    "no meter sees a model": (replace(one_slot(0, 100), battery=MODEL), [says(given=60)], (0, 0), (0, 60, 0)),
    "but a real one": (
        replace(one_slot(50, 0), battery=MeasuredBattery(np.array([[10, 0, 0]]), MODEL)),
        [says(taken=60)],
        (0, 0),
        (70, 0, 0),
    ),
    "the first format": (one_slot(10, 0, flow_wh=10), [says(50, 20, format=1)], (0, 0), (40, 0, 0)),
    "its export stays": (one_slot(0, 0, flow_wh=130), [says(100, 20), says(taken=7)], (0, 0), (107, 20, 7)),
    "load and import": (one_slot(50, 30), [says(100, taken=60)], (0, 0), (100, 40, 0)),
    "they disagree": (one_slot(0, 0), [says(100, 80, 50, 10)], (0, 0), (120, 80, 10)),
}


@pytest.mark.parametrize(("meter", "files", "planned_wh", "expected"), BY_HAND.values(), ids=BY_HAND)
def test_a_slots_load_generation_and_two_way_energy_by_hand(meter, files, planned_wh, expected):
    new = corrected(meter, hour(0), files, np.array(planned_wh)[:, None])
    assert tuple(np.ravel(new.columns[:3])) == expected


@pytest.mark.parametrize("seed", range(8))
def test_no_slot_bears_on_another(seed):
    draw, meter, files = (
        np.random.default_rng(seed),
        metered(seed, has_battery=bool(seed % 2), unknown=0.3),
        [],
    )
    for n in draw.integers(0, len(HOLDS), 5):
        whole = correction(metered(seed + n), HOLDS[n], draw.choice([0, 0, 1, 2], 24).tolist(), n == seed)
        start, version = DAY.start + 3600 * int(draw.integers(-9, 9)), 1 if n == 5 and seed < 4 else FORMAT
        files.append(msgspec.structs.replace(whole, start=start, format=version))
    new = np.array(corrected(meter, DAY, files).columns)
    for slot, own in enumerate(np.array(meter.columns).T):
        alone = one_slot(*own, flow_wh=measured_flow_wh(meter)[slot] if seed % 2 else None)
        assert np.ravel(corrected(alone, hour(slot), files).columns).tolist() == new[:, slot].tolist()


def test_a_slot_follows_only_the_kind_of_correction_that_it_has_itself():
    load_wh, zeros, two_way_wh = np.array([[9, 100], [0, 0], [0, 30]])
    meter, day = MeteredDay(load_wh, zeros, zeros, zeros, two_way_wh=two_way_wh), hour(0)
    files = [says(20), msgspec.structs.replace(says(taken=140), start=day.end)]
    new = corrected(meter, replace(day, end=hour(1).end), files, np.array([[0, 0], [50, 0]]))
    assert np.array(new.columns[:3]).T.tolist() == [[20, 0, 0], [110, 0, 30]]
