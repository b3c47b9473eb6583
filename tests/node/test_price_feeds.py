"""A feed's answers, good and bad, over a real socket."""

from datetime import date, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.price_server import AWATTAR, ENERGY_CHARTS, hour_per_mwh, per_mwh
from tests.support import charter_of, member
from wattmesh_node.runtime import downloads
from wattmesh_node.settings.section import Section
from wattmesh_node.settings.tariff import read_tariff
from wattmesh_orchestrator.accounts.tariffs import UNKNOWN
from wattmesh_protocol.errors import InputError

CHARTER = charter_of([member("ash")], timezone="Europe/Berlin", slot_minutes=15)
DAY = CHARTER.day(date(2025, 11, 3))


@pytest.fixture
def tariff(tmp_path):
    def tariff(url, settings="", currency="EUR"):
        (tmp_path / "node.toml").write_text(f'import = {{ url = "{url}"{settings} }}')
        top = Section.read(tmp_path / "node.toml", ["import"])
        return read_tariff(top, "import", ZoneInfo(CHARTER.timezone), currency)

    return tariff


def answer(code, body="", **headers):
    return lambda handler: handler.send(code, body, **headers)


def charts(starts, prices, unit="EUR / MWh"):
    return answer(200, {"unix_seconds": [DAY.start + at for at in starts], "price": prices, "unit": unit})


def endless(part, pause_s):
    def send(handler):
        handler.send(200)
        while not handler.server.closed.wait(pause_s):
            handler.wfile.write(part)

    return send


@pytest.mark.parametrize("day", [DAY.date, date(2025, 3, 30), date(2025, 10, 26)])
@pytest.mark.parametrize(
    ("path", "truth"),
    [
        (ENERGY_CHARTS, per_mwh),
        (f"{ENERGY_CHARTS}&start=2020-01-01", per_mwh),
        (AWATTAR, lambda at: hour_per_mwh(at - at % 3600)),
    ],
)
def test_a_feed_is_a_tariff(feed, tariff, path, truth, day):
    day, own = CHARTER.day(day), tariff(feed.url + path, ", factor = 1.2, margin = 0.15")
    own.known = own.source.fetch(day.start, day.end)
    assert own.prices(day).tolist() == [truth(at) * 1200 + 150_000 for at in range(day.start, day.end, 900)]


@pytest.mark.parametrize("path", [ENERGY_CHARTS, AWATTAR])
def test_a_missing_price_costs_only_its_own_day_unless_gaps_are_filled(feed, tariff, path):
    after, gap = CHARTER.day(DAY.date + timedelta(1)), DAY.start + 3600
    feed.is_published = lambda at: not gap <= at < gap + 3600
    known = tariff(feed.url + path).source.fetch(DAY.start, after.end)
    assert not known.covers(DAY) and known.covers(after)
    filled = tariff(feed.url + path, ', gaps = "previous"').source.fetch(DAY.start, after.end).values
    assert filled[4:8].tolist() == [known.values[3]] * 4 and (filled[8:] == known.values[8:]).all()


def test_hours_may_turn_into_quarters_and_no_price_reaches_over_a_gap(feed, tariff):
    feed.mishaps = [charts([-3600, 0, 3600, 4500, 7200, 8100], [9, 1, 2, 3, 4, None])]
    values = tariff(feed.url + ENERGY_CHARTS).source.fetch(DAY.start, DAY.start + 9000).values
    assert values.tolist() == [*[1000] * 4, 2000, 3000, UNKNOWN, UNKNOWN, 4000, UNKNOWN]


def test_a_redirect_is_followed(feed, tariff):
    feed.mishaps = [lambda handler: handler.send(301, Location=handler.path)]
    assert tariff(feed.url + AWATTAR).source.fetch(DAY.start, DAY.end).covers(DAY)


@pytest.mark.parametrize(
    ("mishap", "message"),
    [
        (answer(404, "no content available"), "answers 404 Not Found"),
        (answer(429, Retry_After="Mon, 03 Nov 2025 12:00:00 GMT"), "answers 429 Too Many"),
        (answer(302, Location="file:///prices.json"), "unknown url type"),
        (answer(200, "<html>Sign in to this network</html>"), "does not answer as .* malformed"),
        (answer(200, '{"unix_seconds": [17'), "truncated"),
        (answer(200, {"error": "busy"}), "neither data"),
        (charts([0, 900], [1]), "a price for each"),
        (charts([0], ["12,5"]), r"got `str` - at `\$.price"),
        (charts([0], [1], "ct/kWh"), 'unit is "ct/kWh"'),
        (charts([900, 0], [1, 2]), "in order"),
        (charts([0], [1e300]), "a price of 1e"),
        (lambda handler: None, "closed connection"),
        (lambda handler: handler.server.closed.wait(), "timed out"),
        (endless(b" ", 0.01), "timed out"),
        (endless(b" " * 2**20, 0), "over the limit of 1 MB"),
    ],
    ids=range(15),
)
def test_a_bad_answer_is_named(feed, tariff, monkeypatch, mishap, message):
    monkeypatch.setattr(downloads, "TIMEOUT_S", 0.2 if message == "timed out" else 30)
    monkeypatch.setattr(downloads, "MAX_BYTES", 2**20)
    feed.mishaps = [mishap]
    with pytest.raises(InputError, match=f"{feed.url}.*{message}"):
        tariff(feed.url + ENERGY_CHARTS).source.fetch(DAY.start, DAY.end)


@pytest.mark.parametrize(
    ("url", "settings", "currency", "message"),
    [
        ("127.0.0.1/price", "", "EUR", "import.url must be a web address"),
        ("file:///prices.json", "", "EUR", "must be a web address"),
        ("http://127.0.0.1/price?bzn=DE LU", "", "EUR", "must be a web address"),
        (
            "http://127.0.0.1/?key=k",
            "",
            "DKK",
            "url needs factor = RATE .*0.1: its prices are in EUR, not DKK",
        ),
        ("http://127.0.0.1/price", ', area = "AT"', "EUR", "import.area is not a setting"),
        ("http://127.0.0.1/price", ', file = "p.csv"', "EUR", "import.url is not a setting"),
    ],
)
def test_a_bad_feed_setting_is_named(tariff, url, settings, currency, message):
    with pytest.raises(InputError, match=message):
        tariff(url, settings, currency)
