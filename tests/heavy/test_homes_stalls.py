"""A rehearsal on a machine that keeps freezing its processes, as a crowded virtual one does."""

import random
import time
from contextlib import suppress

import psutil
import pytest

from tests.heavy.homes import (
    FIVE,
    LONGEST_S,
    OWNERS,
    check_against_home_alone,
    check_flows_match_meters,
    percent_gained,
    rehearsal,
)
from tests.support import street_folder

pytestmark = pytest.mark.homes


def freeze(processes, seconds):
    try:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        time.sleep(seconds)
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


def test_stalls_cost_time_and_not_the_batteries_gain(tmp_path):
    street, run = street_folder(tmp_path / "street", FIVE, battery_wh=3000), tmp_path / "run"
    draw, deadline = random.Random(0), time.monotonic() + LONGEST_S
    with rehearsal(street, run, 2) as process:
        top = psutil.Process(process.pid)
        while process.poll() is None and time.monotonic() < deadline:
            freeze([each for each in (top, *top.children()) if draw.random() < 0.5], 0.3)
            time.sleep(0.2)
        out, err = process.communicate(timeout=10)
    assert process.returncode == 0 and "Audit passed" in out, out + err
    assert percent_gained(out) >= 70, out
    for name in FIVE:
        check_flows_match_meters(run, name)
    for name in OWNERS:
        check_against_home_alone(run, name, 2)
