"""Files are built at random from layouts, names, clocks and clutter. Each comes back exactly, as advised."""

# A row of an export reads best on one line.
# ruff: noqa: E501

import re
from datetime import UTC, timedelta, timezone
from pathlib import Path
from tempfile import TemporaryDirectory

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.support import VIENNA, Home, cell, plus, rows
from tests.formats.test_advice import SEASONS, by_day, old_clock
from wattmesh_deploy.community.hints import hints_by_file
from wattmesh_formats.meters.members import understand_members
from wattmesh_formats.meters.meter_file import understand_meter
from wattmesh_protocol.errors import InputError

NAMES = (
    "Miller", "Costa", "Water Lane 3", "Price", "Battery Road 7", "M1", "M2", "M3", "Schmidt", "Gesamtschule", "Total Fitness",
    "Max Huber", "Haus\xa012", "Shared Kitchen", "Gas", "Self Storage", "Blindenheim", "Mean Street 5", "Quartier Nord",
    "Eigenheim 4", "Preisinger", "Speed", "Day Care", "Start Up Hub", "Code Club", "Average Joe", "Status Quo", "100% Bio",
)  # fmt: skip
WINTER = timezone(timedelta(hours=1))


def wall(times):
    return [at.replace(tzinfo=None) for at in times]


def whole_hour_on_the_old_clock(h):
    """The hour after the spring change is stamped from 02:00."""
    return [
        at.replace(tzinfo=None) - timedelta(hours=(at.month, at.day, at.hour) == (3, 31, 3))
        for at in h.starts
    ]


# The titles, the stamps, and what its owner knows that they mark.
CLOCKS = {
    "starts": lambda h: ([], wall(h.starts), "start"),
    "starts on the old clock": lambda h: ([], [h.starts[0], *old_clock(h)[:-1]], "start"),
    "an hour on the old clock": lambda h: ([], whole_hour_on_the_old_clock(h), "start"),
    "ends": lambda h: ([], wall(h.ends), "end"),
    "ends on the old clock": lambda h: ([], old_clock(h), "end"),
    "offsets": lambda h: ([], [at.isoformat() for at in h.starts], "start"),
    "a zone beside the time of export": lambda h: (["Export UTC date;2024-12-20T09:05:00Z", "Time zone;Europe/Vienna"], h.starts, "start"),
    "UTC": lambda h: (["Time zone;UTC"], [at.astimezone(UTC) for at in h.starts], "start"),
    "winter time": lambda h: (["Zeitzone;UTC+01:00"], [at.astimezone(WINTER) for at in h.starts], "start"),
}  # fmt: skip
CLUTTER = {"Status": "1.5.259", "Temperatur (°C)": "12,5", "Preis (ct/kWh)": "24,1", "Qualität": "gemessen"}


def table(header, stamps, columns, clutter):
    return [";".join([header, *clutter]), *rows(stamps, *columns, *map(CLUTTER.get, clutter))]


def labelled(column):
    def lines(stamps, meters, clutter):
        tables = [
            table(f"Zeit;{column};Verbrauch kWh", stamps, (name, load), clutter)
            for name, load in meters.items()
        ]
        return [tables[0][0], *(row for one in tables for row in one[1:])]

    return lines


COMMUNITIES = {
    "columns": lambda stamps, meters, clutter: table(";".join(["Zeit", *(f"{name} (kWh)" for name in meters)]), stamps, meters.values(), clutter),
    "columns under a unit": lambda stamps, meters, clutter: ["All in kWh", *table(";".join(["Zeit", *meters]), stamps, meters.values(), clutter)],
    "headings": lambda stamps, meters, _: [";".join(["Zählpunkt", *meters]), *table("Zeit" + ";Bezug kWh" * len(meters), stamps, meters.values(), ())],
    "rows by meter": labelled("Meter"),
    "rows by customer": labelled("Customer"),
    "rows by site": labelled("Site"),
}  # fmt: skip


def days_on_the_left(h, stamps, clutter):
    days = [f"{day:%d.%m.%Y};{cell(wh)}" for day, wh in by_day(h, h.load)]
    days = (
        [f"{h.starts[0] - timedelta(n):%d.%m.%Y};9,5" for n in range(25, 0, -1)] + days + [";"] * len(stamps)
    )
    return [
        f"{left};{right}"
        for left, right in zip(
            ["Tag;Summe kWh", *days], table("Zeit;Bezug kWh", stamps, [h.load], clutter), strict=False
        )
    ]


def no_data_at_the_end(h, stamps, clutter):
    return table("Zeit;Bezug kWh", stamps, [h.load], clutter) + rows(
        stamps[-1:], "Für diesen Zeitraum liegen keine Daten vor."
    )


HOMES = {
    "one column": lambda h, stamps, clutter: table("Zeit;Bezug kWh", stamps, [h.load], clutter),
    "newest first": lambda h, stamps, clutter: table("Zeit;Bezug kWh", stamps[::-1], [h.load[::-1]], clutter),
    "a row of sums": lambda h, stamps, clutter: [*table("Zeit;Bezug kWh", stamps, [h.load], clutter), f"Summe;{cell(sum(h.load))}"],
    "a column that begins late": lambda h, stamps, clutter: table("Zeit;Restnetzbezug kWh;Gesamtverbrauch kWh", stamps, [h.load, [None] * 30 + h.load[30:]], clutter),
    "days on the left": days_on_the_left,
    "no data at the end": no_data_at_the_end,
}  # fmt: skip


def as_advised(lines, read, knows):
    """Passes the first flag that each message advises. A flag that its owner cannot answer fails the test."""
    flags = {}
    with TemporaryDirectory() as folder:
        (path := Path(folder, "m.csv")).write_text("\n".join(lines))
        while True:
            try:
                return read(path, dict(flags))
            except InputError as error:
                said = str(error)
            flag = "".join(re.findall(r"Pass --([a-z]+)", said)[:1])
            assert flag in knows and flag not in flags, said
            flags[flag] = knows[flag]


files = {
    "clock": st.sampled_from(list(CLOCKS)),
    "clutter": st.lists(st.sampled_from(list(CLUTTER)), unique=True),
    "first": st.sampled_from(SEASONS),
    "minutes": st.sampled_from([15, 30, 60]),
    "seed": st.integers(0, 999),
}


@settings(max_examples=120, derandomize=True)
@given(layout=st.sampled_from(list(HOMES)), ends_high=st.booleans(), **files)
def test_a_home_comes_back(layout, ends_high, clock, clutter, first, minutes, seed):
    def read(path, flags):
        return understand_meter(path, VIENNA, hints_by_file([path], flags)[path]).readings

    home = Home(seed, first, minutes=minutes)
    knows = {}
    if ends_high:
        home.load[-1], knows = sum(home.load[-1440 // minutes : -1]), {"checks": ["warn"]}
    titles, stamps, marks = CLOCKS[clock](home)
    readings = as_advised([*titles, *HOMES[layout](home, stamps, clutter)], read, knows | {"stamps": [marks]})
    assert (readings.start, readings.load_wh.tolist()) == (home.start, home.load)


@settings(max_examples=120, derandomize=True)
@given(
    layout=st.sampled_from(list(COMMUNITIES)),
    names=st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True),
    total=st.sampled_from([None, "Total", "Gesamt", "Total Street"]),
    **files,
)
def test_a_community_comes_back(layout, names, total, clock, clutter, first, minutes, seed):
    def read(path, flags):
        members = flags.pop("members", {})
        return understand_members(
            hints_by_file([path], flags, each_meter=True), VIENNA, members, lambda *_: None
        )

    homes = {name: Home(seed + n, first, minutes=minutes) for n, name in enumerate(names)}
    meters = {name: home.load for name, home in homes.items()}
    titles, stamps, marks = CLOCKS[clock](homes[names[0]])
    lines = COMMUNITIES[layout](stamps, meters | ({total: plus(*meters.values())} if total else {}), clutter)
    found = as_advised(
        [*titles, *lines], read, {"stamps": [marks], "members": {name: name for name in names}}
    )
    assert {name: (own.readings.start, own.readings.load_wh.tolist()) for name, own in found.items()} == {
        name.replace("\xa0", " "): (home.start, home.load) for name, home in homes.items()
    }
