"""The emulated home and its battery, with no broker."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support import APRIL, home, run_of, street_folder
from wattmesh_deploy.rehearsal import broker
from wattmesh_deploy.rehearsal.battery import LAG_S, EmulatedBattery
from wattmesh_deploy.rehearsal.home import Home, HomeSpec
from wattmesh_deploy.rehearsal.live_copy import live_copy
from wattmesh_orchestrator.accounts.forecasters import FromPast


def battery(**changes):
    return replace(EmulatedBattery(10_000, 1000, 2000, 3000, 0.9, 0.8, charge_wh=5000, lapse_s=30), **changes)


def spec(**changes):
    return replace(HomeSpec("home", 0, 0, 900, [311, 0, 1207, 5], [0, 845, 90, 5], battery()), **changes)


def played(spec):
    (own := Home(spec)).run_until(spec.end)
    return own.record


def test_a_battery_follows_its_home_with_lag_and_losses():
    own = battery()
    given_wh = own.run(0, 3600, 720)
    assert given_wh == pytest.approx(720 - 720 * LAG_S / 3600)
    assert own.charge_wh == pytest.approx(5000 - given_wh / 0.8)
    own = battery(power_w=-1000)
    assert (own.run(0, 3600, -1000), own.charge_wh) == pytest.approx((-1000, 5900))


@pytest.mark.parametrize(("need_w", "limit_w", "end_wh"), [(9000, 3000, 1000), (-9000, -2000, 10_000)])
def test_a_battery_keeps_to_its_power_and_its_range(need_w, limit_w, end_wh):
    own = battery()
    own.run(0, 600, need_w)
    assert own.power_w == pytest.approx(limit_w)
    own.run(600, 86_400, need_w)
    assert (own.charge_wh, own.run(86_400, 86_460, need_w)) == pytest.approx((end_wh, 0))


def test_a_set_point_holds_until_it_lapses():
    own = battery()
    own.hear(b"1800", 100)
    own.run(100, 130, 500)
    assert own.power_w == pytest.approx(-1800, abs=5)
    own.run(130, 160, 500)
    assert own.power_w == pytest.approx(500, abs=10)


def test_null_ends_a_set_point_at_once():
    own = battery()
    own.hear(b"1800", 100)
    own.hear(b"null", 100)
    assert own.run(100, 130, 500) == battery().run(100, 130, 500)


@pytest.mark.parametrize("payload", [b"", b"on", b"\xff", b"true", b'"5"', b"[5]", b"NaN", b"2001", b"-3001"])
def test_a_bad_set_point_neither_steers_nor_prolongs(payload):
    own = battery()
    own.hear(b"-100", 0)
    own.hear(payload, 20)
    assert (own.target_w, own.steered_until) == (100, 30)


def test_a_disobedient_battery_serves_its_home():
    own = battery(obeys=False)
    own.hear(b"1800", 100)
    assert own.run(100, 130, 500) == battery().run(100, 130, 500)


def test_minutes_differ_and_add_up_to_each_slot_however_the_time_is_cut():
    own = Home(spec())
    for instant in range(0, 3700, 7):
        own.run_until(instant + 0.3)
    need_wh = [minute.grid_wh + minute.battery_wh for minute in own.record]
    # Each of the four registers is rounded by itself.
    assert np.cumsum(need_wh)[14::15] == pytest.approx(np.cumsum([311, -845, 1117, 0]), abs=2)
    assert len(set(need_wh[30:45])) > 5
    assert own.record == played(spec()) != played(spec(seed=1))


def test_the_meter_counts_both_ways_between_two_of_its_readings():
    own = Home(spec(slot_s=60, load_wh=[0], generation_wh=[0], battery=battery(discharge_w=2000)))
    own.battery.hear(b"2000", 0)
    own.run_until(30)
    own.battery.hear(b"-2000", 30)
    own.run_until(60)
    # 16.7 Wh each way, less what the inverter's lag takes.
    (minute,) = own.record
    assert (minute.import_wh, minute.export_wh, minute.grid_wh) == (15, 12, 3)


def test_a_rehearsed_node_cannot_read_its_forecast_from_the_meter_file(tmp_path):
    run = live_copy(run_of(tmp_path, [home("home-01", forecast="perfect")]), 1440)
    assert run.nodes[0].site.forecaster == FromPast(generates=True)


@pytest.mark.parametrize(
    ("mosquitto", "flags", "message"),
    [(None, (), "apt install mosquitto"), ("mosquitto", ("--disobedient", "home-02"), 'cannot be "home-02"')],
)
def test_a_mistake_is_named_before_anything_is_written(cli, tmp_path, monkeypatch, mosquitto, flags, message):
    monkeypatch.setattr(broker.shutil, "which", lambda *_, **__: mosquitto)
    street = street_folder(tmp_path / "street", battery_wh=3000)
    result = cli("rehearse", street, "--start", APRIL, "--days", 1, "--out", tmp_path / "run", *flags)
    assert result.code == 2 and message in result.err and not (tmp_path / "run").exists()
