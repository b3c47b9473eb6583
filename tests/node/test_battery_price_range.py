"""A running node prices its battery anew when its price file gains a higher or a lower price."""

import asyncio

import pytest

from tests.node.test_price_watch import FILE, Home
from tests.support import APRIL, street_folder
from wattmesh_node.live.feeds import settings_watch
from wattmesh_node.settings.assignment import Assignment
from wattmesh_node.settings.node import load_node
from wattmesh_protocol.slots import Period, instant_text


@pytest.mark.parametrize(
    ("added", "lowest_and_highest"),
    [(0.9, (100_000, 900_000)), (-0.2, (-200_000, 300_000)), (0.2, None)],
)
def test_only_a_price_beyond_the_known_range_reprices_the_battery(
    tmp_path, monkeypatch, added, lowest_and_highest
):
    monkeypatch.setattr(settings_watch, "_LOOK_S", 0.01)
    home = Home(street_folder(tmp_path / "street", ("home-01", "home-02"), days=3, battery_wh=5000))
    home.use(FILE)

    def write(prices):
        rows = (f"{instant_text(home.days[0].start + n * 3600)},{price}\n" for n, price in enumerate(prices))
        home.file.write_text("timestamp,price\n" + "".join(rows))

    def assignment(settings):
        return Assignment(settings, home.community.charter, Period(APRIL, 30))

    def reload():
        return assignment(load_node(home.folder, home.community, live=True))

    write(twenty_days := [0.1, 0.3] * 12 * 20)
    with home.stack:
        home.start()
        watch = settings_watch.SettingsWatch(home.folder, assignment(home.settings), reload, home.log)
        changed = home.task.get_loop().create_task(watch.until_changed(home.journal, list))
        home.run(asyncio.sleep(0.05))
        write(twenty_days + [added] * 24)
        home.wait(lambda: home.settings.site.import_tariff.known.covers(home.days[20]))
        home.run(asyncio.wait([changed], timeout=20 if lowest_and_highest else 0.1))
        assert changed.done() == bool(lowest_and_highest)
    battery = watch.assignment.settings.site.battery
    assert (battery.buy_price, battery.keep_price) == (lowest_and_highest or (100_000, 300_000))
