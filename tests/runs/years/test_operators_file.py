"""`correct --each-meter`, a community with no daemons from month to month, and the common meter."""

import json
import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from tests.runs.years.support import flows_of, simulated
from tests.support import edit, rows_of

pytestmark = pytest.mark.soak

VIENNA = ZoneInfo("Europe/Vienna")
TERMS = "--timezone", "Europe/Vienna", "--import-price", 0.30, "--export-price", 0.08
OWNERS = {
    "AT001": "ash",
    "AT002": "birch",
    "AT003": "ash",
    "AT004": "cedar",
    "AT005": "=mill",
    "AT006": "elm",
}
FEEDING = ("AT003", "AT005")
FIRST_FIVE = tuple(OWNERS)[:5]
# The clocks change on 31 March.
MARCH, APRIL = (date(2024, 3, 30), date(2024, 4, 1)), (date(2024, 4, 1), date(2024, 4, 4))
BOTH_MONTHS = MARCH[0], APRIL[1]


def kwh_of(meter, at):
    is_dark = meter in FEEDING and not 7 <= at.astimezone(VIENNA).hour < 18
    return 0 if is_dark else random.Random(f"{meter} {at}").randint(50, 1500) / 1000


def hours(first, end):
    start, stop = (datetime(d.year, d.month, d.day, tzinfo=VIENNA).astimezone(UTC) for d in (first, end))
    return [start + timedelta(hours=hour) for hour in range((stop - start) // timedelta(hours=1))]


def operators_file(path, days, meters=FIRST_FIVE, spans=None, kwh=kwh_of):
    rows = [
        f"{meter},{'generation' if meter in FEEDING else 'consumption'},{at.isoformat()},{kwh(meter, at):.3f}"
        for meter in meters
        for at in hours(*(spans or {}).get(meter, days))
    ]
    path.write_text("\n".join(["meter_id,direction,timestamp,kwh", *rows, ""]))
    return path


def table(path, owners):
    path.write_text("meter,member\n" + "".join(f"{meter},{name}\n" for meter, name in owners.items()))
    return path


def founded(cli, folder, file, meters=FIRST_FIVE, sharing="pro-rata"):
    names = table(folder.with_suffix(".table"), {meter: OWNERS[meter] for meter in meters})
    ended = cli(
        "init", folder, "--meters", file, "--each-meter", "--members", names, *TERMS, "--sharing", sharing
    )
    assert ended.code == 0, ended.err
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def street(cli, tmp_path):
    return founded(cli, tmp_path / "street", operators_file(tmp_path / "march.csv", MARCH))


def test_month_after_month_ends_as_one_file_of_all_months_would(cli, tmp_path, street):
    """In April one member joins and one leaves, and then a corrected March comes."""
    spans = {"AT006": (date(2024, 4, 2), APRIL[1]), "AT004": (APRIL[0], date(2024, 4, 3))}
    march = simulated(cli, street, "march")
    april, names = operators_file(tmp_path / "april.csv", APRIL, OWNERS, spans), {"AT006": "elm"}
    handing = (
        "correct",
        street,
        april,
        "--each-meter",
        "--members",
        table(tmp_path / "new.csv", names),
        "--admit",
    )
    ended = cli(*handing)
    assert ended.code == 0 and '"elm" joins on 2024-04-02' in ended.out, ended.err
    assert 'end early: "cedar" on 2024-04-02' in ended.out and "2024-03-30 to 2024-04-03" in ended.out
    unknown = {
        row["node"]: row["unmetered_slots"] for row in rows_of(simulated(cli, street, "open") / "bills.csv")
    }
    assert {name: slots for name, slots in unknown.items() if slots != "0"} == {"cedar": "24"}
    assert cli("revoke", street, "cedar", "--start", "2024-04-03").code == 0
    assert set(flows_of(march)) < set(flows_of(simulated(cli, street, "april")))

    def better(meter, at):
        return kwh_of(meter, at) + (meter == "AT002" and at.month == 3 and at.hour == 11)

    ended = cli("correct", street, operators_file(tmp_path / "better.csv", MARCH, kwh=better), "--each-meter")
    assert [line.split(":")[0] for line in ended.out.splitlines() if line.endswith("corrected.")] == ["birch"]
    spans["AT004"] = MARCH[0], spans["AT004"][1]
    whole = founded(
        cli,
        tmp_path / "whole",
        operators_file(tmp_path / "all.csv", BOTH_MONTHS, OWNERS, spans, better),
        OWNERS,
    )
    assert flows_of(simulated(cli, street, "last")) == flows_of(simulated(cli, whole, "true"))

    before = contents(street)
    for again in (handing, handing[:4], ("correct", street, tmp_path / "better.csv", "--each-meter")):
        assert "nothing changes" in cli(*again).out and contents(street) == before
    assert "corrected." in cli("correct", street, tmp_path / "march.csv", "--each-meter").out
    assert set(flows_of(march)) < set(flows_of(simulated(cli, street, "back")))


def test_a_file_that_overlaps_the_last_both_corrects_and_adds(cli, tmp_path, street):
    def better(meter, at):
        return kwh_of(meter, at) * (2 if meter == "AT003" and at.day != 30 else 1)

    days = date(2024, 3, 31), APRIL[1]
    later = operators_file(tmp_path / "later.csv", days, kwh=better)
    assert "corrected and added" in cli("correct", street, later, "--each-meter").out
    whole = founded(cli, tmp_path / "whole", operators_file(tmp_path / "all.csv", BOTH_MONTHS, kwh=better))
    assert flows_of(simulated(cli, street, "run")) == flows_of(simulated(cli, whole, "true"))


def test_a_member_with_no_meter_is_named_and_its_days_stay_unknown_until_they_come(cli, tmp_path, street):
    lacking = operators_file(
        tmp_path / "april.csv", APRIL, [meter for meter in FIRST_FIVE if meter != "AT002"]
    )
    assert 'Members with no meter in the file: "birch"' in cli("correct", street, lacking, "--each-meter").out
    bills = {row["node"]: row for row in rows_of(simulated(cli, street, "open") / "bills.csv")}
    assert (bills["birch"]["unmetered_slots"], bills["ash"]["unmetered_slots"]) == ("72", "0")
    assert cli("correct", street, operators_file(tmp_path / "late.csv", APRIL), "--each-meter").code == 0
    whole = founded(cli, tmp_path / "whole", operators_file(tmp_path / "all.csv", BOTH_MONTHS))
    assert flows_of(simulated(cli, street, "run")) == flows_of(simulated(cli, whole, "true"))


def test_a_missing_direction_is_not_taken_for_zero(cli, tmp_path, street):
    files = [[meter for meter in FIRST_FIVE if (meter in FEEDING) == feeds] for feeds in (False, True)]
    taken, given = (operators_file(tmp_path / f"{len(own)}.csv", APRIL, own) for own in files)
    said = cli("correct", street, taken, "--each-meter").out
    assert 'only one direction of "ash"' in said and '"AT003" of "ash"' in said
    assert {r["node"]: r["unmetered_slots"] for r in rows_of(simulated(cli, street, "open") / "bills.csv")}[
        "ash"
    ] == "72"
    assert cli("correct", street, given, "--each-meter").code == 0
    assert all(
        "nothing changes" in cli("correct", street, file, "--each-meter").out for file in (taken, given)
    )
    whole = founded(cli, tmp_path / "whole", operators_file(tmp_path / "all.csv", BOTH_MONTHS))
    assert flows_of(simulated(cli, street, "run")) == flows_of(simulated(cli, whole, "true"))


def test_a_new_tenant_takes_over_a_meter_within_a_file(cli, tmp_path, street):
    handing = "correct", street, operators_file(tmp_path / "april.csv", APRIL), "--each-meter"
    admitting = *handing, "--admit", "--members", table(tmp_path / "new.csv", {"AT004": "fir"})
    assert "who is still a member" in cli(*admitting).err
    assert cli("revoke", street, "cedar", "--start", "2024-04-03").code == 0
    assert 'are in no books: "cedar"' in cli(*handing).out
    assert '"fir" joins on 2024-04-03' in cli(*admitting).out
    whole = founded(cli, tmp_path / "whole", operators_file(tmp_path / "all.csv", BOTH_MONTHS))
    renamed = [row.replace(",fir,", ",cedar,") for row in flows_of(simulated(cli, street, "run"))]
    # The newcomer does not carry what the leaver has rounded off.
    paid = [
        sum(Decimal(row.split(",")[-1]) for row in rows if ",cedar," in row)
        for rows in (renamed, flows_of(simulated(cli, whole, "true")))
    ]
    assert abs(paid[0] - paid[1]) < Decimal("0.001")


def test_bad_input_changes_nothing(cli, tmp_path, street):
    def refused(file, *flags):
        before, ended = contents(street), cli("correct", street, file, *flags)
        assert ended.code == 2 and contents(street) == before
        return " ".join(ended.err.split())

    april, stranger = (
        operators_file(tmp_path / "april.csv", APRIL),
        operators_file(tmp_path / "b.csv", APRIL, OWNERS),
    )
    assert 'match no member: "AT006"' in refused(stranger, "--each-meter")
    assert "pass --each-meter" in refused(april)
    for year, fault in ((2023, "none of those days"), (2025, "months between")):
        other = operators_file(tmp_path / "c.csv", [day.replace(year=year) for day in APRIL])
        assert fault in refused(other, "--each-meter")
    names = table(tmp_path / "names.csv", {"AT006": "pool"})
    assert "cannot name a member" in refused(stranger, "--each-meter", "--members", names, "--admit")
    edit(street / "nodes/cedar/node.toml", "[meter]", "[meter]\nscale = 2")
    assert "no days can be added" in refused(april, "--each-meter")
    edit(street / "nodes/cedar/node.toml", "scale = 2", "")

    assert (
        cli("correct", street, stranger, "--each-meter", "--members", table(names, {"AT006": ""})).code == 0
    )
    assert "nothing changes" in cli("correct", street, stranger, "--each-meter").out


def test_where_the_operator_allocates_nothing_a_stranger_is_only_named(cli, tmp_path):
    street = founded(
        cli, tmp_path / "street", operators_file(tmp_path / "march.csv", MARCH), sharing="own-keys"
    )
    ended = cli("correct", street, operators_file(tmp_path / "april.csv", APRIL, OWNERS), "--each-meter")
    assert ended.code == 0 and 'match no member: "AT006"' in ended.out and "added." in ended.out


def test_the_common_meter_is_held_against_the_members_sum(cli, tmp_path):
    street = founded(
        cli, tmp_path / "street", operators_file(tmp_path / "a.csv", BOTH_MONTHS), sharing="one-meter"
    )
    run = simulated(cli, street, "run")

    def common(unmetered_kwh, columns=2):
        rows = [("timestamp", "import_kwh", "export_kwh")]
        for at in hours(*BOTH_MONTHS):
            net = sum(kwh_of(meter, at) * (-1 if meter in FEEDING else 1) for meter in FIRST_FIVE)
            net += unmetered_kwh(at.astimezone(VIENNA).day)
            rows.append((at.isoformat(), f"{max(net, 0):.3f}", f"{max(-net, 0):.3f}"))
        (tmp_path / "common.csv").write_text("".join(",".join(row[: 1 + columns]) + "\n" for row in rows))
        return "audit", run, "--common-meter", tmp_path / "common.csv"

    ended = cli(*common(lambda day: 0.01), "--json")
    days = json.loads(ended.out, parse_float=Decimal)["common_meter"]
    assert ended.code == 0 and [str(day["difference_kwh"]) for day in days] == ["0.24", "0.23", *["0.24"] * 3]
    ended = cli(*common(lambda day: 0.5 * (day == 2)), "--month", "2024-04")
    assert ended.code == 1 and "on 1 of 3 days. On 2024-04-02" in ended.out and "12.000   large" in ended.out
    ended = cli(*common(lambda day: 0, columns=1), "--json")
    assert ended.code == 0 and not any(day["difference_kwh"] for day in json.loads(ended.out)["common_meter"])
    (tmp_path / "common.csv").write_text((tmp_path / "common.csv").read_text().replace("2024-", "2022-"))
    assert "has no slot" in cli("audit", run, "--common-meter", tmp_path / "common.csv").err
