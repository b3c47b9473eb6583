"""What spreadsheets do to readings: several sheets, times as bare numbers, and web pages named .xls."""

from datetime import datetime, timedelta

import pytest

from tests.formats.support import Home, cell
from tests.formats.test_formats import workbook
from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_protocol.errors import InputError

HOME = Home()
TIMES = [at.replace(tzinfo=None) for at in HOME.starts]
SERIALS = [(at - datetime.fromisoformat("1899-12-30")) / timedelta(1) for at in TIMES]


def table(header, *columns):
    return [header, *map(list, zip(*columns, strict=True))]


def kwh(energy):
    return [wh / 1000 for wh in energy]


LOAD = table(["Zeit", "Bezug kWh"], TIMES, kwh(HOME.load))
HOURS = table(LOAD[0], TIMES[::4], kwh(sum(HOME.load[n : n + 4]) for n in range(0, len(TIMES), 4)))
PAGE = "<html><style>td {}</style><table><tr><th colspan=3>Z&auml;hler<tr><th>Tag<th>Zeit<th>Bezug<br>kWh"
for at, wh in zip(TIMES, HOME.load, strict=True):
    day = "" if at.hour or at.minute else f"<TD rowspan='96'>{at:%d.%m.%Y}</TD>"
    PAGE += f"<TR>{day}<td>&nbsp;{at:%H:%M}</td><td><b>{cell(wh)}</b></td></TR>\n"
OLD_XML = '<?xml version="1.0"?><Workbook><Worksheet ss:Name="a"><Table>' + "".join(
    f'<Row><Cell ss:Index="2"><Data>{time}</Data></Cell><Cell/><Cell><Data>{value}</Data></Cell></Row>'
    for time, value in LOAD
)

FILES = {
    "a web page": lambda: PAGE,
    "a web page in UTF-16": lambda: PAGE.encode("utf-16"),
    "Excel's old XML": lambda: OLD_XML,
    "serials with no name, last": lambda: workbook(table(["Bezug kWh", "Ablesung"], kwh(HOME.load), SERIALS)),
    "serials under titles": lambda: workbook(
        [["Lastgang", "Zeitraum"], ["Kunde", 4711], *table(["Von", "Bezug kWh"], SERIALS, kwh(HOME.load))]
    ),
    "days and their fractions": lambda: workbook(
        table(["Date", "Time", "Usage kWh"], map(int, SERIALS), [at % 1 for at in SERIALS], kwh(HOME.load))
    ),
    "the time after many columns": lambda: workbook([[*[None] * 30, value, time] for time, value in LOAD]),
    "a sheet for each period": lambda: workbook([LOAD[0], *LOAD[97:]], LOAD[:97]),
    "periods that overlap": lambda: workbook(LOAD[:193], [LOAD[0], *LOAD[97:]]),
    "gas on the first sheet": lambda: workbook(Gas=table(LOAD[0], TIMES, kwh(HOME.wind)), Strom=LOAD),
    "a sheet of hours first": lambda: workbook(HOURS, LOAD),
    "an extract on another sheet": lambda: workbook(LOAD, LOAD[:50]),
}


@pytest.mark.parametrize("name", FILES)
def test_the_readings_come_back(understand, name):
    readings = understand(FILES[name]()).readings
    assert (readings.start, readings.load_wh.tolist()) == (HOME.start, HOME.load)


def test_a_sheet_for_each_direction(understand):
    taken, given = (table(["Zeit", "kWh"], TIMES, kwh(energy)) for energy in (HOME.taken, HOME.given))
    readings = understand(workbook(Einspeisung=given, Bezug=taken)).readings
    assert (readings.load_wh.tolist(), readings.generation_wh.tolist()) == (HOME.taken, HOME.given)


def test_a_sheets_name_chooses_among_meters(understand):
    content = workbook(Meier=table(LOAD[0], TIMES, kwh(HOME.wind)), Huber=LOAD)
    with pytest.raises(UnsettledError, match=r'"Huber Bezug kWh". Pass --load-column'):
        understand(content)
    assert understand(content, load_column=("Huber",)).readings.load_wh.tolist() == HOME.load


def test_a_period_that_cannot_be_read_is_not_left_out_in_silence(understand):
    with pytest.raises(UnsettledError, match='sheet "Juli": cannot be read'):
        understand(workbook(Juni=LOAD[:97], Juli=[LOAD[0], *LOAD[97:], [TIMES[-1], "12x"]]))


def test_a_page_with_no_readings_or_vast_cells_is_refused(understand):
    with pytest.raises(InputError, match="no rows with a date"):
        understand("<html><table><tr><td>Please log in</td></tr></table>")
    with pytest.raises(InputError, match="no rows with a date"):
        understand("<html><table><td>A cell in no row</td></table>")
    with pytest.raises(InputError, match="over the limit"):
        understand("<table>" + "<tr><td colspan=9999>" * 5000)
