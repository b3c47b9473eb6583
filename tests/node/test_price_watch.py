"""A live node's price watch, on real files and a local feed, with a clock that the test sets."""

import asyncio
import json
import time
from contextlib import ExitStack
from datetime import datetime, timedelta
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest

from tests.price_server import AWATTAR, ENERGY_CHARTS, per_mwh, price_rows
from tests.support import APRIL, edit, rehearse, street_folder
from wattmesh_node.books.outlook import outlook_of
from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.ledger.records import CLOSING, Closing
from wattmesh_node.ledger.store import Ledger
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.live.feeds import following
from wattmesh_node.live.feeds.price_watch import PriceWatch
from wattmesh_node.live.gateway import Gateway
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.logs import ThrottledLog, open_log
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_node
from wattmesh_orchestrator.scheduling.horizon import horizon_of
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.slots import Period

FILE = '{ file = "p.csv" }'


class SetClock(LiveClock):
    """It stands still, while a wait of a quarter of an hour takes 50 ms."""

    def now(self):
        return self.instant


class Home:
    def __init__(self, street):
        rehearse(street, day_s=5, days=30, begins_in_s=60)
        self.community, self.folder = load_community(street), street / "nodes/home-01"
        self.days = [self.community.charter.day(APRIL + timedelta(n)) for n in range(30)]
        self.file, self.stack = self.folder / "p.csv", ExitStack()
        self.clock = SetClock(self.community.live)
        self.set_clock(day=0, hour=-2)

    def set_clock(self, day, hour):
        self.clock.instant = self.days[day].start + hour * 3600

    def use(self, tariff):
        edit(self.folder / "node.toml", "import = 0.30", f"import = {tariff}")
        edit(self.folder / "node.toml", "export = 0.08", f"export = {tariff}")

    def rows(self, first, last=None):
        return price_rows(self.days[first].start, self.days[last or first].end)

    def start(self):
        self.stack.close()
        charter, enter = self.community.charter, self.stack.enter_context
        self.settings = settings = load_node(self.folder, self.community, live=True)
        self.log = enter(open_log(self.folder / "log.jsonl", settings.name, "info", time.time))
        ledger = enter(Ledger(self.folder / "ledger.db", Signer(charter, settings.keys.signing_seed)))
        self.journal = journal = Journal(ledger, self.community.directory(), settings.name, lambda _: {})
        calendar = Calendar(settings.name, charter, Period(APRIL, 30), journal.progress)
        self.watch = PriceWatch(settings.sourced_tariffs(), journal, calendar, self.clock, self.log, list)
        self.watch.recall()
        runner = enter(asyncio.Runner())
        self.task, self.run = runner.get_loop().create_task(self.watch.run()), runner.run

    def wait(self, condition):
        until = time.monotonic() + 20
        while not condition():
            assert time.monotonic() < until and not self.task.done(), self.task
            self.run(asyncio.sleep(0.01))

    def has(self, number):
        day, site = self.days[number], self.settings.site
        hours = range(day.start, day.end, 3600)
        truth = [250 * sum(map(per_mwh, range(at, at + 3600, 900))) for at in hours]
        own = site.import_tariff, site.export_tariff
        return all(tariff.known.covers(day) and tariff.prices(day).tolist() == truth for tariff in own)

    def logged(self, event):
        lines = map(json.loads, (self.folder / "log.jsonl").read_text().splitlines())
        return [line.get("reason") or line["day"] for line in lines if line["event"] == event]


@pytest.fixture
def home(tmp_path):
    home = Home(street_folder(tmp_path / "street", ("home-01", "home-02"), days=3))
    with home.stack:
        yield home


def test_a_file_of_one_day_after_another_adds_up_and_survives_a_restart_while_it_is_broken(home):
    home.use(FILE)
    home.file.write_text(home.rows(0))
    home.start()
    home.file.write_text(home.rows(1))
    home.wait(lambda: home.has(1))
    home.file.write_text("timesta")
    home.start()
    assert home.has(0) and home.has(1)
    home.wait(home.watch.troubles)


def test_a_file_that_has_never_served_is_refused_at_the_start(home):
    home.use(FILE)
    with pytest.raises(InputError, match=r"p\.csv: there is no such file"):
        home.start()


@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        (lambda file: file.write_text(file.read_text()[:-2]), "seems half written"),
        (lambda file: file.write_text("<html>502</html>\n"), "has no rows with a date"),
        (lambda file: file.write_text(file.read_text() + "2017-04-04T07:00:00+00:00,abc\n"), "line 98"),
        (lambda file: file.unlink(), "no such file"),
    ],
    ids=range(4),
)
def test_a_damaged_file_leaves_the_last_good_prices_and_warns_once(home, damage, fault):
    home.use(FILE)
    home.file.write_text(home.rows(0))
    home.start()
    home.wait(lambda: list(home.folder.glob("prices-*.json")))
    damage(home.file)
    home.wait(home.watch.troubles)
    home.run(asyncio.sleep(0.1))
    assert home.has(0) and home.watch.troubles() == home.logged("prices_unreadable")
    assert fault in home.watch.troubles()[0]
    home.file.write_text(home.rows(0, 1))
    home.wait(lambda: home.has(1) and not home.watch.troubles())


def test_a_day_that_a_file_skips_is_late_and_costs_no_other(home):
    home.use(FILE)
    home.file.write_text(home.rows(0) + home.rows(2).partition("\n")[2])
    home.start()
    home.set_clock(day=0, hour=20.9)
    assert home.has(0) and home.has(2) and not home.watch.troubles()
    home.set_clock(day=0, hour=21)
    home.wait(lambda: home.logged("prices_missing"))
    assert home.watch.troubles() == ["no prices for 2017-04-04"]
    home.file.write_text(home.rows(0, 2))
    home.wait(lambda: home.logged("prices_arrived") == home.logged("prices_missing") == ["2017-04-04"])


def test_a_feed_is_asked_once_for_both_tariffs_and_only_when_prices_are_due(home, feed):
    home.use(f'{{ url = "{feed.url}{ENERGY_CHARTS}" }}')
    home.start()
    home.wait(lambda: home.has(0))
    home.set_clock(day=0, hour=11.9)
    home.run(asyncio.sleep(0.2))
    assert len(feed.requests) == 1
    home.set_clock(day=0, hour=12)
    home.wait(lambda: home.has(1))
    home.start()
    assert home.has(0) and home.has(1) and len(feed.requests) == 2


@pytest.mark.parametrize(
    ("zone", "guessed"),
    [("Atlantic/Azores", (22, 23)), ("Europe/Lisbon", (23,)), ("Europe/Berlin", ()), ("Europe/Helsinki", ())],
)
@pytest.mark.parametrize("path", [ENERGY_CHARTS, AWATTAR])
def test_tomorrow_can_be_planned_on_either_side_of_the_exchanges_time_zone(
    tmp_path, feed, zone, guessed, path
):
    street = street_folder(tmp_path / "street", ("home-01", "home-02"), days=3)
    edit(street / "community.toml", load_community(street).charter.timezone, zone)
    home = Home(street)

    def is_published(at):
        """The exchange gives its next day at 13:00."""
        now, then = (datetime.fromtimestamp(each, ZoneInfo("CET")) for each in (home.clock.now(), at))
        return (then.date() - now.date()).days <= (now.hour >= 13)

    feed.is_published = is_published
    home.use(f'{{ url = "{feed.url}{path}" }}')
    with home.stack:
        home.set_clock(day=0, hour=21)
        home.start()
        meter = SiteMeter(home.settings.site)
        home.wait(lambda: home.has(0))
        assert meter.guessed(home.days[1]) == guessed and len(meter.prices(home.days[1])[0]) == 24
        assert meter.may_bill_guess(home.days[1]) == (not guessed)
        home.set_clock(day=1, hour=11)
        home.run(asyncio.sleep(0.15))
        assert not home.watch.troubles() and len(feed.requests) == 1
        home.set_clock(day=1, hour=15)
        home.wait(lambda: home.has(1))


@pytest.mark.parametrize("source", ["feed", "file"])
def test_a_day_that_was_filled_is_still_wanted_and_no_guess_is_kept_as_a_price(home, feed, source):
    where = f'url = "{feed.url}{ENERGY_CHARTS}"' if source == "feed" else 'file = "p.csv"'
    home.use(f'{{ {where}, gaps = "previous" }}')
    feed.is_published = lambda at: not home.days[1].start <= at < home.days[1].end
    home.file.write_text(home.rows(0) + home.rows(2, 5).partition("\n")[2])
    home.set_clock(day=4, hour=1)
    home.start()
    home.wait(lambda: home.has(4))
    meter = SiteMeter(home.settings.site)
    assert meter.prices(home.days[1])[0].tolist() == [1000 * per_mwh(home.days[1].start - 900)] * 24
    assert len(meter.guessed(home.days[1])) == 24 and not home.watch.troubles()
    outlook = outlook_of(meter, horizon_of(home.days[0], 2), home.days[0].start, None, None, 0)
    assert outlook.import_price[24:48].tolist() == outlook.import_price[:24].tolist()
    feed.is_published = lambda at: True
    home.file.write_text(home.rows(1))
    home.wait(lambda: home.has(1))


def test_a_day_that_was_billed_on_a_guess_is_still_wanted_once_the_member_guesses_no_more(home, feed):
    home.use(f'{{ url = "{feed.url}{ENERGY_CHARTS}" }}')
    home.set_clock(day=4, hour=1)
    home.start()
    for day, guessed_slots in ((1, 24), (2, 0), (3, 0)):
        home.journal.add(APRIL + timedelta(day), CLOSING, Closing("0", "0", guessed_slots=guessed_slots))
    home.journal.commit()
    home.start()
    home.wait(lambda: home.has(1))


def test_a_feed_that_fails_hangs_and_asks_for_a_pause_is_tried_again(home, feed, monkeypatch):
    monkeypatch.setattr(following, "_GIVE_UP_S", 1)
    times = []

    def too_many(handler):
        times.append(time.monotonic())
        handler.send(429, Retry_After="9000")

    def hang(handler):
        times.append(time.monotonic())
        handler.server.closed.wait()

    feed.mishaps = [too_many, hang]
    home.use(f'{{ url = "{feed.url}{AWATTAR}" }}')
    home.start()
    home.wait(lambda: len(times) == 2)
    assert times[1] - times[0] >= home.clock.wall_s(9000)
    assert home.watch.troubles() == ["no prices for 2017-04-03", *home.logged("prices_unreadable")]
    home.wait(lambda: home.has(0))
    assert "timed out" in home.logged("prices_unreadable")[1] and not home.watch.troubles()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda home, cache: cache.write_text(cache.read_text()[:-9]),
        lambda home, cache: edit(cache, '"format":1', '"format":2'),
        lambda home, cache: edit(home.folder / "node.toml", "DE-LU", "AT"),
    ],
    ids=["damaged", "newer", "another zone's"],
)
def test_a_cache_that_does_not_fit_is_not_used(home, feed, spoil):
    home.use(f'{{ url = "{feed.url}{ENERGY_CHARTS}" }}')
    home.start()
    home.wait(lambda: home.has(0))
    spoil(home, next(home.folder.glob("prices-*.json")))
    home.start()
    assert home.watch.troubles() == ["no prices for 2017-04-03"]


def test_only_a_file_that_reaches_a_week_ahead_bounds_the_prices_to_come(home):
    home.use(FILE)
    for last, extremes in ((1, (-1_000_000, 5_000_000)), (7, (-30_000, 180_000))):
        home.file.write_text(home.rows(0, last))
        assert load_node(home.folder, home.community, live=True).site.import_tariff.extremes() == extremes


def test_the_home_is_told_that_there_is_no_price(home, feed):
    home.use(f'{{ url = "{feed.url}{AWATTAR}" }}')
    home.start()
    told, throttled = {}, ThrottledLog(home.log, time.time)
    link = SimpleNamespace(
        publish=told.__setitem__, publish_sensor=lambda key, value, *_, **__: told.update({key: value})
    )
    gateway = Gateway(home.settings, home.community.charter, home.folder, home.clock, throttled, home.stack)
    gateway._advise(link, home.days[0], home.days[0].start + 3 * 3600, home.journal)
    assert (told["price"], told["plan"]["prices"], told["balance"]) == (None, [None] * 24, 0)
