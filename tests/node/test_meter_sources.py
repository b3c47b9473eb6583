"""MQTT payloads, from [mqtt] settings to a metered day. The broker's part is tested in tests/heavy."""

import json
import re
import tomllib
from contextlib import ExitStack
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.support import ROOT
from wattmesh_node.live.meters.meter import LiveMeter
from wattmesh_node.live.meters.source import Source
from wattmesh_node.live.meters.wiring import POWER, REGISTER
from wattmesh_node.runtime.logs import ThrottledLog, open_log
from wattmesh_node.settings.mqtt import POWER_UNITS, read_broker
from wattmesh_node.settings.section import Section
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import trading_day

AUTUMN, SPRING, WINTER, SUMMER = date(2024, 10, 27), date(2024, 3, 31), date(2024, 1, 9), date(2024, 7, 9)
STAMPED = 'load = { topic = "a", unit = "Wh", field = "wh", time_field = "at" }'
UTC_1 = timezone(timedelta(hours=1))


def feeds_of(folder, sources):
    values = {"mqtt": tomllib.loads(f'host = "h"\n{sources}', parse_float=Decimal)}
    return read_broker(Section(folder / "node.toml", "", values, ["mqtt"])).feeds


class Home:
    def __init__(self, stack, folder, sources, zone="Europe/Berlin", day=WINTER):
        self.folder, self.day, self.now = folder, trading_day(day, zone, 60), 0
        log = ThrottledLog(stack.enter_context(open_log(folder / "log", "a", "info", lambda: 0)), lambda: 0)
        feeds, nothing = feeds_of(folder, sources), Readings(0, 3600, np.zeros(0, int), np.zeros(0, int))
        kinds = {name: POWER if feed.unit in POWER_UNITS else REGISTER for name, feed in feeds.items()}
        self.meter = LiveMeter(folder / "meter.db", kinds, nothing, lambda: self.now, log, self.flush, feeds)
        stack.callback(self.meter.close)
        self.sources = {
            feed.topic: Source(name, feed, self.meter, ZoneInfo(zone), 1, log) for name, feed in feeds.items()
        }

    def flush(self):
        for source in self.sources.values():
            source.flush()

    def seconds(self, step=300):
        """From an hour before the day to just after it, counted from its start."""
        return range(-3600, self.day.end - self.day.start + 600, step)

    def send(self, second, topic, payload, *, is_retained=False):
        self.now = self.day.start + second
        self.sources[topic].take(str(payload).encode(), self.now, is_retained=is_retained)

    def send_stamped(self, second, stamp_of, taken=None):
        """The register gains 100 Wh in the day's first hour, 200 in its second, and so on."""
        taken = second if taken is None else taken
        hours, part = divmod(max(taken, 0) / 3600, 1)
        register_wh = 7000 + 50 * hours * (hours + 1) + 100 * (hours + 1) * part
        self.send(second, "a", json.dumps({"wh": register_wh, "at": stamp_of(self.day.start + taken)}))

    def stamped_truth(self):
        return [100 * (hour + 1) for hour in range(self.day.slots)]

    def metered(self):
        readings = self.meter.read_day(self.day, 0)
        return readings.load_wh.tolist(), readings.generation_wh.tolist()

    def warnings(self):
        lines = map(json.loads, (self.folder / "log").read_text().splitlines())
        return {line["event"] for line in lines if line["level"] == "warning"}


@pytest.fixture
def home_with(tmp_path):
    with ExitStack() as stack:
        yield lambda *arguments: Home(stack, tmp_path, *arguments)


def naive(zone):
    return lambda instant: f"{datetime.fromtimestamp(instant, zone):%Y-%m-%dT%H:%M:%S}"


def by_day(wh):
    return [0] * 8 + [wh] * 8 + [0] * 8


@pytest.mark.parametrize("unit", ["W", "Wh"])
def test_an_inverter_that_sleeps_leaves_the_load_and_the_forecast_whole(home_with, unit):
    home = home_with(f'load = {{ topic = "a", unit = "W" }}\ngeneration = {{ topic = "b", unit = "{unit}" }}')
    home.send(-8 * 3600, "b", 5000 if unit == "Wh" else 0)
    for second in home.seconds():
        home.send(second, "a", 500)
        if unit == "Wh" and 8 * 3600 < second <= 16 * 3600:
            home.send(second, "b", 5000 + (second - 8 * 3600) / 3)
        elif unit == "W" and 8 * 3600 <= second <= 16 * 3600:
            home.send(second, "b", 1200 if second < 16 * 3600 else "unavailable")
    assert home.metered() == ([500] * 24, by_day(1200)) and not home.warnings()
    assert home.meter.past(home.day.start, home.day.end).load_wh.tolist() == [500] * 24


@pytest.mark.parametrize(
    ("outage_h", "inverter_away_h"), [((8, 11), (0, 0)), ((0, 0), (9, 15)), ((12, 12.3), (9, 15))]
)
def test_what_an_inverter_made_unheard_is_not_booked_at_night(home_with, outage_h, inverter_away_h):
    home = home_with('load = { topic = "a", unit = "Wh" }\ngeneration = { topic = "b", unit = "Wh" }')
    home.send(-8 * 3600, "b", 5000)
    for second in range(-8 * 3600, 25 * 3600, 300):
        if not outage_h[0] < (hour := second / 3600) < outage_h[1]:
            home.send(second, "a", 9000 + 500 * hour)
            if 8 < hour <= 16 and not inverter_away_h[0] < hour < inverter_away_h[1]:
                home.send(second, "b", 5000 + 1200 * (hour - 8))
    assert home.metered() == ([500] * 24, by_day(1200))


@pytest.mark.parametrize(
    ("source", "reading", "expected_wh"),
    [
        ('unit = "W", scale = -1', lambda hours: -600, 600),
        ('unit = "kW", scale = 40', lambda hours: 0.015, 600),
        ('unit = "Wh", scale = -1', lambda hours: -9000 - 600 * hours, 600),
        ('unit = "Wh", scale = 0.1', lambda hours: 9000 + 6000 * hours, 600),
        ('unit = "Wmin"', lambda hours: 90_000 + 36_000 * hours, 600),
    ],
)
def test_a_source_is_scaled_and_turned(home_with, source, reading, expected_wh):
    home = home_with(f'load = {{ topic = "a", unit = "W" }}\ngeneration = {{ topic = "b", {source} }}')
    for second in home.seconds():
        home.send(second, "a", 100)
        home.send(second, "b", reading(second / 3600))
    assert home.metered() == ([100] * 24, [expected_wh] * 24) and not home.warnings()


def pair(taken, given):
    return f'load = {{ topic = "{taken}", unit = "Wh" }}\ngeneration = {{ topic = "{given}", unit = "Wh" }}'


@pytest.mark.parametrize(
    ("sources", "import_wh", "export_wh"),
    [
        ('grid = [{ topic = "i", unit = "Wh" }, { topic = "e", unit = "Wh", scale = -1 }]', 600, 300),
        ('grid = { topic = "net", unit = "Wh" }', 600, 300),
        ('grid = { topic = "power", unit = "W" }', 600, 300),
        ('load = { topic = "power", unit = "W" }', 600, 300),
        ('grid = [{ topic = "power", unit = "W" }, { topic = "phase", unit = "W" }]', 900, 0),
        ('grid = { topic = "power", unit = "W" }\nbattery = { topic = "phase", unit = "W" }', 1200, 300),
        (pair("ha/sensor/grid_import_tariff_1/state", "ha/sensor/grid_export/state"), 600, 300),
        (pair("em/emeter/0/total", "em/emeter/0/total_returned"), 600, 300),
        (pair("dsmr/electricity_delivered_1", "dsmr/electricity_returned_1"), 600, 300),
        (pair("N/1/grid/30/Ac/Energy/Forward", "N/1/grid/30/Ac/Energy/Reverse"), 600, 300),
        (pair("ha/sensor/netzbezug/state", "ha/sensor/netzeinspeisung/state"), 600, 300),
        (pair("sml/1-0:1.8.0", "sml/1-0:2.8.0"), 600, 300),
        (pair("ha/sensor/grid_consumption/state", "ha/sensor/grid_feed_in/state"), 600, 300),
        (pair("linky/soutirage", "linky/injection"), 600, 300),
        (pair("haus/bezug", "pv/einspeisung"), 300, 0),
        (pair("home/a1", "home/b1"), 300, 0),
        (pair("em/emeter/0/total", "em/emeter/1/total_returned"), 300, 0),
        (pair("tele/house/SENSOR", "tele/solar/SENSOR"), 300, 0),
    ],
)
def test_only_a_house_and_its_inverter_are_netted(home_with, sources, import_wh, export_wh):
    """In each hour the home draws 1,200 W, and then feeds in 600 W. A battery's flow is not the home's."""
    home, taken_wh, given_wh = home_with(sources), 9000, 5000
    for second in home.seconds(600):
        watts = 1200 if second % 3600 < 1800 else -600
        values = {"net": taken_wh - given_wh, "power": watts, "phase": 600}
        for topic, register_wh in zip(home.sources, (taken_wh, given_wh), strict=False):
            home.send(second, topic, values.get(topic, register_wh))
        taken_wh, given_wh = taken_wh + max(watts, 0) / 6, given_wh + max(-watts, 0) / 6
    readings = home.meter.read_day(home.day, 0)
    assert {*zip(readings.import_wh, readings.export_wh, readings.quality, strict=True)} == {
        (import_wh, export_wh, 0)
    }
    assert home.meter.home_net_wh(home.day, 1800)[:2].sum() == import_wh - export_wh


@pytest.mark.parametrize("fault", ["reset", "dip"])
def test_a_lone_grid_register_that_only_counts_import_exports_nothing_by_falling_to_zero(home_with, fault):
    home = home_with('grid = { topic = "a", unit = "Wh" }')
    for second in home.seconds():
        count_wh, noon_wh = (second + 3600) / 6, 13 * 600
        is_down = count_wh > noon_wh if fault == "reset" else count_wh == noon_wh
        home.send(second, "a", count_wh - noon_wh * is_down)
    assert home.metered() == ([600] * 24, [0] * 24)


@pytest.mark.parametrize(
    ("before", "after", "export_wh"),
    [
        ('load = { topic = "a", unit = "Wh" }', 'grid = { topic = "a", unit = "Wh" }', 0),
        (
            pair("a", "b"),
            'grid = [{ topic = "a", unit = "Wh" }, { topic = "b", unit = "Wh", scale = -1 }]',
            300,
        ),
    ],
)
def test_a_source_that_is_moved_keeps_the_days_earlier_readings(home_with, before, after, export_wh):
    for sources, is_morning in ((before, True), (after, False)):
        home = home_with(sources)
        for second in (second for second in home.seconds() if (second < 12 * 3600) == is_morning):
            for topic, watts in zip(home.sources, (600, 300), strict=False):
                home.send(second, topic, 9000 + watts * second / 3600)
    readings = home.meter.read_day(home.day, 0)
    assert {*zip(readings.import_wh, readings.export_wh, readings.quality, strict=True)} == {
        (600, export_wh, 0)
    }


@pytest.mark.parametrize(("silent_h", "is_known"), [(20, True), (40, False)])
def test_an_inverter_that_is_silent_for_over_a_day_is_dead_and_not_asleep(home_with, silent_h, is_known):
    home = home_with('load = { topic = "a", unit = "W" }\ngeneration = { topic = "b", unit = "W" }')
    for second in range(-16 * 3600, 24 * 3600 + 1, 600):
        home.send(second, "a", 500)
        if second <= (24 - silent_h) * 3600:
            home.send(second, "b", 0)
    assert set(home.meter.read_day(home.day, 0).is_known) == {is_known}


def test_solar_with_the_wrong_sign_is_named(home_with):
    home = home_with('load = { topic = "a", unit = "W" }\ngeneration = { topic = "b", unit = "W" }')
    for second in home.seconds():
        home.send(second, "a", 100)
        home.send(second, "b", -600)
    assert home.metered() == ([700] * 24, [0] * 24) and home.warnings() == {"generation_negative"}


def test_a_sum_subtracts_and_survives_one_part_that_resets_or_dies(home_with):
    home = home_with(
        'load = [{ topic = "a", unit = "Wh" }, { topic = "b", unit = "W" },'
        ' { topic = "c", unit = "Wh", scale = -1 }]\ngeneration = { topic = "d", unit = "W" }'
    )
    for second in home.seconds():
        home.send(second, "a", (second + 3600 if second <= 7200 else second - 7200) / 3)
        home.send(second, "c", (second + 7200) / 36)
        home.send(second, "d", 2000)
        if second < 20 * 3600:
            home.send(second, "b", 300)
    load_wh, generation_wh = home.metered()
    assert load_wh == [1400] * 20 + [0] * 4
    assert generation_wh == [2000] * 20 + [0] * 4, "nothing is sold while a part of the load is unknown"


def test_exports_count_while_an_import_that_is_sent_on_change_stands_still(home_with):
    source = 'unit = "W", on_change = true'
    home = home_with(f'load = {{ topic = "a", {source} }}\ngeneration = {{ topic = "b", {source} }}')
    home.send(0, "a", 400, is_retained=True)
    home.send(2 * 3600, "a", 0)
    for hour in range(8, 17):
        home.send(hour * 3600, "b", 900 if hour < 16 else 0)
    home.now = home.day.end
    assert home.metered() == ([400] * 2 + [0] * 22, by_day(900))
    is_known = home.meter.recall(home.day).is_known
    assert is_known[8:16].all() and not is_known[20:].any(), "for hours nothing at all was heard"


@pytest.mark.parametrize("is_repeated", [False, True])
def test_what_a_sender_held_back_without_stamps_does_not_land_in_one_slot(home_with, is_repeated):
    home = home_with('load = { topic = "a", unit = "Wh", on_change = true }')
    outage = range(6 * 3600, 10 * 3600, 60)
    for second in home.seconds(60):
        if second == outage.stop:
            if is_repeated:
                home.send(second - 30, "a", (outage.start - 60 + 7200) / 6, is_retained=True)
            for number, held in enumerate(outage):
                home.send(second - 3 + number / 100, "a", (held + 7200) / 6)
        if second not in outage:
            home.send(second, "a", (second + 7200) / 6)
    assert home.metered()[0] == pytest.approx([600] * 24, abs=10)


@pytest.mark.parametrize("day", [AUTUMN, SPRING, WINTER, SUMMER])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "America/Denver", "Asia/Kathmandu"])
@pytest.mark.parametrize("device", ["UTC+1", "local"])
def test_stamps_without_an_offset_are_placed_right_in_any_zone_and_season(home_with, device, zone, day):
    home = home_with(STAMPED, zone, day)
    for second in home.seconds():
        home.send_stamped(second + 2, naive(UTC_1 if device == "UTC+1" else ZoneInfo(zone)), second)
    assert home.metered()[0] == home.stamped_truth() and not home.sources["a"].clock.is_faulty
    offsets = {
        datetime.fromtimestamp(at, ZoneInfo(zone)).utcoffset() for at in (home.day.start, home.day.end)
    }
    is_off = device == "UTC+1" and offsets != {timedelta(hours=1)}
    assert home.warnings() == ({"source_clock_off"} if is_off else set())


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London"])
@pytest.mark.parametrize("device", ["UTC+1", "local", "offset"])
def test_a_stamped_backlog_across_the_autumn_change_keeps_its_times(home_with, device, zone):
    home = home_with(STAMPED, zone, AUTUMN)
    stamp_of = {"UTC+1": naive(UTC_1), "local": naive(ZoneInfo(zone)), "offset": int}[device]
    for second in home.seconds():
        home.send_stamped(6 * 3600 if 0 < second < 6 * 3600 else second, stamp_of, second)
    assert home.metered()[0] == home.stamped_truth()


def test_a_logger_that_sends_local_stamps_in_batches_is_believed(home_with):
    home = home_with(STAMPED)
    for second in home.seconds():
        home.send_stamped(-(-second // 7200) * 7200 + 480, naive(UTC_1), second)
    assert home.metered()[0] == home.stamped_truth() and not home.warnings()


@pytest.mark.parametrize("ahead_s", [7 * 60, 3 * 3600, -50 * 365 * 86400])
def test_a_clock_that_cannot_be_right_is_named_and_corrected(home_with, ahead_s):
    home = home_with(STAMPED)
    for second in home.seconds():
        home.send_stamped(second, lambda instant: datetime.fromtimestamp(instant + ahead_s, UTC).isoformat())
    clock = home.sources["a"].clock
    assert home.metered()[0] == home.stamped_truth() and (clock.is_faulty, clock.behind_s) == (True, -ahead_s)
    assert "source_clock_off" in home.warnings()


def test_readings_that_are_always_late_are_named_and_believed_until_they_catch_up(home_with):
    home = home_with(STAMPED)
    for second in home.seconds():
        home.send_stamped(second + 3600, int, second)
    assert home.sources["a"].clock.is_faulty and home.warnings() == {"source_clock_off"}
    for second in range(26 * 3600, 27 * 3600, 300):
        home.send_stamped(second, int)
    assert home.metered()[0] == home.stamped_truth() and not home.sources["a"].clock.is_faulty


@pytest.mark.parametrize("late_min", [30, 45, 90])
def test_local_stamps_that_come_late_by_no_whole_hour_are_not_taken_for_another_zone(home_with, late_min):
    home = home_with(STAMPED)
    for second in home.seconds():
        home.send_stamped(second + late_min * 60, naive(UTC_1), second)
    assert home.metered()[0] == home.stamped_truth() and home.sources["a"].clock.is_faulty


def test_messages_of_another_shape_are_named_only_while_no_reading_comes(home_with):
    home = home_with(STAMPED)
    home.send_stamped(0, int)
    home.send(60, "a", '{"switch:0": true}')
    assert not home.warnings()
    home.send(3600, "a", '{"switch:0": true}')
    assert home.warnings() == {"reading_refused"}


@pytest.mark.parametrize(
    ("sources", "complaint"),
    [
        ("load = []", "mqtt.load must list one source or more"),
        (
            'load = [{ topic = "a", unit = "W" }, { topic = "a", unit = "kW" }]',
            "each topic and field only once",
        ),
        ('load = [{ topic = "a", unit = "W" }, { topic = "b" }]', "mqtt.load[2].unit is missing"),
        ('load = { topic = "a", unit = "W", scale = 0 }', "mqtt.load.scale is 0"),
        ('load = { topic = "a", unit = "W", scale = "-1" }', "must be a number"),
        ('load = { topic = "a", unit = "W", time_field = "t" }', "mqtt.load.field is missing"),
        ('load = "home/power"', "must be a table"),
    ],
)
def test_a_bad_source_is_named(tmp_path, sources, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        feeds_of(tmp_path, sources)


def test_every_example_of_the_manual_is_valid(tmp_path):
    by_hand = re.search(r"(?s)```toml\n(.*?)```", (ROOT / "docs/devices.md").read_text())[1]
    recipes = [path.read_text() for path in ROOT.glob("docs/examples/meters/*.toml")]
    assert len(recipes) == 6
    for example in (by_hand, *recipes):
        sources = example[re.search(r"(?m)^(grid|load) =", example).start() :]
        assert {name.split()[0] for name in feeds_of(tmp_path, sources)} in ({"grid"}, {"load", "generation"})
