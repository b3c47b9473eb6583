import json
import random
from contextlib import ExitStack
from datetime import UTC, date, datetime
from pathlib import Path
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from structlog.testing import capture_logs

from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.live.meters.meter import LiveMeter
from wattmesh_node.live.meters.samples import GrowingFile, read_payload
from wattmesh_node.live.meters.wiring import FILE_SOURCES, POWER, REGISTER
from wattmesh_node.runtime import logs
from wattmesh_node.runtime.log_reader import Filter, read_logs
from wattmesh_node.runtime.logs import ThrottledLog, open_log
from wattmesh_node.settings.mqtt import Feed
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.slots import trading_day

DAY = trading_day(date(2024, 10, 27), "Europe/Berlin", 60)
ZONE = ZoneInfo("Europe/Berlin")


class Bench:
    def __init__(self, stack, folder):
        self.stack, self.folder = stack, folder
        self.log = stack.enter_context(open_log(folder / "log", "a", "info", lambda: 0))

    def meter(self, **kinds):
        nothing = Readings(0, 3600, np.zeros(0, int), np.zeros(0, int))
        meter = LiveMeter(
            self.folder / "meter.db", kinds, nothing, lambda: DAY.end + 600, ThrottledLog(self.log, lambda: 0)
        )
        self.stack.callback(meter.close)
        return meter

    def events(self):
        return {json.loads(line)["event"] for line in (self.folder / "log").read_text().splitlines()}


@pytest.fixture
def bench(tmp_path):
    with ExitStack() as stack:
        yield Bench(stack, tmp_path)


def test_power_in_any_order_with_repeats_and_a_restart_gives_its_energy(bench):
    samples = [(DAY.start + at, 600 if at < 7200 else -1200) for at in range(0, 25 * 3600, 600)] * 2
    random.Random(0).shuffle(samples)
    for part in (samples[:100], samples[100:]):
        meter = bench.meter(load=POWER)
        for sample in part:
            meter.add("load", *sample)
    assert meter.read_day(DAY, 0).net_wh.tolist() == [600] * 2 + [-1200] * 23
    assert bench.events() == {"reading_repeated"}


def test_a_plan_comes_on_top_of_the_forecast_but_not_of_what_a_live_meter_has_read(bench):
    def flat(energy_wh):
        return Readings(DAY.start, 3600, np.full(DAY.slots, energy_wh), np.zeros(DAY.slots, int))

    register(meter := bench.meter(load=REGISTER), [1000, 2100, 3200])
    site = SiteMeter(SimpleNamespace(forecaster=lambda past, day: flat(200)), meter)
    assert site.so_far(DAY, DAY.start + 7200, flat(1000)).load_wh.tolist() == [1100] * 2 + [1200] * 23


def register(meter, values, channel="load"):
    for hour, value in enumerate(values):
        if value is not None:
            meter.add(channel, DAY.start + hour * 3600, value)


@pytest.mark.parametrize(
    ("values", "expected_wh", "events"),
    [
        ([0, 100, None, None, 401], [100, 100, 101, 100], set()),
        ([9000, 9100, 20, 120, 220], [100, 20, 100, 100], {"register_reset"}),
        ([9000, 9100, 0, 9300, 9400], [100, 100, 100, 100], {"readings_implausible"}),
        ([9000, 0, 0, 0, 9400], [100, 100, 100, 100], {"readings_implausible"}),
    ],
)
def test_a_register_that_skips_resets_or_dips(bench, values, expected_wh, events):
    meter = bench.meter(load=REGISTER)
    register(meter, values + values[-1:] * 21)
    assert meter.read_day(DAY, 0).load_wh.tolist() == expected_wh + [0] * 21
    assert bench.events() == events


def test_a_slot_is_unknown_while_its_load_is(bench):
    meter = bench.meter(load=POWER, generation=REGISTER)
    register(meter, range(0, 26_000, 1000), "generation")
    for at in range(0, 7200, 300):
        meter.add("load", DAY.start + at, 400)
    readings = meter.read_day(DAY, 0)
    assert readings.net_wh.tolist() == [-600] * 2 + [0] * 23
    assert readings.is_known.tolist() == [True] * 2 + [False] * 23 and not readings.generation_wh[2:].any()
    assert bench.events() == {"readings_missing"}


def test_a_reading_from_before_the_window_or_from_the_future_is_logged_and_unused(bench):
    meter = bench.meter(load=REGISTER)
    register(meter, range(26))
    meter.read_day(DAY, 0)
    meter = bench.meter(load=REGISTER)
    meter.add("load", DAY.start - 61 * 86400, 5000)
    meter.add("load", DAY.end + 7200, 5000)
    assert bench.events() == {"reading_late", "reading_refused"} and meter.last_reading == DAY.end


def test_the_past_leaves_out_what_was_scheduled(bench):
    meter = bench.meter(load=REGISTER)
    register(meter, range(0, 26_000, 1000))
    assert set(meter.read_day(DAY, 300).load_wh.tolist()) == {1000}
    past = meter.past(DAY.start - 28 * 86400, DAY.end + 600)
    assert (past.start, past.load_wh.tolist()) == (DAY.start, [700] * 25)


@pytest.mark.parametrize(
    ("payload", "feed", "expected"),
    [
        (b" 1.5\n", ("kW", None, None), (None, 1500)),
        (
            b'{"ENERGY": {"Total": [2, "3.5"]}, "Time": "1970-01-01T02:00:00+01:00"}',
            ("kWh", "ENERGY.Total.1", "Time"),
            (datetime.fromtimestamp(3600, UTC), 3500),
        ),
        (
            b'{"w": -7, "t": 1700000000500}',
            ("W", "w", "t"),
            (datetime.fromtimestamp(1_700_000_000.5, UTC), -7),
        ),
        (b'{"w": 7, "t": "1700000000"}', ("W", "w", "t"), (datetime.fromtimestamp(1_700_000_000, UTC), 7)),
        (b"90", ("Wmin", None, None), (None, 1.5)),
        *((none, ("W", "w", None), (None, None)) for none in (b"", b"unavailable", b'{"w": null}')),
        *((bad, ("W", None, None), None) for bad in (b"off", b"nan", b"\xff", b"1" * 70_000)),
        *((bad, ("W", "w", None), None) for bad in (b"{}", b"5", b'{"w": true}', b"[" * 50_000)),
        *(
            (b'{"w": 1, "t": %s}' % bad, ("W", "w", "t"), None)
            for bad in (b'"0001-01-01"', b"-5", b"1e15", b"-1e15", b"1e400", b"null", b"[]", b'""')
        ),
    ],
    ids=lambda _: "",
)
def test_a_payload_is_read_or_refused(payload, feed, expected):
    if expected:
        assert read_payload(payload, Feed("topic", *feed)) == expected
    else:
        with pytest.raises(ValueError):
            read_payload(payload, Feed("topic", *feed))


def test_a_growing_file_gives_each_whole_line_once(tmp_path):
    path = tmp_path / "meter.csv"
    file = GrowingFile(path, ZONE)
    assert "cannot be read" in next(file.new_rows())
    path.write_text("timestamp,load_kwh\n1970-01-01T01:00Z,1\nrubbish\n1970-01-01T02:00Z,0.")
    first, complaint = file.new_rows()
    assert first == (3600, {"load": 1000, "generation": 0, "estimated": 0}) and "rubbish" in complaint
    with path.open("a") as growing:
        growing.write("25\n")
    assert list(file.new_rows()) == [(7200, {"load": 250, "generation": 0, "estimated": 0})]
    path.write_text("timestamp,load_kwh\n1970-01-01T03:00Z,2\n")
    assert [time for time, _ in file.new_rows()] == [10_800]


def test_a_growing_file_keeps_its_registers_and_its_quality_when_its_rows_get_longer(bench, tmp_path):
    quarters = ["0.2,0,measured", "0,0.1,measured"] * 6 + [",,unknown"] * 12 + ["0.1,0,estimated"] * 4
    starts = [*range(DAY.start, DAY.start + 7 * 3600, 900), *DAY.slot_starts()[7:]]
    rows = zip(starts, quarters + ["0.4,0.2,measured"] * 18, strict=True)
    text = "".join(f"{datetime.fromtimestamp(start, ZONE).isoformat()},{row}\n" for start, row in rows)
    (tmp_path / "meter.csv").write_text(f"timestamp,import_kwh,export_kwh,quality\n{text}")
    meter = bench.meter(**FILE_SOURCES)
    for time, energies_wh in GrowingFile(tmp_path / "meter.csv", ZONE).new_rows():
        meter.catch_up([(source, time, energy_wh) for source, energy_wh in energies_wh.items()])
    readings = meter.read_day(DAY, 0)
    assert readings.import_wh.tolist() == [400] * 3 + [0] * 3 + [400] * 19
    assert readings.export_wh.tolist() == [200] * 3 + [0] * 4 + [200] * 18
    assert readings.quality.tolist() == [0] * 3 + [2] * 3 + [1] + [0] * 18


def test_a_growing_file_in_local_time_keeps_both_of_autumns_repeated_hours(tmp_path):
    rows = "".join(f"2024-10-27T{hour:02}:00,1\n" for hour in (0, 1, 2, 2, 3))
    (tmp_path / "meter.csv").write_text(f"timestamp,load_kwh\n{rows}")
    times = [time for time, _ in GrowingFile(tmp_path / "meter.csv", ZONE).new_rows()]
    assert times == DAY.slot_starts()[:5].tolist()


def test_logs_rotate_and_are_read_and_followed_across_rotations(tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "MAX_LOG_BYTES", 1000)
    (folder := tmp_path / "nodes/a").mkdir(parents=True)
    times = iter(range(1000))
    with open_log(folder / "log.jsonl", "a", "info", lambda: next(times)) as log:
        log.info("line", number=0)
        followed = read_logs(tmp_path, Filter(), follow=True)
        assert next(followed)["number"] == 0
        for number in range(1, 100):
            log.info("line", number=number)
            if number % 33 == 0:
                assert [next(followed)["number"] for _ in range(33)] == list(range(number - 32, number + 1))
    kept = [line["number"] for line in read_logs(tmp_path, Filter())]
    assert kept == list(range(kept[0], 100)) and 0 < kept[0] < 60
    assert len(list(folder.iterdir())) == 6 and all(path.stat().st_size <= 1000 for path in folder.iterdir())
    assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {0o600}
    newest = [line["number"] for line in read_logs(tmp_path, Filter(), last_bytes=1500)]
    assert newest == kept[-(1500 // len((folder / "log.jsonl").read_bytes().splitlines(True)[0])) :]


def test_a_log_ignores_how_the_users_program_sets_up_structlog_and_outlasts_a_full_disk():
    echoed = []
    with capture_logs() as users, open_log(Path("/dev/full"), "a", "info", lambda: 0, echoed.append) as log:
        log.debug("trade")
        log.bind(kernel="fpga").warning("100%", peer="b")
    head = b'{"time":"1970-01-01T00:00:00.000000Z","level":"warning","node":"a","event":"100%",'
    assert (users, echoed) == ([], [head + b'"kernel":"fpga","peer":"b"}'])
