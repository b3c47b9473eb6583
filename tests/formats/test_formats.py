"""Workbooks, NEM12, Green Button, the plain format's quick way, and files that are too much."""

import io
import random
import subprocess
import sys
import zipfile
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from wattmesh_formats.meters.meter_file import meter_text, understand_meter
from wattmesh_formats.meters.plain import exact_readings
from wattmesh_formats.tables.sheet import MAX_ROWS
from wattmesh_formats.tables.table import read_table
from wattmesh_formats.times.timeline import read_timeline
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.errors import InputError

JUNE = datetime(2024, 6, 1, tzinfo=UTC)
one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None)


def workbook(*sheets, **named):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in [*((None, rows) for rows in sheets), *named.items()]:
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def with_part(content, name, change):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new:
        for part in old.namelist():
            new.writestr(part, change(old.read(part)) if part == name else old.read(part))
    return file.getvalue()


def test_a_workbook_with_a_cover_sheet_and_merged_dates(understand):
    days = [(JUNE + timedelta(hours=n)).replace(tzinfo=None) for n in range(48)]
    rows = [[None, None if at.hour else at, time(at.hour), 1.125 + n % 2] for n, at in enumerate(days)]
    content = workbook(
        [["Kunde", "X"]],
        [["Lastgang"], [], [None, "Datum", "Zeit", "Bezug (kWh)"], *rows, [None, "Summe", None, 78]],
    )
    found = understand(content, "UTC")
    assert (found.readings.start, found.readings.load_wh.tolist()) == (JUNE.timestamp(), [1125, 2125] * 24)


@pytest.mark.parametrize(
    "content",
    [
        "member,capacity_kwh,price\n#1,1250.5,0.12\n=1+1,3,-0.1\n",
        '# made by hand, "quickly\n\nMember;Capacity (kWh);Price\n#1;1.250,5;0,12 €\n'
        "=1+1;3;\u22120,1\nTotal;1253,5;\n",
        'member\tCapacityKWh\tprice\n#1\t"1,250.5 kWh"\t$0.12\n=1+1\t3\t(0.10)\n',
        workbook([["member", "capacity_kwh", "price"], ["#1", 1250.5, 0.12], ["'=1+1", 3, -0.1]]),
    ],
    ids=range(4),
)
def test_a_table_reads_the_same_however_it_was_saved(write, content):
    table = read_table(write(content), ("member", "capacity_kwh", "price"))
    assert [name.lstrip("'") for name in table.columns["member"]] == ["#1", "=1+1"]
    assert table.integers("capacity_kwh", 1000, 0, 10**8).tolist() == [1_250_500, 3000]
    assert table.integers("price", 100, -100, 100).tolist() == [12, -10]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ('"1,250"', "decimals or thousands"),
        ("3 Wh", "column's unit"),
        ("1.2.3", "decimal mark"),
        ('"3', "never closed"),
    ],
)
def test_a_doubtful_number_in_a_table_is_refused(write, cell, message):
    with pytest.raises(InputError, match=f"line 2.*{message}"):
        read_table(write(f"member,size_kwh\na,{cell}\n"), ("size_kwh",)).integers("size_kwh", 1, 0, 9999)


def test_a_stray_byte_in_a_name_is_refused(write):
    with pytest.raises(InputError, match=r"line 2: member .* Save the file as UTF-8"):
        read_table(write("member,n\nJosé Müller,1\nZo".encode() + b"\xeb,2\n"), ("member",))


def test_a_timeline_is_sorted_and_unbroken(write):
    rows = ["time;wind_ms", "13.06.2024 01:00;", "13.06.2024 00:00;3,5", "13.06.2024 02:00;4"]
    timeline = read_timeline(read_table(write(rows), ("time",)), "time", ZoneInfo("UTC"))
    assert (timeline.start, timeline.rows.tolist()) == ((JUNE + timedelta(12)).timestamp(), [1, 0, 2])
    with pytest.raises(InputError, match=r"line 5.*03:00:00Z should come next"):
        read_timeline(read_table(write([*rows, "13.06.2024 05:00;1"]), ("time",)), "time", ZoneInfo("UTC"))


def test_nem12_adds_circuits_and_knows_null_data(understand):
    def stream(suffix, unit, value, quality="A"):
        return [
            f"200,NMI1,E1E2B1Q1,1,{suffix},N1,M1,{unit},30,",
            f"300,20240601,{f'{value},' * 48}{quality},,,20240602,",
        ]

    content = ["100,NEM12,202406020000,A,B", *stream("E1", "KWH", ".5"), *stream("E2", "WH", 100)]
    content += [
        *stream("Q1", "KVARH", 9),
        *stream("B1", "KWH", 1, "V"),
        "400,1,46,A,,",
        "400,47,48,N,,",
        "900",
    ]
    found = understand(content, "Australia/Sydney")
    assert found.readings.start == (JUNE - timedelta(hours=10)).timestamp()
    assert found.readings.load_wh.tolist() == [600] * 48
    assert found.export_kwh == 46 and "export has 2 of 48" in found.notes[0]
    assert dict(found.facts)["Values"] == "142 used. The rest: other quantities and codes (48)"
    with pytest.raises(InputError, match="line 4: gives E2 no unit"):
        understand([line.replace(",WH,", ",,") for line in content])
    with pytest.raises(InputError, match="line 3: does not hold 48 values"):
        understand([line.replace(".5,", "", 1) for line in content])


def test_green_button_follows_its_links(understand):
    def entry(content, **links):
        return (
            "<entry>"
            + "".join(f'<link rel="{rel}" href="{to}"/>' for rel, to in links.items())
            + f"<content>{content}</content></entry>"
        )

    def kind(flow, unit, power):
        return (
            f"<ReadingType><flowDirection>{flow}</flowDirection>"
            f"<powerOfTenMultiplier>{power}</powerOfTenMultiplier><uom>{unit}</uom></ReadingType>"
        )

    def block(values):
        period = "<timePeriod><duration>900</duration><start>{}</start></timePeriod>".format
        return "".join(
            f"<IntervalReading>{period(1717200000 + 900 * n)}<value>{v}</value></IntervalReading>"
            for n, v in enumerate(values)
        )

    entries = [
        entry(kind(*codes), self=f"T/{n}") for n, codes in enumerate(((19, 72, 1), (1, 72, 0), (1, 169, 0)))
    ]
    entries += [entry("<MeterReading/>", self=f"M/{n}", related=f"T/{n}") for n in range(3)]
    entries += [
        entry(block(values), up=f"M/{n}/IntervalBlock")
        for n, values in ((1, (70, 50)), (2, (9, 9)), (0, (0, 3)))
    ]
    readings = understand(f'<?xml version="1.0"?><feed>{"".join(entries)}</feed>').readings
    assert (readings.start, readings.load_wh.tolist(), readings.generation_wh.tolist()) == (
        1717200000,
        [70, 50],
        [0, 30],
    )


ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
BOMB = f'<?xml version="1.0"?><!DOCTYPE a [<!ENTITY e0 "ha">{ENTITIES}]><a>&e9;</a>'
SHEET = "xl/worksheets/sheet2.xml"


def hollow(rows):
    """The comment does not pack, so the file stays within the ratio."""
    comment = b"<!--%b-->" % random.Random(0).randbytes(400_000).hex().encode()
    return with_part(
        workbook([["a"]]), SHEET, lambda part: part.replace(b"</sheetData>", rows + comment + b"</sheetData>")
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: BOMB, "XML entities"),
        (lambda: BOMB.encode("utf-16"), "XML entities"),
        (lambda: with_part(workbook([["a"]]), SHEET, lambda _: BOMB), "sound workbook"),
        (lambda: with_part(workbook([["a"]]), SHEET, lambda part: part + b" " * 2**23), "unpacks to 8 MB"),
        (
            lambda: with_part(
                workbook([["a"]]), SHEET, lambda part: part.replace(b'row r="1"', b'row r="999999999"')
            ),
            "over the limit",
        ),
        (lambda: "<table>" + "<tr><td colspan=2999 rowspan=9999>1" * 60_000, "merged cells"),
        (lambda: hollow(b"<row>" + b"<c/>" * 9_000_000 + b"</row>"), "empty cells"),
        (lambda: hollow(b'<row><c r="XFD1"/></row>' * 1600), "empty cells"),
        (lambda: "\n" * (MAX_ROWS + 1), "limit of 4,000,000 rows"),
        (
            lambda: (
                "start,import kWh\n2024-01-01 00:00,2\n2024-01-01 00:05,1\n"
                "2024-01-01 00:10,2\n2924-01-01 00:00,1"
            ),
            "6,000,000 intervals",
        ),
        (lambda: "date,import kWh\n2024-01-01,9\n2024-01-02,8\n", "5 to 60 minutes"),
    ],
    ids=range(11),
)
def test_what_is_too_much_or_too_coarse_is_refused(understand, content, message):
    with pytest.raises(InputError, match=message):
        understand(content())


@one_folder
@example("UTC", 0, [1] * 47 + [47])
@example("UTC", 0, [1] * 48 + [48])
@given(
    st.sampled_from(["America/St_Johns", "Asia/Kathmandu", "Europe/Berlin", "Australia/Lord_Howe", "UTC"]),
    st.integers(0, 365),
    st.lists(st.integers(0, 10**8 - 1), min_size=2, max_size=60),
)
def test_the_quick_way_and_the_general_one_read_what_was_written(write, key, day, values):
    written = Readings(1704067200 + day * 86400, 1800, np.array(values), np.array(values[::-1]))
    path = write(meter_text(written, ZoneInfo(key)))
    general = understand_meter(path, None)
    for read in (exact_readings(path.read_bytes()), general.readings):
        assert (read.start, read.slot_s) == (written.start, 1800)
        assert (read.load_wh.tolist(), read.generation_wh.tolist()) == (values, values[::-1])


def test_a_daemon_loads_no_heavy_library(write):
    path = write("timestamp,load_kwh\n2024-06-01T00:00Z,1\n2024-06-01T01:00Z,2\n")
    code = (
        "import sys, pathlib, wattmesh_node.settings.tariff, wattmesh_node.settings.weather\n"
        "from wattmesh_formats.meters.meter_file import read_meter\n"
        "print(read_meter(pathlib.Path(sys.argv[1]), None).load_wh.sum(), "
        "{'pandas', 'openpyxl', 'pvlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "3000 set()\n"


PIECES = [
    "",
    "-",
    "0",
    "1e99",
    "²",
    "٣",
    '"',
    "\n",
    ";",
    ",",
    "24:00",
    "00:15",
    "31.02.2024",
    "kWh",
    "export",
    "#",
    "9" * 30,
]


@one_folder
@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 4), st.sampled_from(PIECES)), max_size=6))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(understand, damage):
    rows = [["Datum", "Zeit", "Art", "Wert", "Einheit"]]
    rows += [["13.06.2024", f"0{n}:00", "Bezug", f"0,{n % 3}5", "kWh"] for n in range(7)]
    for row, column, piece in damage:
        rows[row][column] = piece
    with suppress(InputError):
        assert understand([";".join(row) for row in rows]).readings.load_wh.min() >= 0
