"""`audit --meters`, with files as a network operator would send them."""

import json
from datetime import datetime, timedelta

import pytest

from tests.runs.commands.test_commands import assert_refused
from tests.support import APRIL, FOUR, rows_of, street_folder
from wattmesh import Community


@pytest.fixture(scope="session")
def street(tmp_path_factory):
    folder = street_folder(tmp_path_factory.mktemp("audited") / "street", days=5, battery_wh=3000)
    Community.load(folder).simulate(APRIL, 2, out=folder / "run")
    return folder


def operators_file(street, path, change=lambda name, row: row, parts=1, names=FOUR):
    lines = ["timestamp,meter,import_kwh,export_kwh"]
    for name, label in zip(FOUR, names, strict=False):
        for row in filter(
            None, (change(name, row) for row in rows_of(street / "nodes" / name / "meter.csv"))
        ):
            net = (float(row["load_kwh"]) - float(row["generation_kwh"])) / parts
            for part in range(parts):
                stamp = datetime.fromisoformat(row["timestamp"]) + timedelta(hours=part / parts)
                lines.append(f"{stamp.isoformat()},{label},{max(net, 0):.3f},{max(-net, 0):.3f}")
    path.write_text("\n".join(lines))
    return path


def named(cli, street, *flags):
    ended = cli("audit", *flags, street / "run", "--json")
    members = [name for finding in json.loads(ended.out)["findings"] for name in finding["members"]]
    assert ended.code == bool(members)
    return members


@pytest.mark.parametrize("parts", [1, 4])
def test_only_the_member_whose_readings_differ_is_named(cli, street, tmp_path, parts):
    def one_hour_more(name, row):
        return row | {"load_kwh": 9} if (name, row["timestamp"][:13]) == ("home-03", "2017-04-04T12") else row

    true = operators_file(street, tmp_path / "true.csv", parts=parts)
    other = operators_file(street, tmp_path / "other.csv", one_hour_more, parts)
    assert named(cli, street, "--meters", true) == []
    assert named(cli, street, "--meters", other) == ["home-03"]
    assert "in 1 of 48 intervals" in cli("audit", street / "run", "--meters", other).out


def test_a_gap_in_the_operators_file_names_nobody(cli, street, tmp_path):
    gappy = operators_file(
        street, tmp_path / "a.csv", lambda _, row: "04-04T1" not in row["timestamp"] and row
    )
    assert named(cli, street, "--meters", gappy) == []


def test_a_folder_has_a_file_for_each_member_and_the_missing_are_listed(cli, street, tmp_path):
    for name, source in (("home-01", "home-01"), ("home-02", "home-04")):
        (tmp_path / f"{name}.csv").write_bytes((street / "nodes" / source / "meter.csv").read_bytes())
    assert named(cli, street, "--meters", tmp_path) == ["home-02"]
    assert ": home-03, home-04." in cli("audit", street / "run", "--meters", tmp_path).out


def test_meters_under_other_names_need_a_table(cli, street, tmp_path):
    numbered = operators_file(street, tmp_path / "numbered.csv", names=("AT001", "AT002"))
    ended = cli("audit", street / "run", "--meters", numbered)
    assert ended.code == 2 and "--members" in ended.err
    (tmp_path / "table.csv").write_text("meter,member\nAT001,home-01\nAT002,home-04\n")
    assert named(cli, street, "--meters", numbered, "--members", tmp_path / "table.csv") == ["home-04"]
    assert_refused(cli("audit", street / "run", "--members", tmp_path / "table.csv"), "--meters")


def test_a_file_of_imports_alone_does_not_vouch_for_less_import_than_it_shows(cli, street, tmp_path):
    """home-03 also exports, so its ledger could pass any import off as netted against that."""

    def imports_only(path, change=lambda name, row: row):
        lines = operators_file(street, path, change).read_text().splitlines()
        path.write_text("\n".join(line.rpartition(",")[0] for line in lines))
        return path

    def more_at_night(name, row):
        return row | {"load_kwh": 9} if (name, row["timestamp"][:13]) == ("home-03", "2017-04-04T02") else row

    true, more = imports_only(tmp_path / "true.csv"), imports_only(tmp_path / "more.csv", more_at_night)
    assert named(cli, street, "--meters", true) == []
    said = cli("audit", street / "run", "--meters", true).out
    assert "has no export register for home-01, home-03" in said
    assert named(cli, street, "--meters", more) == ["home-03"]
    assert "both registers" in cli("audit", street / "run", "--meters", more).out
