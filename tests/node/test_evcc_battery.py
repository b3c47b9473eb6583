"""A planned battery behind a model of evcc, from node.toml through the control loop to the bill alone."""

import numpy as np
import pytest

from tests.evcc_model import EvccModel
from tests.node.test_control import Home
from tests.support import APRIL, edit, street_folder
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_node
from wattmesh_orchestrator.accounts.battery import Marks
from wattmesh_protocol.errors import InputError

EVCC = """
[mqtt]
host = "broker.invalid"
grid = { topic = "grid", unit = "W" }
battery = { topic = "flow", unit = "W" }
[mqtt.devices.battery]
evcc = "evcc/site"
control = true
"""
TOP = 9500
"""Marks count what can be drawn out of its 10 kWh."""


@pytest.fixture
def street(tmp_path):
    street = street_folder(tmp_path / "street", ("home-01", "home-02"), live=True, battery_wh=10_000)
    with (settings := street / "nodes/home-01/node.toml").open("a") as file:
        file.write(EVCC)
    edit(settings, "[battery]", '[battery]\ncontrol = "planned"')
    return street


def run(home, evcc, seconds, home_w):
    """Returns the grid's power in each second."""
    grid_w = []
    home.node.control.gateway.devices._send = lambda messages: [
        evcc.set_mode(home.now, m[1]) for m in messages
    ]
    for _ in range(seconds):
        home.now += 1
        need_w = home_w(home.now - home.day.start)
        if evcc.run_second(home.now, need_w):
            home.tell(**{"evcc/updated": home.now, "evcc/site/battery/soc": evcc.percent})
        grid_w.append(need_w - evcc.flow_w)
        if home.now % 5 == 0:
            home.tell(grid=grid_w[-1], flow=evcc.flow_w)
            home.node.control.play_round(home.now)
    return np.array(grid_w)


def with_marks(monkeypatch, marks):
    rows = np.tile([mark for mark in marks if mark is not None], (24, 1))
    monkeypatch.setattr(DayRecord, "steering", rows)


def noisy(watts):
    return lambda second: watts * (1 + 0.5 * np.sin(second / 40))


@pytest.mark.parametrize("phase_s", [1, 17])
@pytest.mark.parametrize(
    ("start_wh", "marks", "end_wh"),
    [
        (5000, Marks(0, TOP, TOP, TOP), 5000),
        (5000, Marks(4750, 4750, TOP, TOP), 5000),
        (5000, Marks(0, 3800, TOP, TOP), 4000),
        (2000, Marks(3800, 3800, TOP, TOP), 4000),
        (0, Marks(950, TOP, TOP, TOP), 1000),
    ],
    ids=["hold", "hold at the mark", "serve and hold", "partial charge", "small charge"],
)
async def test_it_ends_an_hour_at_its_mark_in_a_few_whole_stretches(
    street, monkeypatch, start_wh, marks, end_wh, phase_s
):
    with_marks(monkeypatch, marks)
    with Home().begin(street, monkeypatch) as home:
        evcc = EvccModel(start_wh, phase_s=phase_s)
        run(home, evcc, 3595, noisy(3000))
        assert not home.node.control.troubles()
    # Its gauge shows whole percent, and a cycle at full power is 40 Wh.
    assert evcc.held_wh == pytest.approx(end_wh, abs=130)
    assert len(evcc.modes) <= 3 and evcc.mode == "hold"


@pytest.mark.parametrize("stores_on_hold", [True, False])
async def test_spare_power_is_stored_during_a_hold_and_not_bought(street, monkeypatch, stores_on_hold):
    with_marks(monkeypatch, Marks(3000, TOP, TOP, TOP))
    with Home().begin(street, monkeypatch) as home:
        evcc = EvccModel(2000, stores_on_hold=stores_on_hold)
        grid_w = run(home, evcc, 3595, lambda second: -3000 if second < 1800 else 1000)
    assert evcc.held_wh == pytest.approx(2000 + 1500 * 0.95, abs=130) and grid_w.max() == 1000


@pytest.mark.parametrize(("home_w", "end_wh"), [(1000, 5000 + 2000 * 0.95), (4000, 5000 - 1000 / 0.95)])
async def test_a_slots_draw_stays_under_the_peak(street, monkeypatch, home_w, end_wh):
    with_marks(monkeypatch, Marks(TOP, TOP, TOP, TOP, 3000, TOP))
    with Home().begin(street, monkeypatch) as home:
        evcc = EvccModel(5000)
        grid_w = run(home, evcc, 3599, lambda _: home_w)
    assert 2850 < grid_w.mean() <= 3000 and evcc.held_wh == pytest.approx(end_wh, abs=150)


async def test_it_does_not_charge_past_the_connection_and_nor_does_its_model(street, monkeypatch):
    edit(street / "community.toml", "battery = true\nflexible = false", "battery = true\nflexible = true")
    with (street / "nodes/home-01/node.toml").open("a") as settings:
        settings.write("[household]\nconnection_kw = 6\n")
    with_marks(monkeypatch, Marks(TOP, TOP, TOP, TOP))
    with Home().begin(street, monkeypatch) as home:
        evcc = EvccModel(0)
        assert run(home, evcc, 3600, lambda _: 2000).max() == 2000
        home.now = home.day.end + 600
        home.node.books.meter(APRIL)
        meter = home.node.journal.day(APRIL).meter
    assert meter.net_by_own_plan_wh()[0] == meter.net_wh[0] > 1900


async def test_a_mode_that_never_reaches_the_inverter_is_named(street, monkeypatch):
    with_marks(monkeypatch, Marks(0, TOP, TOP, TOP))
    with Home().begin(street, monkeypatch) as home:
        run(home, EvccModel(5000, has_control=False), 300, noisy(1000))
        assert home.node.control.troubles() == ["the battery does not follow its set-point"]


@pytest.mark.soak
async def test_a_days_plan_sells_nothing_and_the_bill_alone_is_what_the_battery_really_did(
    street, monkeypatch
):
    """Nights are cheap, and the evening pays so well for export that a battery with watts would sell."""
    settings = street / "nodes/home-01/node.toml"
    edit(
        settings,
        "import = 0.30",
        'import = { price = 0.6, bands = [{ from = "01:00", to = "05:00", price = 0.1 }] }',
    )
    edit(
        settings,
        "export = 0.08",
        'export = { price = 0.05, bands = [{ from = "18:00", to = "19:00", price = 0.5 }] }',
    )
    with Home().begin(street, monkeypatch) as home:
        evcc = EvccModel(0)
        grid_w = run(home, evcc, 86_400, lambda second: -1500 if 11 <= second / 3600 < 14 else 700)
        home.node.books.meter(APRIL)
        meter = home.node.journal.day(APRIL).meter
    assert "charge" in dict(map(reversed, evcc.modes)) and len(evcc.modes) < 20
    real_wh = grid_w.reshape(24, -1).mean(axis=1)
    assert meter.net_by_own_plan_wh() == pytest.approx(real_wh, abs=150)
    assert meter.bill_by_own_plan() == pytest.approx(meter.bill_alone(), abs=0.05 * 10**9)


async def test_it_is_not_lent_and_cannot_be_a_common_store(street, monkeypatch):
    edit(settings := street / "nodes/home-01/node.toml", 'control = "planned"', 'control = "rule"')
    with Home().begin(street, monkeypatch) as home:
        assert not home.node.books.home.lends_battery(APRIL)
    edit(settings, 'control = "rule"', "shared = true")
    with pytest.raises(InputError, match="evcc takes no watts"):
        load_node(settings.parent, load_community(street), live=True)
