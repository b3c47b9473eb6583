"""The operator's guide, as it stands, from the network operator's files to the bank's, with no nodes."""

from datetime import date, timedelta
from decimal import Decimal

import openpyxl

from tests.guides import Guide
from tests.runs.billing.support import check_schema, iban, moved, signed, text_of


def write_operators_file(path, first, last, meters):
    """`meters` has each one's direction, and its kWh in every hour. The days lie in winter."""
    book = openpyxl.Workbook()
    book.active.append(["meter_id", "direction", "timestamp", "kwh"])
    for name, (direction, kwh) in meters.items():
        for hour in range(24 * ((last - first).days + 1)):
            book.active.append(
                [name, direction, f"{first + timedelta(hour // 24)}T{hour % 24:02}:00+01:00", kwh(hour)]
            )
    book.save(path)


def test_two_months_with_a_correction_to_the_first(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    guide, out = Guide("operating.md", with_nodes=False), tmp_path / "invoices"

    def follow(*starts):
        for start in starts:
            ended = cli(*guide.take(start))
            assert ended.code == 0, ended.out + ended.err

    def meters(made_kwh):
        return {
            "home-01": ("generation", lambda hour: made_kwh * (hour % 24 == 12)),
            "home-02": ("consumption", lambda hour: 3 + hour % 2),
            "home-07": ("consumption", lambda hour: 1 + hour % 2),
        }

    write_operators_file("january.xlsx", date(2027, 1, 29), date(2027, 1, 31), meters(2))
    follow("init")
    guide.write_billing(tmp_path / "street")
    follow("simulate", "invoice")
    # Each noon, 2 kWh are shared as 3 to 1, at 0.19. The fee is 2.50, and VAT is 19%.
    assert signed(out, "energy_kwh") == {"home-01": -6, "home-02": 4.5, "home-07": 1.5}
    assert moved(out) == {iban(1): Decimal("1.84"), iban(2): Decimal("4.00"), iban(7): Decimal("3.32")}

    # The panels make twice as much, and the operator now says that they did so on January 31.
    write_operators_file("february.xlsx", date(2027, 1, 31), date(2027, 2, 28), meters(4))
    follow("correct", "simulate", "invoice")
    assert signed(out, "energy_kwh") == {"home-01": -114, "home-02": 85.5, "home-07": 28.5}
    assert moved(out) == {iban(1): Decimal("-18.68"), iban(2): Decimal("22.30"), iban(7): Decimal("9.41")}
    text = text_of(out / "2027-02-home-02.pdf")
    assert "Correction: Bought from the community 1.500" in text and "since: 31 Jan 2027" in text
    for name in ("debits.xml", "credits.xml"):
        check_schema(out / name)
    assert not guide.commands


def test_a_gap_in_one_homes_file_is_mended_as_the_commands_say(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    guide, day = Guide("operating.md", with_nodes=False), date(2027, 1, 31)
    others = {
        "home-01": ("generation", lambda hour: 2 * (hour == 12)),
        "home-02": ("consumption", lambda _: 3),
    }
    gappy = {"home-07": ("consumption", lambda hour: None if 9 <= hour < 15 else 1)}
    write_operators_file("january.xlsx", day, day, others | gappy)
    assert cli(*guide.take("init")).code == cli(*guide.take("simulate")).code == 0
    guide.write_billing(tmp_path / "street")
    _, _, *flags = invoice = guide.take("invoice")
    assert "Not billed: home-07" in cli(*invoice).err

    write_operators_file("better.xlsx", day, day, {"home-07": ("consumption", lambda _: 1)})
    advice = cli("correct", "street/nodes/home-07", "better.xlsx").out
    assert "`wattmesh simulate` again, into a new folder" in advice and "night" not in advice
    assert cli("simulate", "street", "--out", "mended").code == 0
    assert "with the number 4. It is due" in cli("invoice", "mended", *flags).out
    assert signed(tmp_path / "invoices", "energy_kwh")["home-07"] == 0.5
    check_schema(tmp_path / "invoices/debits-2.xml")
