"""What a file's own arithmetic shows, and what is said about it."""

import io
from datetime import date, datetime, time, timedelta

import pytest
import xlwt

from tests.formats.support import VIENNA, Home, cell, counter, minus, rows
from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_protocol.errors import InputError

HOME = Home()


@pytest.mark.parametrize("spring", [0, 1])
@pytest.mark.parametrize("autumn", [0, 1])
def test_one_file_may_write_each_clock_change_its_own_way(understand, spring, autumn):
    home = Home(first=date(2024, 3, 30), days=215, minutes=60)
    ends = [
        start.replace(tzinfo=None) + timedelta(hours=1) if (spring, autumn)[end.month > 6] else end
        for start, end in zip(home.starts, home.ends, strict=True)
    ]
    found = understand(["Zeit;Bezug kWh", *rows(ends, home.load)])
    assert (found.readings.start, found.readings.load_wh.tolist()) == (home.start, home.load)


def test_a_clock_change_shows_ends_where_midnight_misleads(understand):
    home = Home(first=date(2024, 3, 29), days=4)
    ends = [start.replace(tzinfo=None) + timedelta(minutes=15) for start in home.starts]
    found = understand(["Zeit;Bezug kWh", *rows(ends[95:], home.load[95:])])
    assert found.readings.start == home.start + 95 * 900 and "clock change" in dict(found.facts)["Stamps"]


def test_a_lone_value_at_a_skipped_time_gets_no_advice_to_shift_the_rest(understand):
    home = Home(first=date(2024, 3, 30))
    lines = ["Start;Bezug kWh", *rows(home.starts, home.load), "31.03.2024 02:00;9", "31.03.2024 02:15;"]
    with pytest.raises(InputError, match=r"line 286.*Mend that row"):
        understand(lines)


def test_a_coarse_hourly_counter_shows_ends_that_begin_at_midnight(understand):
    readings = [wh // 10 * 10 if n % 4 == 3 else None for n, wh in enumerate(counter(HOME.load)[1:])]
    found = understand(["Zeit;Verbrauch kWh;Zählerstand kWh", *rows(HOME.ends, HOME.load, readings)[95:-1]])
    assert found.readings.start == HOME.start + 95 * 900 and "counter" in dict(found.facts)["Stamps"]


def test_two_counters_that_are_read_at_different_times_are_kept_apart(understand):
    times = [HOME.starts[0], *HOME.ends]
    later = [at + timedelta(minutes=5) for at in times]
    for header, labels in (("entity_id", ("sensor.a", "sensor.b")), ("remark", ("", ""))):
        lines = rows(times, labels[0], counter(HOME.load)) + rows(
            later, labels[1], counter(HOME.wind, 900_000)
        )
        with pytest.raises(UnsettledError, match="several channels"):
            understand([f"time;{header};import kWh", *sorted(lines)])


def test_an_interval_far_above_its_neighbours_is_asked_about(understand):
    load = [*HOME.load[:50], 9000, *HOME.load[51:]]
    lines = ["Start;Bezug kWh", *rows(HOME.starts, load)]
    with pytest.raises(UnsettledError, match=r"line 52.* 9 kWh in one interval.*--checks warn"):
        understand(lines)
    found = understand(lines, checks="warn")
    assert found.readings.load_wh.tolist() == load and "9 kWh in one interval" in found.notes[0]


def test_a_car_that_charges_is_no_fault(understand):
    load = [*HOME.load[:50], 5500, 5500, 5500, *HOME.load[53:]]
    assert understand(["Start;Bezug kWh", *rows(HOME.starts, load)]).notes == []


def test_totals_for_hours_among_quarters(understand):
    hours = rows(HOME.starts[::4], HOME.ends[3::4], [sum(HOME.load[n : n + 4]) for n in range(0, 288, 4)])
    found = understand(["Von;Bis;Bezug kWh", *rows(HOME.starts, HOME.ends, HOME.load), *hours])
    assert found.readings.load_wh.tolist() == HOME.load and "totals" in dict(found.facts)["Checked"]


def test_a_total_over_a_gap_is_no_contradiction(understand):
    lines = [*rows(HOME.starts, HOME.ends, HOME.load), *rows(HOME.starts, HOME.ends[-1:], [sum(HOME.load)])]
    found = understand(["Von;Bis;Bezug kWh", *lines[:100], *lines[140:]])
    assert found.intervals == 248 and "Checked" not in dict(found.facts)


def test_a_table_of_days_beside_the_intervals_is_a_check(understand):
    days = [f"{at:%d.%m.%Y}" for at in HOME.starts[::96]] + [""] * 300
    sums = [sum(HOME.load[n : n + 96]) for n in (0, 96, 192)] + [None] * 300
    assert "Checked" in dict(
        understand(["Start;kWh;Tag;kWh", *rows(HOME.starts, HOME.load, days, sums)]).facts
    )
    sums[1] *= 2
    with pytest.raises(UnsettledError, match="line 3: a total is"):
        understand(["Start;kWh;Tag;kWh", *rows(HOME.starts, HOME.load, days, sums)])


def test_a_row_of_sums_is_compared(understand):
    lines = ["Start;Bezug kWh", *rows(HOME.starts, HOME.load)]
    assert "row of sums" in dict(understand([*lines, f"Summe;{cell(sum(HOME.load))}"]).facts)["Checked"]
    assert understand(
        ["Total days;3", *lines, "Average;0,2", "Total cost;19,40", "Total;0,06 MWh"]
    ).import_kwh
    with pytest.raises(UnsettledError, match=r"line 290: .* come to 7, but its values add up"):
        understand([*lines, "Summe;7"])


@pytest.mark.parametrize("place", ["above", "below", "beside"])
def test_power_under_a_header_for_energy_is_found_by_its_sums(understand, place):
    power, total = [4 * wh for wh in HOME.load], f"Gesamtverbrauch;{cell(sum(HOME.load))}"
    lines = ["Start;Bezug kWh", *rows(HOME.starts, power)]
    days = [
        f"{HOME.starts[n]:%d.%m.%Y};" + ";".join(map(cell, [*power[n : n + 96], sum(HOME.load[n : n + 96])]))
        for n in (0, 96, 192)
    ]
    times = ";".join(f"{at:%H:%M}" for at in HOME.starts[:96])
    content = {
        "above": [total, *lines],
        "below": [*lines, total],
        "beside": [f"Tag;{times};Summe kWh", *days],
    }
    with pytest.raises(UnsettledError, match="--unit"):
        understand(content[place])
    assert understand(content[place], unit="kW").readings.load_wh.tolist() == HOME.load


def test_only_what_is_used_is_printed_as_used(understand):
    lines = ["Start;Verbrauch kWh;Bezug kWh", *rows(HOME.starts, HOME.load, HOME.load)]
    assert [topic for topic, _ in understand(lines).facts if topic in ("Load", "Import")] == ["Import"]


def test_a_column_that_is_named_twice_counts_once(understand):
    lines = ["Start;A kWh;B kWh", *rows(HOME.starts, HOME.load, HOME.wind)]
    assert understand(lines, load_column=("#2", "A kWh")).readings.load_wh.tolist() == HOME.load
    with pytest.raises(UnsettledError, match='has no "#9", but "A kWh", "B kWh"'):
        understand(lines, load_column=("#9",))


def test_the_mean_day_is_drawn_on_the_communitys_clock(cli, write):
    path = write(["Start;Load kWh;PV kWh", *rows(HOME.starts, HOME.load, HOME.sun)])
    lines = cli("meter", path, "--timezone", "Europe/Vienna").out.splitlines()
    axis, bars = next(line for line in lines if line.startswith("Mean day")), lines[-1]
    lit = [place for place in range(12, 60) if bars[place] != " "]
    assert bars.startswith(" generation") and (lit[0], lit[-1]) == (axis.index("9") - 2, axis.index("18") - 3)


def test_an_old_workbook(understand):
    book, content = xlwt.Workbook(), io.BytesIO()
    book.add_sheet("Cover").write(0, 0, "Report")
    sheet, dates, times = book.add_sheet("Data"), *map(xlwt.easyxf, ("", ""), ("DD.MM.YYYY", "hh:mm"))
    for place, name in enumerate(("Datum", "Zeit von", "Bezug kWh")):
        sheet.write(0, place, name)
    for row, (at, wh) in enumerate(zip(HOME.starts, HOME.load, strict=True), start=1):
        sheet.write(row, 0, datetime.combine(at.date(), time()), dates)
        sheet.write(row, 1, at.time(), times)
        sheet.write(row, 2, (wh + 1000) / 1000)
    book.save(content)
    found = understand(content.getvalue()).readings
    assert (found.start, (found.load_wh - 1000).tolist()) == (HOME.start, HOME.load)
    with pytest.raises(InputError, match="encrypted or damaged"):
        understand(content.getvalue()[:3000])


def test_every_number_is_accounted_for_in_one_line(understand):
    header, halves = "Start;Bezug kWh;Bezug kW;Herd kWh;Kosten (€);Leer kWh", [wh // 2 for wh in HOME.load]
    lines = rows(HOME.starts, HOME.load, [4 * wh for wh in HOME.load], halves, HOME.wind, HOME.nothing)
    found = understand([header, *lines, lines[5], f"Summe;{cell(sum(HOME.load))}"])
    assert dict(found.facts)["Values"] == (
        "288 used. The rest: totals (1), repeats (290), parts of those used (289), columns of zeros (289), "
        "other quantities and codes (289)"
    )


def test_words_in_place_of_a_number_are_unknown(understand):
    load = [*HOME.load[:20], *["Ei kulutustietoja tällä ajanjaksolla."] * 200, *HOME.load[220:]]
    readings = understand(["Start;kWh", *rows(HOME.starts, load)]).readings
    assert readings.is_known.tolist() == [isinstance(wh, int) for wh in load]
    assert readings.load_wh[readings.is_known].tolist() == HOME.load[:20] + HOME.load[220:]
    with pytest.raises(InputError, match=r'line 22: kWh is "0,2 \(E\)"'):
        understand(["Start;kWh", *rows(HOME.starts, [*HOME.load[:20], "0,2 (E)", *HOME.load[21:]])])


def test_a_first_row_of_zeros_leaves_the_stamps_open(understand):
    lines = ["Zeit;Bezug kWh", *rows(HOME.starts, [0, *HOME.load[:-1]])]
    with pytest.raises(UnsettledError, match="--stamps"):
        understand(lines)
    assert understand(lines, stamps="end").readings.start == HOME.start - 900


def test_what_a_supplier_bills_both_ways_has_passed_the_grid_meter(understand):
    header = "Start;Consumption kWh;Consumption costs;Production kWh;Production costs"
    found = understand([header, *rows(HOME.starts, HOME.load, HOME.wind, minus(HOME.sun), HOME.wind)])
    assert (found.readings.import_wh.tolist(), found.readings.export_wh.tolist()) == (HOME.load, HOME.sun)


def test_an_autumn_hour_on_another_clock_is_no_duplicate(understand):
    home = Home(first=date(2024, 10, 26))
    lines = ["Start;Bezug kWh", *rows(home.starts, home.load)]
    with pytest.raises(UnsettledError, match=r"both rows count\. Pass --file-timezone"):
        understand(lines, "UTC")
    assert understand(lines, "UTC", file_timezone=VIENNA).readings.load_wh.tolist() == home.load
