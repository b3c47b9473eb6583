"""Known energy is written in ways that mislead. It comes back right, at once or by the flags that are advised."""

# A row of an export reads best on one line.
# ruff: noqa: E501

import re
from dataclasses import dataclass, field
from datetime import UTC, date, timedelta
from itertools import chain, cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.support import VIENNA, Home, cell, counter, minus, plus, rows
from wattmesh_deploy.community.hints import hints_by_file
from wattmesh_formats.meters.meter_file import understand_meter
from wattmesh_protocol.errors import InputError

SEASONS = date(2024, 6, 3), date(2024, 3, 30), date(2024, 10, 26)


@dataclass
class Case:
    lines: list
    load: list
    generation: list | None = None
    knows: dict = field(default_factory=dict)
    """What its owner would answer, by flag. Of columns, a pattern for those that are offered."""


def turns(*blocks):
    return list(chain(*zip(*blocks, strict=True)))


def old_clock(h):
    return [
        start.replace(tzinfo=None) + (end.astimezone(UTC) - start.astimezone(UTC))
        for start, end in zip(h.starts, h.ends, strict=True)
    ]


def by_day(h, values):
    days = sorted({at.date() for at in h.starts})
    return [
        (day, sum(wh for at, wh in zip(h.starts, values, strict=True) if at.date() == day)) for day in days
    ]


def days_before(h):
    return [f"{h.starts[0] - timedelta(n):%d.%m.%Y}" for n in range(5, 0, -1)]


def blank_after(values, share):
    return [wh if n < share * len(values) else None for n, wh in enumerate(values)]


def titled(title):
    return lambda h: Case([title, "Beginn;Messwert kWh", *rows(h.starts, h.load)], h.load)


def joining(blank, late):
    """Outside the community, what remains for the supplier is the whole, and the other columns are blank."""

    def case(h):
        is_member = [(n >= 0.7 * len(h.load)) == late for n in range(len(h.load))]
        covered = [min(pair) * own for own, *pair in zip(is_member, h.load, h.sun, strict=True)]
        shares = (
            [wh if own else blank for own, wh in zip(is_member, one, strict=True)]
            for one in (covered, h.load)
        )
        header = "Start;Restnetzbezug kWh;Eigendeckung kWh;Gesamtverbrauch kWh"
        return Case([header, *rows(h.starts, plus(h.load, minus(covered)), *shares)], h.load)

    return case


SPAN, ONE = "Von;Bis;Verbrauch kWh", "Start;Usage kWh"
CASES = {
    **{f"title: {title}": titled(title) for title in (
        "Vertragskonto;0001", "Stromliefervertrag;7", "Übertragung;SM", "Produkt;Optima", "Product;Flex 12", "Datenexport",
        "Exported on 2024-07-01", "# Exported: 01.07.2024", "Data export", "Important notice", "Readings as of July", "Herr Bertrag;Hauptstr. 1")},
    "a street named for the sun": lambda h: Case(["Solarweg;Solar 3", "Beginn;kWh", *rows(h.starts, h.load)], h.load, knows={"direction": "import"}),
    "a header with a contract": lambda h: Case(["Beginn;Vertrag 12 kWh", *rows(h.starts, h.load)], h.load),
    "export that is load": lambda h: Case(["Start;Export kWh", *rows(h.starts, h.load)], h.load, knows={"direction": "import"}),
    "load that is the sun": lambda h: Case([ONE, *rows(h.starts, h.sun)], h.nothing, h.sun, {"direction": "export"}),
    "a turbine": lambda h: Case(["Start;Wind production kWh", *rows(h.starts, h.wind)], h.nothing, h.wind),
    "swapped names": lambda h: Case(["Start;Delivered kWh;Received kWh", *rows(h.starts, h.given, h.taken)], h.taken, h.given, {"load-column": "Received", "generation-column": "Delivered"}),
    "the sun with no name": lambda h: Case(["Start;Bezug kWh;Kanal B kWh", *rows(h.starts, h.taken, h.given)], h.taken, h.given, {"generation-column": "Kanal B"}),
    "another clock": lambda h: Case(["Start;Load kWh;PV kWh", *rows([at.astimezone(ZoneInfo("Etc/GMT-12")) for at in h.starts], h.load, h.sun)], h.load, h.sun, {"file-timezone": "Etc/GMT-12"}),
    "no unit": lambda h: Case(["Start;Import", *rows(h.starts, map(str, h.load))], h.load, knows={"unit": "Wh"}),

    "a total last": lambda h: Case([SPAN, *rows(h.starts, h.ends, h.load), *rows(h.starts, h.ends[-1:], [sum(h.load)])], h.load),
    "a total first": lambda h: Case([SPAN, *rows(h.starts, h.ends[-1:], [sum(h.load)]), *rows(h.starts, h.ends, h.load)], h.load),
    "a total in a range": lambda h: Case(["Zeitraum;Verbrauch kWh", *rows([f"{cell(a)} - {cell(b)}" for a, b in [*zip(h.starts, h.ends, strict=True), (h.starts[0], h.ends[-1])]], [*h.load, sum(h.load)])], h.load),
    "totals with end dates apart": lambda h: Case(["Van datum;Van tijd;Tot datum;Tot tijd;Afname kWh", *(f"{a:%d-%m-%Y;%H:%M};{b:%d-%m-%Y;%H:%M};{cell(wh)}" for a, b, wh in [*zip(h.starts, h.ends, h.load, strict=True), (h.starts[0], h.ends[-1], sum(h.load))])], h.load),
    "totals for days": lambda h: Case([SPAN, *rows(h.starts, h.ends, h.load), *(f"{day:%d.%m.%Y} 00:00;{day + timedelta(1):%d.%m.%Y} 00:00;{cell(wh)}" for day, wh in by_day(h, h.load))], h.load),
    "totals with a date alone": lambda h: Case([ONE, *rows(h.starts, h.load), *(f"{day:%d.%m.%Y};{cell(wh)}" for day, wh in by_day(h, h.load))], h.load),
    "totals with a word for the time": lambda h: Case(["Datum;Von;Verbrauch kWh", *rows([f"{at:%d.%m.%Y;%H:%M}" for at in h.starts], h.load), *(f"{day:%d.%m.%Y};Summe;{cell(wh)}" for day, wh in by_day(h, h.load))], h.load),
    "a total with no span": lambda h: Case([ONE, *rows(h.starts, h.load), *rows(h.ends[-1:], [sum(h.load)])], h.load),
    "a false total": lambda h: Case([SPAN, *rows(h.starts, h.ends, h.load), *rows(h.starts, h.ends[-1:], [2 * sum(h.load)])], h.load, knows={"checks": "warn"}),

    "three blocks": lambda h: Case([ONE, *rows(h.starts, minus(h.given)), ONE, *rows(h.starts, h.taken), ONE, *rows(h.starts, h.net)], h.taken, h.given),
    "three blocks, all positive but net": lambda h: Case([ONE, *rows(h.starts, h.net), *rows(h.starts, h.given), *rows(h.starts, h.taken)], h.taken, h.given),
    "three blocks, newest first": lambda h: Case([ONE, *(rows(h.starts, minus(h.given)) + rows(h.starts, h.taken) + rows(h.starts, h.net))[::-1]], h.taken, h.given),
    "two blocks": lambda h: Case([ONE, *rows(h.starts, h.taken), *rows(h.starts, minus(h.given))], h.taken, h.given),
    "two positive blocks": lambda h: Case([ONE, *rows(h.starts, h.taken), *rows(h.starts, h.given)], h.taken, h.given, {"load-column": "series 1", "generation-column": "series 2"}),
    "blocks with titles": lambda h: Case(["Kunde;7", "Bezug", "Start;kWh", *rows(h.starts, h.taken), "Einspeisung", "Start;kWh", *rows(h.starts, h.given)], h.taken, h.given),
    "blocks with headers": lambda h: Case(["Start;Bezug kWh", *rows(h.starts, h.taken), "Start;Einspeisung kWh", *rows(h.starts, h.given)], h.taken, h.given),
    "series in turns": lambda h: Case([ONE, *turns(rows(h.starts, h.taken), rows(h.starts, minus(h.given)))], h.taken, h.given),
    "two counters in turns": lambda h: Case(["Zeit;Zählerstand kWh", *turns(rows([h.starts[0], *h.ends], counter(h.load)), rows([h.starts[0], *h.ends], counter(h.wind, 9000)))], h.load, knows={"load-column": "series 1"}),
    "two counters by their codes": lambda h: Case(["Zeit;OBIS;Zählerstand kWh", *rows([h.starts[0], *h.ends], "1.8.0", counter(h.taken)), *rows([h.starts[0], *h.ends], "2.8.0", counter(h.given, 900_000))], h.taken, h.given),
    "a corrected day": lambda h: Case([ONE, *rows(h.starts, h.wind[:20] + h.load[20:]), *rows(h.starts, h.load[:20])], h.load, knows={"duplicates": "last"}),
    "a day that was right at first": lambda h: Case([ONE, *rows(h.starts, h.load), *rows(h.starts, h.wind[:20])], h.load, knows={"duplicates": "first"}),
    "one row twice": lambda h: Case([ONE, *rows(h.starts, h.load), *rows(h.starts[7:], [0])], h.load, knows={"duplicates": "first"}),
    "one row rounded anew": lambda h: Case([ONE, *rows(h.starts, [1001, *h.load[1:]]), *rows(h.starts, [1000])], [1000, *h.load[1:]]),
    "two homes named like tariffs": lambda h: Case(["Start;P1 load kWh;P2 load kWh", *rows(h.starts, h.load, h.wind)], h.load, knows={"load-column": "P1"}),
    "tariffs named like two homes": lambda h: Case(["Start;Consumo P1 kWh;Consumo P2 kWh", *rows(h.starts, *([wh * ((at.hour < 8) == night) for at, wh in zip(h.starts, h.load, strict=True)] for night in (0, 1)))], h.load),
    "a whole beside one of its parts": lambda h: Case(["Start;Import T1 kWh;Import kWh", *rows(h.starts, [wh // 2 for wh in h.load], h.load)], h.load, knows={"load-column": "Import kWh"}),
    "substitutes in a column of their own": lambda h: Case(["Start;Verbrauch kWh;Ersatzwert kWh", *rows(h.starts, [*h.load[:30], None, None, *h.load[32:]], [None] * 30 + h.load[30:32] + [None] * len(h.load))], h.load, knows={"load-column": "Verbrauch|Ersatz"}),
    "a false net": lambda h: Case(["Start;Import kWh;Export kWh;Net kWh", *rows(h.starts, h.taken, h.given, h.wind)], h.taken, h.given, {"checks": "warn"}),

    "a patchy import": lambda h: Case(["Start;Verbrauch kWh;Netzbezug kWh", *rows(h.starts, h.load, blank_after(h.load, 0.3))], h.load),
    "a patchy load": lambda h: Case(["Start;Verbrauch kWh;Netzbezug kWh", *rows(h.starts, blank_after(h.load, 0.3), h.load)], h.load),
    "patchy grid columns": lambda h: Case(["Start;Load kWh;PV kWh;Import kWh;Export kWh", *rows(h.starts, h.load, h.sun, blank_after(h.taken, 0.3), blank_after(h.given, 0.3))], h.load, h.sun),
    "patchy intervals beside a counter": lambda h: Case(["Ende;Bezug kWh;Bezug Zählerstand kWh", *rows([h.starts[0], *h.ends], [None, *blank_after(h.load, 0.3)], counter(h.load))], h.load),
    "a patchy name beside none": lambda h: Case(["Start;Messwert kWh;Ersatzwert Bezug kWh", *rows(h.starts, h.load, blank_after(h.load, 0.3))], h.load),
    "a patchy name beside another load": lambda h: Case(["Start;Messwert kWh;Bezug kWh", *rows(h.starts, h.load, blank_after(h.wind, 0.3))], h.load, knows={"load-column": "Messwert"}),
    "a heat pump on its own meter": lambda h: Case(["Start;Verbrauch kWh;Wärmepumpe kWh", *rows(h.starts, h.load, h.wind)], plus(h.load, h.wind), knows={"load-column": "Verbrauch|Wärmepumpe"}),
    "a heat pump behind the meter": lambda h: Case(["Start;Verbrauch kWh;Wärmepumpe kWh", *rows(h.starts, plus(h.load, h.wind), h.wind)], plus(h.load, h.wind)),
    "a heat pump with the unit in the title": lambda h: Case(["kWh", "Start;Verbrauch;Wärmepumpe", *rows(h.starts, h.load, h.wind)], plus(h.load, h.wind), knows={"load-column": "Verbrauch|Wärmepumpe"}),
    **{f"a community that is {when}": joining(blank, late) for when, blank, late in (("joined late", None, True), ("left early", None, False), ("joined after days of zeros", 0, True))},
    "a late whole that its share does not explain": lambda h: Case(["Start;Restnetzbezug kWh;Gesamtverbrauch kWh", *rows(h.starts, h.load, blank_after(h.wind, 0.3))], h.load, knows={"load-column": "Restnetz"}),
    "a reading with no time": lambda h: Case([ONE, *rows(h.starts, h.load), ";0,5"], h.load, knows={"checks": "warn"}),
    "a sum with no label": lambda h: Case([ONE, *rows(h.starts, h.load), f";{cell(sum(h.load))}"], h.load),
    "a table below with another order": lambda h: Case(["Start;Usage kWh;Status", *rows(h.starts, h.load), *rows("x", h.wind[:30], h.starts)], h.load, knows={"checks": "warn"}),
    "days before the intervals begin": lambda h: Case([SPAN, *rows([h.starts[0] - timedelta(n) for n in (2, 1)], [h.starts[0] - timedelta(n) for n in (1, 0)], [9000, 8000]), *rows(h.starts, h.ends, h.load)], h.load, knows={"checks": "warn"}),
    "dates alone before the intervals": lambda h: Case([ONE, *rows(days_before(h), h.wind), *rows(h.starts, h.load)], h.load, knows={"checks": "warn"}),
    "totals for more days than have intervals": lambda h: Case([ONE, *rows(days_before(h), [9000] * 5), *(f"{day:%d.%m.%Y};{cell(wh)}" for day, wh in by_day(h, h.load)), *rows(h.starts, h.load)], h.load),
    "a column with only a total": lambda h: Case([f"{SPAN};Summe kWh", *rows(h.starts, h.ends, h.load), *rows(h.starts, h.ends[-1:], "", [sum(h.load)])], h.load),
    "a bad cell in an unused column": lambda h: Case(["Start;Bezug kWh;Bezug kW", *rows(h.starts, h.load, ["1x", *h.wind[1:]])], h.load),
    "codes in a column for the status": lambda h: Case(["Start;Bezug kWh;Bezug Status;Wert 2", *rows(h.starts, h.load, cycle(["1.5", "2.5"]), "1.5.259")], h.load),
    "a zone that the stamps contradict": lambda h: Case(["Time zone;UTC+02:00", ONE, *rows(h.starts, h.load)], h.load, knows={"file-timezone": "Europe/Vienna"} if h.starts[0].month != 6 else {}),
    "a zone as Windows names it": lambda h: Case(["Time zone;(UTC+01:00) Amsterdam, Berlin", ONE, *rows(h.starts, h.load)], h.load, knows={"file-timezone": "Europe/Vienna"}),
    "ends after a row of zeros": lambda h: Case(["Zeit;Verbrauch kWh;Zählerstand kWh", *rows([h.starts[0], *h.ends], [0, *h.load], [0, *counter(h.load)[1:]])], h.load),
    "a community's shares": lambda h: Case(["Start;Verbrauch kWh;Restnetzbezug kWh;Eigendeckung kWh", *rows(h.starts, h.load, h.taken, plus(h.load, minus(h.taken)))], h.load),
    "load and import that differ": lambda h: Case(["Start;Verbrauch kWh;Bezug Lieferant kWh", *rows(h.starts, h.load, h.taken)], h.load, knows={"load-column": "Verbrauch"}),
    "a counter that disagrees": lambda h: Case(["Ende;Bezug kWh;Bezug Zählerstand kWh", *rows([h.starts[0], *h.ends], [None, *h.wind], counter(h.load))], h.load, knows={"load-column": "Zählerstand"}),

    "ends beside a counter": lambda h: Case(["Zeit;Zählerstand kWh;Verbrauch kWh", *rows([h.starts[0], *h.ends], counter(h.load), [None, *h.load])], h.load),
    "starts beside a counter": lambda h: Case(["Zeit;Zählerstand kWh;Verbrauch kWh", *rows(h.starts, counter(h.load), h.load)], h.load),
    "starts beside a running sum": lambda h: Case(["Zeit;Verbrauch kWh;kumuliert kWh", *rows(h.starts, h.load, counter(h.load, 0)[1:])], h.load),
    "ends after an empty row": lambda h: Case(["Zeit;Verbrauch kWh", *rows([h.starts[0], *h.ends], [None, *h.load])], h.load),
    "ends by the new clock": lambda h: Case(["Zeit;Verbrauch kWh", *rows(h.ends, h.load)], h.load),
    "ends by the old clock": lambda h: Case(["Zeit;Verbrauch kWh", *rows(old_clock(h), h.load)], h.load),
    "ends by both clocks": lambda h: Case(["Zeit;Verbrauch kWh", *(line for old, new, wh in zip(old_clock(h), h.ends, h.load, strict=True) for line in rows([old, new][: 1 + (old < new.replace(tzinfo=None))], [wh, wh]))], h.load),
    "winter time all year": lambda h: Case([ONE, *rows([at.astimezone(ZoneInfo("Etc/GMT-1")) for at in h.starts], h.load)], h.load, knows={"file-timezone": "Etc/GMT-1"}) if h.starts[0].month == 3 else None,

    "equal headers": lambda h: Case(["Start;kWh;kWh", *rows(h.starts, h.wind, h.load)], h.load, knows={"load-column": "#3"}),
    "long headers": lambda h: Case([f"Start;{'Verbrauch kWh ' * 6}A;{'Verbrauch kWh ' * 6}B", *rows(h.starts, h.wind, h.load)], h.load, knows={"load-column": "#3"}),
    "two loads": lambda h: Case(["Start;Haus Verbrauch kWh;Wärmepumpe Verbrauch kWh", *rows(h.starts, h.load, h.wind)], plus(h.load, h.wind), knows={"load-column": "Haus|Wärmepumpe"}),
    "sun and wind": lambda h: Case(["Start;load kWh;pv kWh;wind kWh;wind speed", *rows(h.starts, h.load, h.sun, h.wind, h.wind)], h.load, plus(h.sun, h.wind), {"generation-column": "pv|wind"}),
    "tables side by side": lambda h: Case(["Start;Bezug kWh;Start;Einspeisung kWh", *rows(h.starts, h.taken, [at for at, wh in zip(h.starts, h.given, strict=True) if 7 <= at.hour < 18] + [None] * 999, [wh for at, wh in zip(h.starts, h.given, strict=True) if 7 <= at.hour < 18] + [None] * 999)], h.taken, h.given),
    "a long blank start": lambda h: Case([ONE, *rows([h.starts[0] - n * (h.starts[1] - h.starts[0]) for n in range(500, 0, -1)], ""), *rows(h.starts, h.load)], h.load),
}  # fmt: skip


def as_advised(path, knows):
    """Follows each message as a user would, who knows the file but only types what is offered."""
    flags = {}
    while True:
        try:
            return understand_meter(path, VIENNA, hints_by_file([path], flags)[path]), flags
        except InputError as error:
            said = str(error)
        advised = re.findall(r"--([a-z-]+)", said.partition(" Pass ")[2].partition(". ")[0])
        assert advised and all(flag in knows and flag.replace("-", "_") not in flags for flag in advised), (
            said
        )
        for flag in advised:
            offered = re.findall(r'"([^"]+)"', said) + re.findall(r"#\d+", said)
            fitting = [name for name in offered if re.search(knows[flag], name)]
            flags[flag.replace("-", "_")] = fitting if flag.endswith("column") else [knows[flag]]
        assert all(flags.values()), said


def check(name, home, folder):
    if case := CASES[name](home):
        (path := Path(folder, "m.csv")).write_text("\n".join(case.lines))
        meter, flags = as_advised(path, case.knows)
        assert bool(flags) == bool(case.knows)
        assert meter.readings.start == home.start
        assert meter.readings.load_wh.tolist() == case.load
        assert meter.readings.generation_wh.tolist() == (case.generation or home.nothing)


@pytest.mark.parametrize("first", SEASONS, ids=str)
@pytest.mark.parametrize("name", CASES)
def test_each_way_of_writing_comes_back(tmp_path, name, first):
    check(name, Home(first=first), tmp_path)


@settings(max_examples=400)
@given(
    st.sampled_from(list(CASES)),
    st.builds(
        Home, st.integers(0, 999), st.sampled_from(SEASONS), st.integers(2, 9), st.sampled_from([15, 30, 60])
    ),
)
def test_every_flag_that_is_advised_leads_to_the_right_result(name, home):
    with TemporaryDirectory() as folder:
        check(name, home, folder)
