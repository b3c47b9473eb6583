"""An operator's limit files, and the table of places."""

from datetime import date
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from wattmesh_formats.network.limit_file import read_limits
from wattmesh_formats.network.places import read_places
from wattmesh_formats.tables.spelling import member_finder
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.network_limits import NO_LIMIT_W
from wattmesh_protocol.slots import trading_day

BERLIN = "Europe/Berlin"
HELD, OPEN = 7, NO_LIMIT_W


def steps(tmp_path, text, day=date(2027, 1, 13), field="import_w"):
    """The hours of the wall clock at which the limit changes, where 7 W held before."""
    (path := tmp_path / "limits.csv").write_text(text.replace("|", "\n"))
    quarters = read_limits(path, ZoneInfo(BERLIN)).laid_over(
        field, np.full(96, HELD), trading_day(day, BERLIN, 60)
    )
    return {n / 4: quarters[n] for n in np.flatnonzero(np.diff(quarters, prepend=-1))}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("from,to,import_kw|22:00,06:00,1.5", {0: 1500, 6: OPEN, 22: 1500}),
        ("from,to,import_kw|00:00,24:00,9|17:00,19:59,2", {0: 9000, 17: 2000, 20: 9000}),
        ("from,to,import_kw|10:10,10:20,0", {0: OPEN, 10: 0, 10.5: OPEN}),
        ("Time of day,Import limit (MW)|06:00,0.2|18:00,", {0: OPEN, 6: 200_000, 18: OPEN}),
        ("from,to,import_kw|,,-|06:00,07:00,5", {0: OPEN, 6: 5000, 7: OPEN}),
        ("time,import_w|06:00-07:00,5", {0: OPEN, 6: 5, 7: OPEN}),
        ("Von;Bis;Bezug max. [kW]|06:00;07:00;2,5", {0: OPEN, 6: 2500, 7: OPEN}),
        ("from,to,import_kw|2027-01-12 22:00,2027-01-13 06:00,3", {0: 3000, 6: HELD}),
        ("from,to,import_kw|2027-01-13T16:00Z,2027-01-13T19:00Z,", {0: HELD, 17: OPEN, 20: HELD}),
        ("Datum;von;bis;Bezug (kW)|13.01.2027;17:00;20:00;3", {0: HELD, 17: 3000, 20: HELD}),
        (
            "start,end,import_kw|46400.25,46400.5,3|46400.75,46400.875,4",
            {0: HELD, 6: 3000, 12: HELD, 18: 4000, 21: HELD},
        ),
        ("start,import_kw|2027-01-13 05:00,1|2027-01-13 08:00,2", {0: HELD, 5: 1000, 8: 2000, 11: HELD}),
        ("Start (UTC),End (UTC),import_kw|2027-01-13 05:00,2027-01-13 06:00,1", {0: HELD, 6: 1000, 7: HELD}),
        (
            "Start date,Start time,End date,End time,import_w|2027-01-11,05:00,2027-01-13,06:00,1",
            {0: 1, 6: HELD},
        ),
        ("end,import_kw|2027-01-13 05:00,1|2027-01-13 06:00,2", {0: HELD, 4: 1000, 5: 2000, 6: HELD}),
    ],
)
def test_rows_become_quarter_hours(tmp_path, text, expected):
    assert steps(tmp_path, text) == expected


@pytest.mark.parametrize("text", ["availability|12:00,13:00,0.4", "Availability (%)|12:00,13:00,40"])
def test_availability_is_a_share(tmp_path, text):
    assert steps(tmp_path, f"from,to,{text}", field="availability_ppm") == {0: 10**6, 12: 400_000, 13: 10**6}


def test_both_clock_changes(tmp_path):
    spring = "from,to,import_kw|2027-03-28 01:00,2027-03-28 05:00,3"
    assert steps(tmp_path, spring, date(2027, 3, 28)) == {0: HELD, 1: 3000, 2: HELD, 3: 3000, 5: HELD}
    rows = (f"2027-10-31 {hour:02}:00,{kw}" for hour, kw in ((0, 9), (1, 9), (2, 8), (2, 4), (3, 6)))
    ends = ("01:45", "02:00", "02:30", "02:00", "02:30", "03:00")
    pairs = (
        f"2027-10-31 {a},2027-10-31 {b},{kw}" for (a, b), kw in zip(pairwise(ends), "98765", strict=True)
    )
    expected = {0: HELD, 1.75: 9000, 2: 6000, 2.5: 5000, 3: HELD}
    assert steps(tmp_path, "|".join(["from,to,import_kw", *pairs]), date(2027, 10, 31)) == expected
    autumn = "|".join(["start,import_kw", *rows])
    assert steps(tmp_path, autumn, date(2027, 10, 31)) == {0: 9000, 2: 4000, 3: 6000, 4: HELD}


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("from,to,import_kw|06:00,07:00,-5", "line 2: import_kw .* must lie from 0"),
        ("from,to,import_kw|06:00,07:00,n/a", 'line 2: import_kw is "n/a"'),
        ("from,to,import_kw|06:00,27:00,5", "no such time"),
        ("from,to,availability|06:00,07:00,80", "from 0 to 1"),
        ("from,to,import_kw,exprot_kw|06:00,07:00,5,5", "exprot_kw.* no direction"),
        ("from,to,import_kw,Export limit|06:00,07:00,5,5", "Export limit.* no unit of power"),
        ("from,to,import_kwh|2027-01-13 06:00,2027-01-13 07:00,5", "import_kwh.* no unit of power"),
        ("from,to,import_kw,Limit (kW)|06:00,07:00,5,5", "Limit .* no direction"),
        ("from,to,remark|06:00,07:00,5", "needs a header line"),
        ("days,from,to,import_kw|sat,06:00,07:00,5", "give each row a date"),
        ("from,to,import_kw|06:00Z,07:00Z,5", "local times"),
        ("from,to,import_kw|06:00,07:00,5|2027-01-13 08:00,2027-01-13 09:00,5", "line 3: .* all rows a date"),
        ("from,to,import_kw|2027-01-13,2027-01-14,5", "Add the time of day"),
        ("from,to,import_kw|2027-01-13 06:00,2027-01-13 07:00,5|2027-01-13 08:00,,5", "line 3: to is empty"),
        ("from,to,import_kw|,07:00,5|08:00,09:00,5", "line 2: from is empty. Write a time of day"),
        ("from,import_kw|06:00,5|06:00,6", "line 3: line 2 has the same time"),
        ("from,import_kw|2027-01-13 06:00,5", "when its row ends"),
        ("from,to,import_kw|2027-01-13 06:00,2027-01-11 05:00,5", "line 2: .* before"),
        ("from,to,import_kw|2027-01-13 06:00,2927-01-13 07:00,5", "The limit is 400 days"),
        ("from,to,import_kw|01/02/2027 06:00,01/02/2027 07:00,5", "2027-01-31 14:00"),
    ],
)
def test_a_bad_limit_file_names_its_fault(tmp_path, text, fault):
    with pytest.raises(InputError, match=fault):
        steps(tmp_path, text)


def places(tmp_path, rows):
    (path := tmp_path / "places.csv").write_text("Member;Node\n" + rows.replace("|", "\n"), "utf-8")
    return read_places(path, ["007", "Mu\u0308ller"], {3, 4})


def test_places_keep_names_as_text(tmp_path):
    assert places(tmp_path, "007;3|Müller;4.0|gone;99|007;3") == {"007": 3, "Mu\u0308ller": 4}


@pytest.mark.parametrize(
    ("text", "member"),
    [
        ("FLAT\N{NO-BREAK SPACE} 2", "flat 2"),
        ("müller", "Mu\u0308ller"),
        ("'=sum", "=sum"),
        ("Ash", "Ash"),
        ("ASH", None),
        ("Muller", None),
    ],
)
def test_a_name_in_a_file_means_the_one_member_that_is_spelt_alike(text, member):
    assert member_finder(["flat 2", "Mu\u0308ller", "=sum", "ash", "Ash"])(text) == member


@pytest.mark.parametrize("rule", [";-", "------;----"])
def test_dashes_under_the_header_are_no_row(tmp_path, rule):
    assert list(places(tmp_path, f"{rule}|007;3|Müller;4").values()) == [3, 4]


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ("Müller;4", 'no row for "007"'),
        ("007;3|Muller;4", "line 3: .* Did you mean"),
        ("007;3|Müller;4|007;4", "Line 2 puts it elsewhere"),
        ("007;3.5|Müller;4", "line 2: .* no node of that id"),
        ("007;3|Müller;5", "line 3: .* no node of that id"),
        ("007;bus 3|Müller;4", "Write the id"),
    ],
)
def test_bad_places_name_their_fault(tmp_path, rows, fault):
    with pytest.raises(InputError, match=fault):
        places(tmp_path, rows)
