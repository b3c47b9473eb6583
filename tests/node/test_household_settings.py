import re

import pytest

from tests.support import ROOT
from wattmesh_node.settings.household import read_household
from wattmesh_node.settings.section import Section
from wattmesh_orchestrator.scheduling.household import (
    FixedTask,
    Household,
    Panels,
    Task,
    Trip,
    Vehicle,
    Window,
)
from wattmesh_protocol.errors import InputError

EXAMPLE = re.search(r"(?s)```toml\n(\[household\].*?)```", (ROOT / "docs/households.md").read_text())[1]


def read(folder, text):
    (folder / "node.toml").write_text(text)
    return read_household(Section.read(folder / "node.toml", ["household"]))


def test_the_manuals_example_is_read(tmp_path):
    trip = Trip(Window(510, 1050, frozenset(range(5))), 5800)
    assert read(tmp_path, EXAMPLE) == Household(
        (FixedTask("pond pump", 60, Window(480, 1200)),),
        (
            Task("washer", 1400, 90, Window(540, 1320, frozenset({2, 5})), interruptible=False),
            Task("water heater", 2000, 180, Window(1320, 960)),
        ),
        (Vehicle("car", 40_000, 8000, 20_000, 6400, 5500, 950, 900, 20_000, (trip,)),),
        Panels(30, 0.157, 900, Window(360, 1200)),
        11_000,
    )
    assert read(tmp_path, "") is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("hours = 1.5", "hour = 1.5", 'household.tasks[1].hour is not a setting. Did you mean "hours"?'),
        ("hours = 3", "hours = 0", "household.tasks[2].hours is 0. It must lie from 0.01 to 24."),
        ('"car"', '"washer"', 'household.vehicles[1].name is "washer". Give each'),
        ("charge_kw = 6.4", "charge_kw = 6.4\nfloor_kwh = 41", "floor_kwh is 41. It must lie from 0 to 40."),
        ('from = "08:30", ', "", "household.vehicles[1].trips[1].from is missing."),
        ('"06:00"', '"dawn"', 'household.pv.sunrise is "dawn".'),
        ("fixed = [", "fixed = [" + "{}," * 32, "household.fixed has 33 entries."),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"node.toml: .*{re.escape(message)}"):
        read(tmp_path, EXAMPLE.replace(old, new))
