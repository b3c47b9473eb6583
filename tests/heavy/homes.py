"""Runs `wattmesh rehearse`, and reads what its emulated homes have recorded."""

import re
from collections import Counter
from decimal import Decimal
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

from tests.support import APRIL, FOUR, rows_of, started
from wattmesh_deploy.rehearsal.home import Home
from wattmesh_deploy.rehearsal.street import home_of
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_node
from wattmesh_protocol.slots import Period

SPEED = 3600
FIVE = (*FOUR, "home-05")
OWNERS = FIVE[::2]
LONGEST_S = 900
"""Only a guard against a hang: a rehearsal takes longer on a busy machine."""


class Minute(NamedTuple):
    slot: str
    minute: int
    grid_wh: int
    battery_wh: int
    charge_wh: int
    steered_s: int
    import_wh: int
    export_wh: int

    @property
    def beyond_home_wh(self):
        """What the battery gave to the street, or below zero took from it."""
        need_wh = self.grid_wh + self.battery_wh
        return self.battery_wh - min(max(self.battery_wh, min(need_wh, 0)), max(need_wh, 0))


def rehearsal(street, run, days, *flags):
    return started(
        "rehearse", street, "--start", APRIL, "--days", days, "--speed", SPEED, "--out", run, *flags
    )


def percent_gained(out):
    return float(re.search(r"gained (.*)% of what `simulate` says", out)[1])


def record_of(run, name):
    """As far as it has been written."""
    path = run / "nodes" / name / "home.csv"
    rows = (line.split(",") for line in (path.read_text() if path.exists() else "").split("\n")[1:-1])
    return [Minute(slot, *map(int, numbers)) for slot, *numbers in rows]


@cache
def played_alone(street, name, days):
    """The record of the same home with no set-points."""
    community = load_community(street)
    node = load_node(street / "nodes" / name, community)
    home = Home(
        spec := home_of(SimpleNamespace(charter=community.charter, period=Period(APRIL, days)), node, SPEED)
    )
    home.run_until(spec.end)
    return [Minute(*divmod((start - spec.start) // 60, 60), *numbers) for start, *numbers in home.record]


def two_way_wh(record):
    return (Counter(by_slot(record, "import_wh")) & Counter(by_slot(record, "export_wh"))).total()


def by_slot(record, field):
    energy_wh = Counter()
    for minute in record:
        energy_wh[minute.slot] += getattr(minute, field)
    return dict(energy_wh)


def check_flows_match_meters(run, name):
    """In each slot, what it received adds up to its import register, and what it gave to its export."""
    booked = {"import_wh": Counter(), "export_wh": Counter(), "battery_wh": Counter()}
    for row in rows_of(run / "flows.csv"):
        if row["node"] == name:
            wh = Decimal(row["energy_kwh"]) * 1000
            field = "battery_wh" if row["market"] == "battery" else "import_wh" if wh > 0 else "export_wh"
            booked[field][row["slot_start"]] += -wh if field == "export_wh" else wh
    for field, energy_wh in booked.items():
        assert energy_wh == Counter(by_slot(record_of(run, name), field)), (name, field)


def bill_of(run, name):
    return sum(Decimal(row["amount"]) for row in rows_of(run / "flows.csv") if row["node"] == name)


def utility_bill(record):
    return sum(each.import_wh * Decimal("0.30") - each.export_wh * Decimal("0.08") for each in record) / 1000


def check_pays_no_more_than_utility(run, name):
    assert bill_of(run, name) <= utility_bill(record_of(run, name)), name


def check_against_home_alone(run, name, days):
    """A battery's owner pays no more than its home does with no set-points, and is told that bill."""
    steered, alone = record_of(run, name), played_alone(run.parent / "street", name, days)
    emptier_wh = max(0, alone[-1].charge_wh - steered[-1].charge_wh)
    assert bill_of(run, name) + emptier_wh * Decimal("0.30") / 1000 <= utility_bill(alone), name
    (told,) = (Decimal(row["bill_alone"]) for row in rows_of(run / "bills.csv") if row["node"] == name)
    # The model has no lag, and so may miss the little that such a home has going both ways.
    lag_cost, slack = two_way_wh(alone) * Decimal("0.22") / 1000, Decimal("0.02")
    assert -slack <= utility_bill(alone) - told <= lag_cost + slack < Decimal("0.05") * days, (name, told)
