"""The judge of plausibility, on series whose true energy is known."""

import numpy as np
import pytest

from wattmesh_formats.meters.plausibility import Bound, judge_register, too_high

TIMES = np.arange(289) * 900.0
NO_PAST = np.zeros(0)


def counted_wh(register_wh, *arguments, times=TIMES, **options):
    count = judge_register(times[: len(register_wh)], np.array(register_wh, float), *arguments, **options)
    return np.nansum(count.gain_wh)


def steady(start_wh=15_000_000):
    return start_wh + 125.0 * np.arange(289)


@pytest.mark.parametrize("start_wh", [0, 15_000_000])
@pytest.mark.parametrize("length", [1, 4, 30, 130])
@pytest.mark.parametrize(
    "glitch",
    [
        lambda true: true * 0,
        lambda true: true / 1000,
        lambda true: true - 700,
        lambda true: np.full(len(true), true[0] / 2),
        lambda true: true + 500_000,
        lambda true: true + 2000,
        lambda true: np.random.default_rng(0).random(len(true)) * true[0] * 0.7,
    ],
)
def test_a_counter_that_comes_back_has_used_what_it_shows_then(glitch, length, start_wh):
    register_wh = steady(start_wh)
    register_wh[100 : 100 + length] = glitch(register_wh[100 : 100 + length])
    assert counted_wh(register_wh) == pytest.approx(36_000)


def test_a_file_with_four_low_readings_used_36_kwh(understand):
    register_kwh = steady() / 1000
    register_kwh[100:104] = 0.5
    stamps = np.datetime64("2024-01-08T00:00") + np.arange(289) * 15
    rows = "".join(f"{stamp}Z,{kwh}\n" for stamp, kwh in zip(stamps, register_kwh, strict=True))
    assert understand(f"time,Import register kWh\n{rows}").import_kwh == 36


@pytest.mark.parametrize(("anew_wh", "lost_wh"), [(60, 65), (7_000_000, 125), (90_000_000, 125)])
def test_a_reset_or_a_new_meter_loses_one_step_at_most(anew_wh, lost_wh):
    assert counted_wh([*steady()[:100], *steady(anew_wh)[:189]]) == 36_000 - lost_wh


def test_a_counter_that_restarts_each_day_climbs_past_its_old_count():
    gains_wh = np.random.default_rng(1).integers(20, 400, (3, 96)) * [[1], [3], [2]]
    assert counted_wh([0, *gains_wh.cumsum(axis=1).ravel()]) == gains_wh.sum()


def test_stale_values_at_either_end_count_nothing():
    assert counted_wh([700_000, *steady(1_000_000)[:97], 700_000, 700_000]) == 12_000
    assert counted_wh([0, *steady()[:97], 0, 0]) == 12_000


def test_a_sensor_that_hangs_and_catches_up_loses_nothing():
    register_wh = steady()
    register_wh[100:250] = register_wh[100]
    assert counted_wh(register_wh) == 36_000


@pytest.mark.parametrize(
    "gains_wh",
    [
        [100] * 200 + [5600] + [100] * 20,
        [500] * 200 + [400_000] * 4 + [500] * 20,
        (np.random.default_rng(2).random(280) ** 8 * 900_000).round() * (np.arange(280) % 3 == 0),
    ],
    ids=["a car's first charge", "a factory's first shift", "a turbine in gusts"],
)
def test_true_readings_need_no_setting(gains_wh):
    assert counted_wh(np.cumsum([5000, *gains_wh])) == sum(gains_wh)
    assert not too_high(np.array(gains_wh) * 4.0).any()


def test_a_few_absurd_powers_do_not_vouch_for_each_other():
    assert too_high(np.array([400.0] * 100 + [65_535] * 3 + [400] * 9)).sum() == 3


def test_an_old_count_that_ends_a_silence_does_not_hide_what_was_used_in_it():
    rows = np.r_[:50, 250:289]
    register_wh = steady()[rows]
    register_wh[50] = register_wh[49] + 500
    assert counted_wh(register_wh, times=TIMES[rows]) == 36_000


def test_a_stated_connection_bounds_what_a_home_without_one_might_draw():
    gains_wh, connection = np.array([100] * 50 + [10_000] * 2 + [100] * 50), Bound.of(11_000, NO_PAST)
    assert counted_wh(gains_wh.cumsum()) == 29_900 and counted_wh(gains_wh.cumsum(), connection) == 9_900
    assert np.flatnonzero(too_high(gains_wh * 4.0, connection)).tolist() == [50, 51]


def test_a_register_that_counts_whole_kwh_may_be_read_every_second():
    seconds = np.arange(20_000.0)
    assert counted_wh(seconds // 4000 * 1000, Bound.of(3000, NO_PAST), times=seconds) == 4000


def test_a_signed_register_runs_backwards_but_does_not_drop_to_zero():
    register_wh = 900_000 + np.cumsum([0, *[300, -100] * 50])
    register_wh[41:46] = 0
    assert counted_wh(register_wh, is_signed=True) == 10_000
