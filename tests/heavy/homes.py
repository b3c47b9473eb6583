"""Runs `wattmesh rehearse`, and reads what its emulated homes have recorded."""

import re
from collections import Counter
from decimal import Decimal
from typing import NamedTuple

from tests.support import APRIL, FOUR, rows_of, started

SPEED = 3600
FIVE = (*FOUR, "home-05")
LONGEST_S = 900
"""Only a guard against a hang: a rehearsal takes longer on a busy machine."""


class Minute(NamedTuple):
    slot: str
    minute: int
    grid_wh: int
    battery_wh: int
    charge_wh: int
    steered_s: int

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


def by_slot(record, field):
    energy_wh = Counter()
    for minute in record:
        energy_wh[minute.slot] += getattr(minute, field)
    return dict(energy_wh)


def check_flows_match_meters(run, name):
    booked = {"grid_wh": Counter(), "battery_wh": Counter()}
    for row in rows_of(run / "flows.csv"):
        if row["node"] == name:
            field = "battery_wh" if row["market"] == "battery" else "grid_wh"
            booked[field][row["slot_start"]] += Decimal(row["energy_kwh"]) * 1000
    for field, energy_wh in booked.items():
        assert energy_wh == Counter(by_slot(record_of(run, name), field)), (name, field)


def check_pays_no_more_than_utility(run, name):
    paid = sum(Decimal(row["amount"]) for row in rows_of(run / "flows.csv") if row["node"] == name)
    slots_wh = by_slot(record_of(run, name), "grid_wh").values()
    assert paid <= sum(wh * Decimal("0.30" if wh > 0 else "0.08") for wh in slots_wh) / 1000, name
