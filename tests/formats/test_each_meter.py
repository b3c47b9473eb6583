"""A whole community in one file, as operators and research data sets write it."""

# A row of an export reads best on one line.
# ruff: noqa: E501

import tomllib
from datetime import date

import pytest

from tests.formats.support import VIENNA, Home, cell, counter, plus, rows
from tests.formats.test_formats import workbook
from tests.support import rows_of
from wattmesh_deploy.community.hints import hints_by_file
from wattmesh_formats.meters.members import understand_members
from wattmesh_formats.meters.meter_file import understand_meter
from wattmesh_protocol.errors import InputError

A, B, C = (Home(seed, minutes=30) for seed in range(3))
T, ZERO, EDGES = A.starts, A.nothing, [A.starts[0], *A.ends]
TERMS = ("--timezone", "Europe/Vienna", "--import-price", "0.30", "--export-price", "0.08", "--each-meter")


def loads(*names):
    return {name: (home.load, ZERO) for name, home in zip(names, (A, B, C), strict=False)}


def with_sun(first, second):
    return {first: (A.load, A.sun), second: (B.load, ZERO)}


def day_rows(head, values):
    return [
        f"{head};{T[n]:%d.%m.%Y};" + ";".join(map(cell, values[n : n + 48])) for n in range(0, len(T), 48)
    ]


def nem12(streams):
    lines = ["100,NEM12,202407010000,MDP,RET"]
    for nmi, suffix, values in streams:
        lines.append(f"200,{nmi},E1B1,1,{suffix},N1,7,kWh,30,")
        lines += [
            f"300,{T[n]:%Y%m%d}," + ",".join(f"{wh / 1000}" for wh in values[n : n + 48]) + ",A"
            for n in (0, 48, 96)
        ]
    return lines


def sheet(header, *columns):
    return [
        header,
        *(
            [at.replace(tzinfo=None), *(wh / 1000 for wh in values)]
            for at, *values in zip(T, *columns, strict=True)
        ),
    ]


HALF_HOURS = ";".join(f"{end:%H:%M}" for end in A.ends[:48])
FILES = {
    "columns": (["time;home-01 (kWh);Bakery (kWh);Haus 3 (kWh)", *rows(T, A.load, B.load, C.load)], loads("home-01", "Bakery", "Haus 3")),
    "columns with a unit in the title": (["All in kWh", "time;MT_001;Anna;House 3", *rows(T, A.load, B.load, C.load)], loads("MT_001", "Anna", "House 3")),
    "numbered columns": (["kWh", "time;1001;1002;1003", *rows(T, A.load, B.load, C.load)], loads("1001", "1002", "1003")),
    "meter numbers in whole Wh": (["Wh", "time;Meter no. 1;Meter no. 2", *rows(T, map(str, A.load), map(str, B.load))], loads("Meter no. 1", "Meter no. 2")),
    "a named total": (["time;A kWh;B kWh;Total kWh;Temperature", *rows(T, A.load, B.load, plus(A.load, B.load), C.load)], loads("A", "B")),
    "a total with another name": (["time;Feeder kWh;A kWh;B kWh", *rows(T, plus(A.load, B.load), A.load, B.load)], loads("A", "B")),
    "totals of each direction": (["time;Flat 1 load kWh;Flat 1 PV kWh;Flat 2 load kWh;Gesamtverbrauch kWh;Total PV kWh", *rows(T, A.load, A.sun, B.load, plus(A.load, B.load), A.sun)], with_sun("Flat 1", "Flat 2")),
    "one curve at three scales": (["time;A kWh;B kWh;C kWh", *rows(T, *([n * wh for wh in A.load] for n in (1, 2, 3)))], {name: ([n * wh for wh in A.load], ZERO) for n, name in enumerate("ABC", 1)}),
    "directions in the names": (["time;h1_consumption_kwh;h2_consumption_kwh;h1_generation_kwh", *rows(T, A.load, B.load, A.sun)], with_sun("h1", "h2")),
    "names like tariffs": (["time;P1 load kWh;P2 load kWh;P1 solar kWh", *rows(T, A.load, B.load, A.sun)], with_sun("P1", "P2")),
    "parties": (["time;Consumer 1 kWh;Producer 1 kWh;Consumer 2 kWh", *rows(T, A.load, A.sun, B.load)], {**loads("Consumer 1", "Consumer 2"), "Producer 1": (ZERO, A.sun)}),
    "a shared roof": (["time;Flat 1 kWh;Flat 2 kWh;PV kWh", *rows(T, A.load, B.load, A.sun)], {**loads("Flat 1", "Flat 2"), "PV": (ZERO, A.sun)}),
    "counters with appliances": (["kWh", "time;res1_grid_import;res1_grid_export;res1_pv;res1_dishwasher;res2_grid_import", *rows(EDGES, *map(counter, (A.taken, A.given, A.sun, [wh // 3 for wh in A.load], B.load)))], with_sun("res1", "res2")),
    "merged headings": ([";Anna;;Ben", "time;Import kWh;Export kWh;Import kWh", *rows(T, A.taken, A.given, B.load)], {"Anna": (A.taken, A.given), "Ben": (B.load, ZERO)}),
    "headings": (["Zählpunkt;AT01;AT02;AT03", "Name;Hof;Eder;Hof Solar", "Richtung;Bezug;Bezug;Einspeisung", "Zeit;kWh;kWh;kWh", *rows(T, A.load, B.load, A.sun)], with_sun("Hof", "Eder")),
    "a date and a time before many": (["date;time;" + ";".join(f"home {n} kWh" for n in range(1, 31)), *rows([f"{at:%d.%m.%Y;%H:%M}" for at in T], *(Home(n, minutes=30).load for n in range(1, 31)))], {f"home {n}": (Home(n, minutes=30).load, ZERO) for n in range(1, 31)}),
    "rows by id": (["LCLid;stdorToU;DateTime;KWH/hh (per half hour)", *rows("MAC1", "Std", T, A.load), *rows("MAC2", "ToU", T, B.load), *rows("MAC3", "Std", T, C.load)], loads("MAC1", "MAC2", "MAC3")),
    "rows by house number": (["time;house;load kWh;pv kWh", *sorted(rows(T, "1", A.load, A.sun) + rows(T, "2", B.load, ZERO))], with_sun("1", "2")),
    "rows by house name": (["time;site;kWh", *rows(T, "House 1", A.load), *rows(T, "House 2", B.load)], loads("House 1", "House 2")),
    "rows in the plain format": (["timestamp;member;load_kwh;generation_kwh", *rows(T, "Anna", A.load, A.sun), *rows(T, "Wind", B.load, ZERO)], with_sun("Anna", "Wind")),
    "rows by meter and direction": (["Meter;Customer;Direction;Start;kWh", *rows("7", "Hof", "import", T, A.load), *rows("8", "Hof", "export", T, A.sun), *rows("9", "Eder", "import", T, B.load)], with_sun("Hof", "Eder")),
    "rows by sensor": (["entity_id;state;last_changed", *(row for name, values in (("anna_import", A.taken), ("anna_export", A.given), ("ben_import", B.load)) for row in rows(f"sensor.{name}_kwh", counter(values), EDGES))], {"anna": (A.taken, A.given), "ben": (B.load, ZERO)}),
    "rows with addresses, and gas": (["time;id;Street;Type;kWh", *rows(T, "a", "M3", "Power", A.load), *rows(T, "b", "Water Lane", "Power", B.load), *rows(T, "c", "Road", "Gas", C.load)], loads("a", "b")),
    "rows with a total": (["time;meter;kWh", *rows(T, "a", A.load), *rows(T, "b", B.load), *rows(T, "Total", plus(A.load, B.load))], loads("a", "b")),
    "many rows": (["time;id;kWh", *(row for n in range(250) for row in rows(T, str(n), Home(n, minutes=30).load))], {str(n): (Home(n, minutes=30).load, ZERO) for n in range(250)}),
    "a row for each day": (["All in kWh", f"Customer;Postcode;Consumption Category;date;{HALF_HOURS}", *day_rows("1;2076;GC", A.load), *day_rows("1;2076;GG", A.sun), *day_rows("2;2076;GC", B.load), *day_rows("2;2076;CL", C.load)], {"1": (A.load, A.sun), "2": (plus(B.load, C.load), ZERO)}),
    "blocks": (["Zählpunkt;AT01", "Start;Bezug kWh", *rows(T, A.load), "Zählpunkt;AT02", "Start;Bezug kWh", *rows(T, B.load)], loads("AT01", "AT02")),
    "NEM12": (nem12([("N1", "E1", A.load), ("N1", "B1", A.sun), ("N2", "E1", B.load)]), with_sun("N1", "N2")),
}  # fmt: skip


def members_in(*paths, table=None, **flags):
    found = understand_members(
        hints_by_file(paths, flags, each_meter=True), VIENNA, table or {}, lambda *_: None
    )
    return {
        name: (one.readings.load_wh.tolist(), one.readings.generation_wh.tolist())
        for name, one in found.items()
    }


@pytest.mark.parametrize("name", FILES)
def test_each_meter_is_a_member(write, name):
    lines, expected = FILES[name]
    found = members_in(write(lines))
    assert sorted(found) == sorted(expected)
    assert found == expected


@pytest.mark.parametrize("name", FILES)
def test_without_the_flag_the_message_names_it(write, name):
    with pytest.raises(InputError, match="--each-meter"):
        understand_meter(write(FILES[name][0]), VIENNA)


def test_a_sheet_for_each_meter(write):
    content = workbook(
        [["Report"]],
        sheet(["time", "load kWh", "pv kWh"], A.load, A.sun),
        sheet(["time", "load kWh"], B.load),
    )
    assert list(members_in(write(content)).values()) == list(with_sun(1, 2).values())
    with pytest.raises(InputError, match="--each-meter"):
        understand_meter(write(content), VIENNA)


@pytest.mark.parametrize("split", ["days", "directions"])
def test_a_community_on_several_sheets(write, split):
    loads_ = sheet(["time", "A kWh", "B kWh"], A.load, B.load)
    if split == "days":
        early = [[time, b] for time, _, b in loads_[:49]]
        late = members_in(write(workbook(early, [loads_[0], *loads_[49:]])))
        assert late == {"A": (A.load[48:], ZERO[48:]), "B": (B.load, ZERO)}
        assert members_in(write(workbook(loads_[:49], [loads_[0], *loads_[49:]]))) == loads("A", "B")
    else:
        suns = sheet(["time", "A kWh", "B kWh"], A.sun, ZERO)
        assert members_in(write(workbook(Load=loads_, PV=suns))) == with_sun("A", "B")


def test_a_main_meter_that_counts_losses_too_is_no_member_unasked(write):
    main = [round(1.05 * wh) for wh in plus(A.load, B.load, C.load)]
    path = write(["time;A kWh;B kWh;C kWh;Main kWh", *rows(T, A.load, B.load, C.load, main)])
    with pytest.raises(InputError, match=r'"Main" is always near the sum.*--members'):
        members_in(path)
    assert members_in(path, table={"Main": ""}) == loads("A", "B", "C")


def test_a_member_is_not_dropped_for_a_word_in_its_name(write):
    path = write(["time;All Saints kWh;Max Huber kWh;Eder kWh", *rows(T, A.load, B.load, C.load)])
    assert members_in(path) == loads("All Saints", "Max Huber", "Eder")
    with pytest.raises(InputError, match="--each-meter"):
        understand_meter(write(["time;Eder kWh;Max Huber kWh", *rows(T, A.load, B.load)]), VIENNA)


def test_nine_members_with_awkward_names_need_no_question(write):
    names = "Miller", "Costa", "Water Lane 3", "Price", "Battery Road 7", "M1", "M2", "M3", "Schmidt"
    homes = {name: Home(seed, minutes=30).load for seed, name in enumerate(names)}
    for lines in (
        ["All in kWh", f"time;{';'.join(names)}", *rows(T, *homes.values())],
        [f"time;{' kWh;'.join(names)} kWh", *rows(T, *homes.values())],
        ["time;meter;kWh", *(row for name, load in homes.items() for row in rows(T, name, load))],
    ):
        assert list(members_in(write(lines)).items()) == [(n, (load, ZERO)) for n, load in homes.items()]


@pytest.mark.parametrize(
    ("header", "values"),
    [("Gas kWh", C.load), ("Cost", [wh // 3 for wh in A.load]), ("Price", [80 + n // 9 for n in range(144)])],
    ids=["gas", "cost", "price"],
)
def test_another_quantity_is_no_member_unasked(write, header, values):
    path = write(
        ["kWh", f"time;A;A battery;B;Tariff price;{header}", *rows(T, A.load, C.wind, B.load, "0,30", values)]
    )
    with pytest.raises(InputError, match=f': "{header.split()[0]}" may or may not be.*--members'):
        members_in(path)
    assert members_in(path, table={header.split()[0]: ""}) == loads("A", "B")


def test_only_its_numbers_make_a_total(write):
    header = (
        "time;Gesamtschule kWh;Total Fitness kWh;A kWh;B kWh;C kWh;D kWh;E kWh;Total Block 1 kWh;Summe kWh"
    )
    homes = [Home(seed, minutes=30).load for seed in range(7)]
    found = members_in(write([header, *rows(T, *homes, plus(*homes[2:4]), plus(*homes))]))
    assert found == {
        name: (load, ZERO)
        for name, load in zip(["Gesamtschule", "Total Fitness", *"ABCDE"], homes, strict=True)
    }


def test_a_meter_named_after_another_is_its_part_only_if_it_fits(write):
    path = write(["time;Eder import kWh;Eder Junior kWh;Hof kWh", *rows(T, A.load, B.load, C.load)])
    with pytest.raises(InputError, match='If "Eder Junior" is a meter of its own, name it in --members'):
        members_in(path)
    assert members_in(path, table={"Eder Junior": "Junior"}) == loads("Eder", "Junior", "Hof")


def test_a_summary_sheet_is_no_meter(write):
    summary = [["Meter", "From", "To", "kWh"], *([name, cell(T[0]), cell(T[-1]), 31.5] for name in "AB")]
    content = workbook(Summary=summary, Data=sheet(["time", "A kWh", "B kWh"], A.load, B.load))
    assert members_in(write(content)) == loads("A", "B")


def test_a_name_may_hold_a_no_break_space(cli, write, tmp_path):
    path = write(["time;meter;kWh", *rows(T, "Haus\xa01", A.load), *rows(T, "Haus\u202f2", B.load)])
    assert members_in(path, table={"Haus\xa02": "Hof\xa0Eder"}) == loads("Haus 1", "Hof Eder")
    files = [write(["time;import kWh", *rows(T, A.load)], f"Haus\xa0{n}.csv") for n in (1, 2)]
    assert cli("init", tmp_path / "c", "--meters", *files, *TERMS[:-1]).code == 0
    assert cli("simulate", tmp_path / "c", "--out", tmp_path / "run").code == 0
    assert {row["node"] for row in rows_of(tmp_path / "run/flows.csv")} == {"Haus\xa01", "Haus\xa02"}


def test_loads_and_panels_in_two_files(write):
    homes, roofs = (
        write(["time;h1 kWh;h2 kWh", *rows(T, A.load, B.load)], "homes.csv"),
        write(["time;h1 kWh", *rows(T, A.sun)], "roofs.csv"),
    )
    assert members_in(homes, roofs, direction=["export"]) == with_sun("h1", "h2")
    with pytest.raises(InputError, match="in an earlier file too"):
        members_in(homes, write(homes.read_bytes(), "again.csv"))


def test_a_direction_answers_only_the_meters_that_leave_it_open(write):
    path = write(["time;a kWh;b kWh;c kWh", *rows(T, A.load, B.sun, C.wind)])
    with pytest.raises(InputError, match=r'"b kWh".*--direction.*"b=" before'):
        members_in(path)
    assert members_in(path, direction=["export", "c=export"]) == {
        "a": (A.load, ZERO),
        "b": (ZERO, B.sun),
        "c": (ZERO, C.wind),
    }
    with pytest.raises(InputError, match='no meter "d", but "a", "b", "c"'):
        members_in(path, direction=["export", "d=export"])
    turbines = write(["time;a kWh;b kWh", *rows(T, A.wind, B.wind)])
    assert members_in(turbines, direction=["export"]) == {"a": (ZERO, A.wind), "b": (ZERO, B.wind)}


def test_a_total_that_the_meters_do_not_make_up_is_asked_about(write):
    path = write(["time;A kWh;B kWh;Total kWh", *rows(T, A.load, B.load, plus(A.load, B.load, C.load))])
    with pytest.raises(InputError, match=r"one may be missing.*--checks warn"):
        members_in(path)
    assert members_in(path, checks=["warn"]) == loads("A", "B")


def test_a_table_joins_meters_and_leaves_some_out(write):
    path = write(["time;a kWh;b kWh;c kWh;Total pv kWh", *rows(T, A.load, B.load, C.load, A.sun)])
    table = {"a": "Hof", "c": "", "Total": "Hof"}
    assert members_in(path, table=table) == with_sun("Hof", "b")
    with pytest.raises(InputError, match='no meter "x"'):
        members_in(path, table=table | {"x": "Hof"})


def test_members_join_and_leave_with_their_data(cli, write, tmp_path):
    late, early = [None] * 60 + B.load[60:], C.load[:48] + [None] * 96
    path = write(["time;a kWh;a pv kWh;late kWh;early kWh", *rows(T, A.load, A.sun, late, early)])
    made = cli(
        "init",
        tmp_path / "c",
        "--meters",
        path,
        *TERMS,
        "--markets",
        "auction,retail,association",
        "--nodes",
        5,
    )
    assert "data from 2024-06-03 to 2024-06-05" in made.out and "lack 6 h" in made.err
    roster = tomllib.loads((tmp_path / "c/community.toml").read_text())["members"]
    stays = {member["name"]: (member.get("joins"), member.get("leaves")) for member in roster[:3]}
    assert stays == {"a": (None, None), "late": (date(2024, 6, 4), None), "early": (None, date(2024, 6, 4))}
    assert cli("simulate", tmp_path / "c", "--out", tmp_path / "run").code == 0
    flows = rows_of(tmp_path / "run/flows.csv")
    for name, energy in (("late", late), ("early", early)):
        booked_kwh = sum(float(row["energy_kwh"]) for row in flows if row["node"] == name)
        assert booked_kwh == pytest.approx(sum(filter(None, energy)) / 1000)


def test_each_member_is_written_in_the_plain_format(cli, write, tmp_path):
    path = write(["time;a/../b kWh;c kWh", *rows(T, A.load, B.load)])
    cli("meter", path, "--timezone", "Europe/Vienna", "--each-meter", "--out", tmp_path / "out")
    written = [
        understand_meter(file, VIENNA).readings.load_wh.tolist()
        for file in sorted((tmp_path / "out").iterdir())
    ]
    assert written == [A.load, B.load]
