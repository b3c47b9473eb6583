"""A live member's side of the control loop, with its real settings, meter and gateway, and no sockets."""

import json
from contextlib import ExitStack
from datetime import timedelta
from itertools import combinations
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from tests.support import APRIL, edit, keys_of, street_folder
from wattmesh_node.assembly import build_node
from wattmesh_node.home.power_sum import PowerSum
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.store import Ledger
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.live.devices import mqtt
from wattmesh_node.live.gateway import Gateway
from wattmesh_node.markets.storage import StorageRole
from wattmesh_node.runtime.logs import ThrottledLog, open_log
from wattmesh_node.settings.assignment import Assignment
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.corrections import Correction
from wattmesh_node.settings.node import load_node
from wattmesh_orchestrator.storage.control import Report
from wattmesh_orchestrator.storage.orders import MateDay
from wattmesh_protocol.errors import InputError, PeerError
from wattmesh_protocol.messages import Power, Step
from wattmesh_protocol.slots import Period

QUOTE = 250_000, 80_000, -(10**9), 10**9
MQTT = """
[mqtt]
host = "broker.invalid"
grid = { topic = "grid", unit = "W" }
battery = { topic = "flow", unit = "W" }
[mqtt.devices.battery]
charge = { topic = "charge" }
control = true
"""
CAR = """
[mqtt.devices.car]
charge = { topic = "car" }
[[household.vehicles]]
name = "car"
capacity_kwh = 50
charge_kw = 7
trips = [{ from = "22:00", to = "23:00", km = 10 }]
"""


class Link:
    """In place of the broker's."""

    trouble = None

    def __init__(self, *arguments):
        self.send, self.published = arguments[5], {}

    def publish_sensor(self, key, value, *_, **__):
        self.published[key] = value

    def __getattr__(self, name):
        return lambda *_, **__: None


class Home(ExitStack):
    def begin(self, street, monkeypatch, name="home-01"):
        monkeypatch.setattr(mqtt, "MqttLink", Link)
        monkeypatch.setattr(DayRecord, "cluster", lambda record: [name, "home-02"])
        community, self.folder = load_community(street), street / "nodes" / name
        settings, clock = load_node(self.folder, community, live=True), LiveClock(None)
        self.day, self.settings = community.charter.day(APRIL), settings
        self.mate = PowerSum("home-02", load_node(street / "nodes/home-02", community).keys.link_secret)
        self.now, clock.now = self.day.start, lambda: self.now
        log = self.enter_context(open_log(self.folder / "log.jsonl", name, "info", lambda: 0))
        assignment = Assignment(settings, community.charter, Period(APRIL, 3), community.addresses)
        ledger = self.enter_context(Ledger(self.folder / "ledger.db", assignment.signer()))
        gateway = Gateway(settings, community.charter, self.folder, clock, ThrottledLog(log, lambda: 0), self)
        transport = SimpleNamespace(send=lambda *_: None, admit=lambda *_: None)
        self.node, self.link = (
            build_node(assignment, transport, clock, ledger, log, gateway),
            gateway.devices.link,
        )
        self.node.journal.progress.due = community.charter.day(assignment.period.last).end
        self.node.books.home.begin(APRIL)
        return self

    def tell(self, **values):
        for topic, value in values.items():
            self.link.send(topic, str(value).encode(), self.now, False)

    def rounds(self, count, mate_w=None, **values):
        for _ in range(count):
            self.now += 5
            self.tell(**values)
            if mate_w is not None:
                self.node.control.on_power("home-02", self.power(mate_w))
            self.node.control.play_round(self.now)
        return self.link.published["set_point_battery"]

    def events(self):
        return [json.loads(line)["event"] for line in (self.folder / "log.jsonl").read_text().splitlines()]

    def power(self, need_w):
        """Of a mate with this power since the hour began, and for three more minutes."""
        number, need_wh = self.now // 5, round(need_w * min(1, (self.now % 3600 + 180) / 3600))
        self.mate.hear(self.settings.name, Power(number, QUOTE, b""))
        label = number, self.now // 3600 * 3600, self.node.calendar.charter.context
        cells = self.mate.masked(
            *label, {self.settings.name: self.settings.keys.link_key}, Report(need_wh, need_w)
        )
        return Power(number, QUOTE, cells)


@pytest.fixture
def street(tmp_path):
    street = street_folder(
        tmp_path / "street", ("home-01", "home-02", "home-03"), live=True, battery_wh=10_000
    )
    with (street / "nodes/home-01/node.toml").open("a") as settings:
        settings.write(MQTT)
    return street


@pytest.fixture
async def home(street, monkeypatch):
    with Home() as home:
        yield home.begin(street, monkeypatch)


STILL = {"grid": 0, "flow": 0, "charge": 50}


async def test_a_mates_spare_energy_is_stored_and_the_set_point_lapses_without_the_mate(home):
    assert home.rounds(8, -1000, **STILL) == pytest.approx(1000 * (40 + 180) / 180, abs=20)
    assert home.rounds(5, **STILL) is None


async def test_a_live_battery_under_a_peak_charge_is_not_lent_and_its_node_knows_the_peak(
    street, monkeypatch
):
    edit(street / "nodes/home-01/node.toml", "# vat = 0.19", "peak = { per_kw = 4, least_kw = 2.5 }")
    with Home().begin(street, monkeypatch) as home:
        assert home.rounds(8, -1000, **STILL) is None
        books, home.now = home.node.books, home.day.start + 300
        while home.now < home.day.end + 600:
            hour = (home.now - home.day.start) // 3600
            home.tell(grid=6000 if 17 <= hour < 20 else 500, flow=0, charge=0)
            if home.now == home.day.start + 21 * 3600:
                # It plans tomorrow before today is metered.
                assert books.home.paid_peak_w(APRIL + timedelta(1), home.now) == 6000
            home.now += 300
        books.meter(APRIL)
        assert [books.home.paid_peak_w(APRIL + timedelta(days), home.now) for days in (0, 1, 28)] == [
            2500,
            6000,
            2500,
        ]


async def test_a_live_store_needs_only_its_batterys_topics_and_sells_despite_a_fee(tmp_path, monkeypatch):
    terms = {"live": True, "shared_battery_wh": 50_000, "fee": 50_000}
    street = street_folder(tmp_path / "street", ("home-01", "home-02"), **terms)
    with (street / "nodes/store/node.toml").open("a") as settings:
        settings.write(MQTT.replace('"grid", unit = "W"', '"flow", unit = "W", scale = -1'))
    with Home().begin(street, monkeypatch, "store") as store:
        assert store.rounds(8, 1000, flow=0, charge=50) == pytest.approx(-1000 * (40 + 180) / 180, abs=20)
        while store.now < store.day.end + 300:
            store.now += 300
            store.tell(flow=2000, charge=50)
        store.node.books.meter(APRIL)
        meter = store.node.journal.day(APRIL).meter
    assert meter.is_known.all() and not meter.net_wh.any() and meter.alone[0][-1] == -2000


async def test_a_node_that_is_late_for_some_rounds_still_adds_to_their_sums(home, monkeypatch):
    home.rounds(2, -1000, **STILL)
    sent = []
    monkeypatch.setattr(
        type(home.node.control.peers), "send", lambda _, to, power: sent.extend([power] * len(to))
    )
    home.now += 10
    home.rounds(1, -1000, **STILL)
    assert [home.now // 5 - power.round for power in sent] == [2, 1, 0]


@pytest.mark.parametrize("fault", [{"charge": 120}, {"charge": "full"}, {"charge": "unavailable"}])
async def test_a_charge_that_cannot_be_believed_hands_the_battery_back(home, fault):
    assert home.rounds(8, -1000, **STILL) > 0
    assert home.rounds(1, -1000, **STILL | fault) is None
    assert home.events().count("reading_refused") == (fault["charge"] != "unavailable")


@pytest.mark.parametrize("silent", ["grid", "flow"])
async def test_a_silent_meter_hands_the_battery_back(home, silent):
    home.rounds(8, -100, **STILL)
    assert home.rounds(8, -100, **{key: value for key, value in STILL.items() if key != silent}) > 0
    assert home.rounds(8, -100, **{key: value for key, value in STILL.items() if key != silent}) is None


async def test_a_mates_message_that_is_stale_or_malformed_or_from_a_stranger_is_dropped(home):
    home.rounds(1, **STILL)
    sound, replace = home.power(-1000), msgspec.structs.replace
    faults = {
        "stale": ("home-02", replace(sound, round=sound.round - 5)),
        "stale ": ("home-02", replace(sound, round=2**62)),
        "outside the cluster": ("home-03", sound),
        "out of range": ("home-02", replace(sound, quote=(2**62, 0, 0, 0))),
        "wrong size": ("home-02", replace(sound, cells=b"x")),
    }
    for reason, message in faults.items():
        with pytest.raises(PeerError, match=reason.strip()):
            home.node.control.on_power(*message)
    assert home.rounds(3, **STILL) is None


def live_round(sums, number, left_wh):
    """Those in `left_wh` take part. Returns the cells that each has sent."""
    sent = {}
    for name, wh in left_wh.items():
        mates = {mate: keys_of(mate).link_key for mate in sums if mate != name}
        sent[name] = sums[name].masked(number, 0, b"street", mates, Report(wh))
    for name, cells in sent.items():
        for mate in sums.keys() - {name}:
            sums[mate].hear(name, Power(number, QUOTE, cells))
    return sent


def test_a_live_mate_reads_only_the_sum_of_the_others_and_it_goes_on_without_a_silent_one():
    sums = {name: PowerSum(name, keys_of(name).link_secret) for name in "abcde"}
    left_wh = {"a": 1, "b": 20, "c": 300, "d": 4000, "e": 0}
    assert not any(live_round(sums, 0, left_wh).values()) and sums["a"].of_others(0) is None
    first, again = live_round(sums, 1, left_wh), live_round(sums, 2, left_wh | {"b": 300, "c": 20})
    assert sums["a"].of_others(0) == Report(4320) and sums["a"].of_others(3600) is None
    cells = [np.frombuffer(sent[name], "<i8") for sent in (first, again) for name in "bcde"]
    assert (
        np.abs([*cells, *(x + sign * y for x, y in combinations(cells, 2) for sign in (1, -1))]).min() > 2**32
    )

    del left_wh["d"]
    for number in range(3, 8):
        live_round(sums, number, left_wh)
    assert sums["a"].of_others(0) == Report(320)
    for number in range(8, 13):
        sent = live_round(sums, number, {"a": 1, "b": 20})
    assert not any(sent.values()) and sums["a"].of_others(0) is None


@pytest.mark.parametrize(("flow_w", "grid_w"), [(0, 400), (300, 100), (-2000, 2400)])
async def test_the_bill_is_the_grid_meters_whatever_the_battery_did(home, flow_w, grid_w):
    for now in range(home.day.start, home.day.end + 601, 600):
        home.now = now
        home.tell(grid=grid_w, flow=flow_w, charge=50)
    home.node.books.meter(APRIL)
    record = home.node.journal.day(APRIL)
    flows = {flows.market: flows.energy_wh[0].tolist() for flows in record.books(0)}
    assert (flows["utility"], flows["battery"]) == ([grid_w] * 24, [flow_w] * 24)
    assert record.meter.net_wh.tolist() == [400] * 24 and record.meter.bill_alone() == 24 * grid_w * 300_000
    assert record.meter.bill_by_own_plan() == 24 * 400 * 300_000
    (home.folder / "corrections").mkdir()
    home.node.books.site_meter.site.corrections.add(
        Correction(1, APRIL, APRIL, None, home.day.start, (777,), None)
    )
    anew, _ = home.node.books.reading_anew(APRIL, record, APRIL)
    assert anew.alone[0].tolist() == [777] + [grid_w] * 23


def play_day(home, powers_w, hours=range(24)):
    """`powers_w` are the grid's and the battery's, in each quarter of every hour."""
    for hour in hours:
        for minute in range(0, 60, 5):
            home.now = home.day.start + 3600 * hour + 60 * minute
            grid_w, flow_w = powers_w[minute // 15]
            home.tell(grid=grid_w, flow=flow_w, charge=50)
    home.now += 300
    home.tell(grid=powers_w[0][0], flow=powers_w[0][1], charge=50)


SWINGING = [(-2000, 0), (0, 0), (2000, 0), (0, 0)]
# Alone, the battery takes each hour's 500 Wh, and gives back 451 of them, which is 95% of 95%.
ALONE = 49 * 300_000


async def test_the_bill_alone_has_the_swings_that_a_battery_would_have_absorbed_and_its_losses(home):
    play_day(home, SWINGING)
    home.node.books.meter(APRIL)
    record = home.node.journal.day(APRIL)
    assert record.meter.bill_alone() == 24 * 500 * (300_000 - 80_000)
    assert record.meter.bill_by_own_plan() == record.closing_for(record.books(0)).alone == 24 * ALONE

    # 120 Wh more in the first hour are spread over it: 470 Wh are spare, and 590 lacking after that.
    (home.folder / "corrections").mkdir()
    better = Correction(2, APRIL, APRIL, None, home.day.start, None, None, [620], [500])
    home.node.books.site_meter.site.corrections.add(better)
    anew, _ = home.node.books.reading_anew(APRIL, record, APRIL)
    assert anew.bill_by_own_plan() == 23 * ALONE + (590 - 424) * 300_000


async def test_the_bill_alone_rests_in_unknown_slots_and_follows_late_readings(home):
    play_day(home, SWINGING, range(12))
    home.now = home.day.end + 600
    home.node.books.meter(APRIL)
    record = home.node.journal.day(APRIL)
    assert record.meter.is_known.sum() == 12 and record.meter.bill_by_own_plan() == 12 * ALONE
    live = home.node.books.site_meter.live
    for minute in range(12 * 60 + 1, 24 * 60 + 1):
        for source, watts in zip(live.kinds, SWINGING[minute % 60 // 15], strict=True):
            live.add(source, home.day.start + 60 * minute, watts)
    assert list(live.revisions()) == [APRIL]
    anew, _ = home.node.books.reading_anew(APRIL, record, APRIL)
    assert anew.is_known.all() and anew.bill_by_own_plan() == 24 * ALONE


async def test_what_a_battery_took_on_purpose_is_ordered_whatever_it_exported_later(home):
    home.rounds(8, -1000, grid=1000, flow=-1000, charge=50)
    play_day(home, [(1000, -1000), (1000, -1000), (-2000, 0), (0, 0)])
    home.node.books.meter(APRIL)
    record = home.node.journal.day(APRIL)
    record.level, charter = 0, home.node.calendar.charter
    role = StorageRole(Step("storage", APRIL, 1), record, charter, None, home.settings, *[None] * 4)
    day = MateDay.of(role.orders())
    assert (day.steered_wh[0], day.terms.buy_price, day.out_wh[0]) == (pytest.approx(500, abs=15), 80_000, 0)
    assert (day.need_wh[1], day.limit[1], day.in_wh[1], day.out_wh[1]) == (0, 300_000, 500, 500)
    assert not day.steered_wh[1:].any()


async def test_a_cars_true_charge_goes_into_the_plan(street, monkeypatch):
    edit(street / "community.toml", "battery = true\nflexible = false", "battery = true\nflexible = true")
    with (street / "nodes/home-01/node.toml").open("a") as settings:
        settings.write(CAR)
    with Home().begin(street, monkeypatch) as home:
        step = Step("prices", APRIL.replace(day=4), 1)
        home.now = home.node.journal.progress.gate = home.node.calendar.timetable.gate(step)
        home.tell(car=90, charge=100)
        own = home.node.planner.begin(step)[0].own
    assert own.choices.store_specs[0, 0] == 45_000 - 2000
    assert 5000 < own.unplanned.battery.spec.charge_wh(own.unplanned.battery.level_alone) < 10_000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('charge = { topic = "charge" }', "", "control needs mqtt.battery, its flow, and its charge"),
        ("devices.battery", "devices.batery", 'Did you mean "battery"'),
        (
            "[mqtt.devices",
            'load = { topic = "load", unit = "W" }\n[mqtt.devices',
            "grid is given beside load",
        ),
        ('grid = { topic = "grid", unit = "W" }', "", "A meter needs it, or grid, beside battery"),
    ],
)
def test_a_mistake_in_the_settings_is_named(street, old, new, message):
    edit(street / "nodes/home-01/node.toml", old, new)
    with pytest.raises(InputError, match=message):
        load_node(street / "nodes/home-01", load_community(street), live=True)
