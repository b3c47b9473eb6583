"""`forecast.weather` in replays and on a live node, with files and a local imitation of Open-Meteo."""

import asyncio
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from tests.formats.test_weather import epw
from tests.made_up_weather import OPEN_METEO, heated_home, send_weather, weather_at, weather_rows
from tests.node.test_price_watch import SetClock
from tests.support import (
    APRIL,
    TERMS,
    edit,
    give_free_ports,
    has_logged,
    log_of,
    rehearse,
    rows_of,
    started,
    wait_until,
)
from wattmesh_deploy.community.founding import found
from wattmesh_deploy.remote.staging import MEMBER_FOLDER, stage
from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.live.feeds.weather_watch import WeatherWatch
from wattmesh_node.runtime.logs import open_log
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_node
from wattmesh_orchestrator.accounts.weather import RADIATION
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, HOUR_S, trading_day

DAY = trading_day(APRIL, TERMS.timezone, 60)
SPAN = DAY.start - 30 * DAY_S, DAY.start + 4 * DAY_S
PERIOD = "--start", APRIL, "--days", 2


def street_with(folder, weather):
    home = heated_home(*SPAN)
    found(folder, {"ash": home, "birch": replace(home, generation_wh=home.generation_wh * 0)}, TERMS)
    for settings in folder.glob("nodes/*/node.toml") if weather else ():
        edit(settings, 'forecast = "past"', f'forecast = {{ weather = "{weather}" }}')
        settings.with_name("w.csv").write_text(weather_rows(*SPAN))
    return folder


def test_a_file_improves_the_forecast_and_later_readings_do_not_touch_it(tmp_path):
    def expected(street):
        site = load_node(street / "nodes/ash", load_community(street)).site
        before = SiteMeter(site).expected(DAY, DAY.start).net_wh
        site.readings.between(DAY.start, SPAN[1]).load_wh[:] = 0
        site = replace(load_node(street / "nodes/ash", load_community(street)).site, readings=site.readings)
        assert np.array_equal(SiteMeter(site).expected(DAY, DAY.start).net_wh, before)
        return before

    actual = heated_home(*SPAN).between(DAY.start, DAY.end).net_wh
    ours, usual = (expected(street_with(tmp_path / str(w), w)) - actual for w in ("w.csv", None))
    assert np.abs(ours).mean() < np.abs(usual).mean() / 3


def test_simulate_and_emulate_fetch_once_and_trade_alike_on_the_weather(cli, tmp_path, feed):
    street, plain = (
        street_with(tmp_path / "street", feed.url + OPEN_METEO + "&past_days=3"),
        street_with(tmp_path / "plain", None),
    )
    feed.mishaps = [send_weather] * 2
    for command, folder, out in (
        ("simulate", street, "a"),
        ("emulate", street, "b"),
        ("simulate", plain, "c"),
    ):
        assert cli(command, folder, *PERIOD, "--out", tmp_path / out).code == 0
    simulated, emulated, without = (rows_of(tmp_path / out / "flows.csv") for out in "abc")
    assert simulated == emulated != without and len(feed.requests) == 2


def test_a_replay_refuses_a_source_that_gives_nothing(cli, tmp_path, feed):
    feed.mishaps = [lambda handler: handler.send(503)]
    refused = cli(
        "simulate", street_with(tmp_path / "a", feed.url + OPEN_METEO), *PERIOD, "--out", tmp_path / "o"
    )
    assert refused.code == 2 and "answers 503" in " ".join(refused.err.split())
    street = street_with(tmp_path / "b", "w.csv")
    (street / "nodes/ash/w.csv").write_text(weather_rows(SPAN[0], DAY.start))
    refused = cli("simulate", street, *PERIOD, "--out", tmp_path / "o")
    assert refused.code == 2 and "has no weather from 2017-04-03" in " ".join(refused.err.split())


@pytest.mark.parametrize(
    ("weather", "fault"),
    [
        ("gone.csv", "there is no such file"),
        ("http://127.0.0.1/v1/forecast?latitude=1", "must be a file, or an address such as"),
        ("ftp://127.0.0.1/?latitude=1&longitude=1", "must be a file, or an address such as"),
        ('w.csv", file = "meter.csv', "is given beside a file or a function"),
    ],
)
@pytest.mark.parametrize("live", [False, True])
def test_bad_settings_are_refused(tmp_path, weather, fault, live):
    street = street_with(tmp_path / "street", weather)
    with pytest.raises(InputError, match=fault):
        load_node(street / "nodes/ash", load_community(street), live=live)


def test_a_typical_year_serves_a_replay_but_no_live_node(tmp_path):
    street = street_with(tmp_path / "street", "year.epw")
    (street / "nodes/ash/year.epw").write_text("\n".join(epw()))
    weather = load_node(street / "nodes/ash", load_community(street)).site.forecaster.weather
    # Its noon, at UTC+10, is 19:00 on the street.
    assert weather.means(DAY.start, DAY.end, HOUR_S)[:, RADIATION].tolist() == [0] * 19 + [500] + [0] * 4
    with pytest.raises(InputError, match="is a typical year"):
        load_node(street / "nodes/ash", load_community(street), live=True)


def test_the_file_goes_to_its_host(tmp_path):
    stage(load_community(street_with(tmp_path / "street", "w.csv")), "ash", {"ash": ""}, tmp_path / "host")
    assert (tmp_path / "host/settings" / MEMBER_FOLDER / "w.csv").read_text() == weather_rows(*SPAN)


@contextmanager
def watching(street):
    """Gives a test of whether ash knows the sun of some time, and a way to let its watch run until then."""
    community, folder = load_community(street), street / "nodes/ash"
    forecaster, clock = load_node(folder, community, live=True).site.forecaster, SetClock(community.live)
    clock.instant = DAY.start - 2 * HOUR_S
    with open_log(folder / "log.jsonl", "ash", "info", time.time) as log, asyncio.Runner() as runner:
        watch = WeatherWatch(forecaster, community.charter, clock, log)
        watch.recall()
        task = runner.get_loop().create_task(watch.run())

        def knows(start, end):
            truth = weather_at(range(start, end, HOUR_S))[RADIATION]
            return np.allclose(forecaster.weather.means(start, end, HOUR_S)[:, RADIATION], truth)

        def wait(condition):
            wait_until(lambda: runner.run(asyncio.sleep(0.01)) or task.done() or condition(), 20)
            assert not task.done(), task

        yield knows, wait


def test_a_live_feed_is_asked_again_after_a_fault_and_remembered_over_a_restart(tmp_path, feed):
    street = street_with(tmp_path / "street", feed.url + OPEN_METEO)
    rehearse(street, day_s=5, days=30, begins_in_s=60)
    needed, down = (DAY.start - 29 * DAY_S, DAY.end + 7 * DAY_S), [lambda handler: handler.send(503)] * 500
    feed.mishaps = [*down[:3], lambda handler: handler.send(200, "<html>"), send_weather, *down]
    with watching(street) as (knows, wait):
        wait(lambda: knows(*needed))
    faults = [line["reason"] for line in log_of(street, "ash", "weather_unreadable")]
    assert len(faults) == 2 and "answers 503" in faults[0] and "is not Open-Meteo's" in faults[1]
    assert [line["day"] for line in log_of(street, "ash", "weather_missing")] == [str(APRIL)]
    with watching(street) as (knows, wait):
        assert knows(*needed)


def test_a_live_file_may_hold_only_the_days_ahead_and_may_break(tmp_path):
    street = street_with(tmp_path / "street", "w.csv")
    rehearse(street, day_s=5, days=30, begins_in_s=60)
    file, needed = street / "nodes/ash/w.csv", (DAY.start - 29 * DAY_S, SPAN[1] + DAY_S)
    with watching(street) as (knows, wait):
        file.write_text(weather_rows(SPAN[1], needed[1]))
        wait(lambda: knows(*needed))
    file.write_text("timesta")
    with watching(street) as (knows, wait):
        wait(lambda: has_logged(street, "ash", "weather_unreadable"))
        assert knows(*needed) and not has_logged(street, "ash", "weather_missing")


def test_a_daemon_follows_its_feed(tmp_path, feed):
    street = street_with(tmp_path / "street", feed.url + OPEN_METEO)
    give_free_ports(street)
    rehearse(street, day_s=60, days=1, begins_in_s=30)
    feed.mishaps = [lambda handler: handler.send(429), *[send_weather] * 200]
    with started("node", street / "nodes/ash") as daemon:
        wait_until(lambda: [*street.glob("nodes/ash/weather-*.csv")] or daemon.poll() is not None)
        assert daemon.poll() is None, daemon.communicate()
    assert "answers 429" in log_of(street, "ash", "weather_unreadable")[0]["reason"]
