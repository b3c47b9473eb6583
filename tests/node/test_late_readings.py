"""A live meter over many days, against the true series from which its samples were made."""

import json
import sqlite3
from contextlib import ExitStack, closing
from datetime import timedelta

import numpy as np
import pytest

from tests.node.test_meter_sources import WINTER, Home
from wattmesh_protocol.slots import trading_day

STAMPED = 'field = "v", time_field = "at"'
METERS = {
    "two registers": f'grid = [{{ topic = "in", unit = "Wh", {STAMPED} }}, '
    f'{{ topic = "out", unit = "Wh", scale = -1, {STAMPED} }}]',
    "net register": f'grid = {{ topic = "net", unit = "Wh", {STAMPED} }}',
    "power": f'grid = {{ topic = "power", unit = "W", {STAMPED} }}',
}
STEP_S, PER_DAY = 300, 288


class Nights(Home):
    """Meters each day at its gate, and keeps the readings that its bill rests on."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.days, self.revisions, self.settled_anew = {}, {}, []

    def tell(self, arrival, topic, taken, value):
        self.wait_until(arrival)
        self.send(arrival, topic, json.dumps({"v": float(value), "at": self.day.start + int(taken)}))

    def wait_until(self, second):
        while (len(self.days) + 1) * 86400 + 600 <= second:
            day = trading_day(WINTER + timedelta(len(self.days)), "Europe/Berlin", 60)
            self.now = day.end + 600
            self.days[day.date] = self.meter.read_day(day, 0)
            for date, revision in self.meter.revisions().items() - self.revisions.items():
                self.days[date] = self.meter.revised_day(trading_day(date, "Europe/Berlin", 60))
                self.revisions[date] = revision
                self.settled_anew.append((day.date, date))

    def column(self, name):
        return np.concatenate([getattr(readings, name) for readings in self.days.values()])


@pytest.fixture
def nights(tmp_path):
    with ExitStack() as stack:
        yield lambda sources: Nights(stack, tmp_path, sources)


def true_flows_wh(random, days):
    """Import less export in each five minutes."""
    sun = np.sin((np.arange(days * PER_DAY) % PER_DAY - 84) / 120 * np.pi).clip(0) * random.random(
        days * PER_DAY
    )
    return np.rint(15 + 200 * random.random(days * PER_DAY) ** 4 - 250 * sun * (sun > 0.1))


def shown(topic, flow_wh):
    part_wh = {"in": flow_wh.clip(0), "out": (-flow_wh).clip(0), "net": flow_wh}
    return flow_wh * 12 if topic == "power" else 4_000_000 + np.append(0, part_wh[topic].cumsum())[:-1]


def spoiled(random, topic, values):
    """The arrival, time and value of each sample. The last two days are left alone."""
    values, arrivals = values.copy(), np.arange(len(values)) * float(STEP_S)
    for first in random.choice(np.arange(20, len(values) - 3 * PER_DAY, 40), 7, replace=False):
        fault, some = random.integers(5), slice(first, first + random.integers(1, 30))
        if fault == 0:
            values[first] += 500_000
        elif fault == 1 and topic != "power":
            values[some] *= random.choice([0, 0.001, 0.7])
        elif fault == 2:
            arrivals[some] = np.inf
        elif fault == 3:
            arrivals[first : first + random.integers(30, PER_DAY)] = np.inf
        else:
            arrivals[first : first + random.integers(1, PER_DAY)] += random.integers(3 * 86400)
    return [(at, topic, step * STEP_S, values[step]) for step, at in enumerate(arrivals) if at < np.inf]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("meter", METERS)
def test_each_bill_is_the_true_one_to_within_its_estimates_or_is_incomplete(nights, meter, seed):
    random, home = np.random.default_rng(seed), nights(METERS[meter])
    flow_wh = true_flows_wh(random, 7)
    samples = [sample for topic in home.sources for sample in spoiled(random, topic, shown(topic, flow_wh))]
    for sample in sorted(samples):
        home.tell(*sample)
    home.wait_until(11 * 86400)

    true_wh = np.array([flow_wh.clip(0), (-flow_wh).clip(0)]).reshape(2, -1, 12).sum(axis=2)[:, :144]
    got_wh = np.array([home.column("import_wh"), home.column("export_wh")])[:, :144]
    quality = home.column("quality")[:144]
    assert np.abs(got_wh - true_wh)[:, quality == 0].max() <= 2 and (quality == 0).sum() > 48
    assert not got_wh[:, quality == 2].any()
    for day in np.arange(144).reshape(6, 24):
        error = abs((got_wh - true_wh)[:, day].sum(axis=1) @ (0.30, -0.08))
        estimated_wh = np.maximum(got_wh, true_wh)[:, day[quality[day] == 1]].sum()
        assert error <= 0.30 * (estimated_wh + 4) or 2 in quality[day]
    if meter != "power":
        assert 2 not in quality and np.subtract(*(got_wh - true_wh).sum(axis=1)) == pytest.approx(0, abs=8)
    last_night = WINTER + timedelta(max(samples)[0] // 86400 + 1)
    assert all(night <= last_night for night, _ in home.settled_anew)


def test_a_register_that_is_silent_for_a_week_fills_every_day_once(nights):
    home = nights(f'load = {{ topic = "a", unit = "Wh", {STAMPED} }}')
    for second in (*range(0, 8 * 3600 + 1, STEP_S), *range(7 * 86400 + 6 * 3600, 11 * 86400, STEP_S)):
        home.tell(second, "a", second, 10**6 + second / 7.2)
        if len(home.days) == 7 and not home.revisions:
            assert home.column("is_known").sum() == 8
    assert home.column("load_wh").tolist() == [500] * 240
    assert home.column("quality").tolist() == [0] * 8 + [1] * 166 + [0] * 66
    assert sorted(home.settled_anew) == [(WINTER + timedelta(7), WINTER + timedelta(day)) for day in range(7)]


def test_a_small_spike_at_the_gate_is_taken_back_the_next_night(nights):
    home = nights(f'load = {{ topic = "a", unit = "Wh", {STAMPED} }}')
    for second in range(0, 3 * 86400, 1800):
        home.tell(second, "a", second, 10**6 + second / 7.2 + 4000 * (second == 86400))
        if len(home.days) == 1:
            assert home.column("load_wh").sum() == 16_000
    assert home.column("load_wh").tolist() == [500] * 48


@pytest.mark.parametrize("meter", METERS)
def test_few_samples_are_kept_and_neither_that_nor_their_replay_changes_a_day(nights, tmp_path, meter):
    home, flow_wh = (
        nights(METERS[meter]),
        np.random.default_rng(0).integers(1, 9, 2 * 2880 + 30).astype(float),
    )
    flow_wh[1440:1560:2] *= -1
    columns = {topic: shown(topic, flow_wh) * (10 if topic == "power" else 1) for topic in home.sources}
    samples = [
        (topic, at * 30, values[at]) for at in range(len(flow_wh)) for topic, values in columns.items()
    ]
    for sample in samples:
        home.tell(sample[1], *sample)
    with closing(sqlite3.connect(tmp_path / "meter.db")) as db:
        kept = db.execute("SELECT count(*) FROM samples WHERE time < ?", (home.day.end,)).fetchone()[0]
    for sample in samples[100:3000:7]:
        home.tell(2 * 86400 + 900, *sample)
    home.wait_until(4 * 86400)
    assert kept <= (2 * 96 + 120) * len(home.sources) and not home.settled_anew
    assert home.column("two_way_wh")[12] == min(-flow_wh[1440:1560:2].sum(), flow_wh[1441:1560:2].sum())


def test_days_of_other_sources_are_not_read_anew(nights, tmp_path):
    home = nights(f'load = {{ topic = "a", unit = "W", {STAMPED} }}')
    for second in range(0, 86400 + 900, STEP_S):
        home.tell(second, "a", second, 500)
    assert not nights(f'load = {{ topic = "a", unit = "kWh", {STAMPED} }}').meter.revisions()
