"""What `invoice` writes for a month, held against flows.csv, the schemas and a bill worked by hand."""

import json
import re
import shutil
from decimal import ROUND_HALF_UP, Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.runs.billing.support import (
    CREDITOR_ID,
    booked,
    check_schema,
    code_in,
    iban,
    invoice,
    moved,
    owed_to_community,
    payments,
    signed,
    text_of,
    write_billing,
)
from tests.runs.years.support import simulated, statement, street_in_spring
from tests.support import FOUR, ROOT, SIX, edit, rows_of
from wattmesh._billing.documents import documents_of
from wattmesh._billing.settings import load_billing
from wattmesh._billing.sheet import legible
from wattmesh._billing.words import PHRASES
from wattmesh_node.explain.figures import Figures, Line
from wattmesh_node.explain.statement import Statement
from wattmesh_orchestrator.accounts.charges import PARTS
from wattmesh_protocol.markets import MARKETS

MARCH = "2017-03"
WORKBOOK = ROOT.parent / "shared/data/hard-meters/operator_workbook.xlsx"
PRICES = "--timezone", "Europe/Vienna", "--import-price", "0.30", "--export-price", "0.08"


def two_homes(cli, folder, *flags, tariff=""):
    """On the last day of March 2024, which has 23 hours, ash has 2 kWh spare each hour, and birch lacks 3."""
    stamps = ["2024-03-30T23:00Z", *(f"2024-03-31T{hour:02}:00Z" for hour in range(22))]
    for name, cells in (("ash", "0,2"), ("birch", "3,0")):
        rows = "".join(f"{stamp},{cells}\n" for stamp in stamps)
        (folder / f"{name}.csv").write_text(f"timestamp,load_kwh,generation_kwh\n{rows}")
    meters = "--meters", folder / "ash.csv", folder / "birch.csv", "--markets", "retail"
    ended = cli("init", folder / "street", *meters, *PRICES, *flags)
    assert ended.code == 0, ended.err
    edit(folder / "street/nodes/birch/node.toml", "[tariff]", f"[tariff]\n{tariff}")
    assert cli("simulate", folder / "street", "--out", folder / "run").code == 0
    return folder / "run"


def table_of(out):
    return (out / "invoices.csv").read_text().splitlines()


def test_a_bill_worked_by_hand(cli, tmp_path):
    run = two_homes(cli, tmp_path, "--sharing", "pro-rata", "--price", "0.15", "--network-fee", "0.02")
    billing = write_billing(tmp_path, ["ash", "birch"], {"ash": {"vat": "13%"}})
    invoice(cli, run, "2024-03", billing, out := tmp_path / "out")
    # 46 kWh at 0.15 are 6.90, and their fee is 0.92.
    assert table_of(out) == [
        "number,member,kind,energy_kwh,net,vat,gross",
        "1,ash,invoice,0.000,2.50,0.50,3.00",
        "2,ash,credit,46.000,6.90,0.90,7.80",
        "3,birch,invoice,46.000,10.32,2.06,12.38",
    ]
    assert moved(out) == {iban(1): Decimal("-4.80"), iban(2): Decimal("12.38")}
    for path in (out / "debits.xml", out / "credits.xml"):
        check_schema(path)
        assert "<FinInstnId />" not in path.read_text() and iban(9999) in path.read_text()
    debit = payments(out / "debits.xml")[iban(2)]
    assert [debit.findtext(f".//{{*}}{tag}") for tag in ("MndtId", "DtOfSgntr")] == ["M-2", "2016-12-31"]
    reference = debit.findtext(".//{*}EndToEndId")
    assert reference[:2] == "RF" and int(f"{reference[4:]}2715{reference[2:4]}") % 97 == 1

    text = text_of(out / "2024-03-birch.pdf")
    # Alone, 69 kWh cost 20.70. Now 23 kWh cost 6.90, beside 6.90 and 0.92.
    for words in ("Invoice no. 3", "46.000 0.1500 20% €6.90", "alone: €5.98", "VAT: €1.42", "To pay: €12.38"):
        assert words in text
    assert all(words in text for words in (reference, CREDITOR_ID, "M-2", "23.000 kWh from the grid"))
    code = code_in(out / "2024-03-birch.pdf").splitlines()
    assert code[0] == "BCD" and code[5:] == ["Sunny Street", iban(9999), "EUR12.38", "", reference]
    assert "You receive: €4.80" in text_of(out / "2024-03-ash.pdf")
    assert code_in(out / "2024-03-ash.pdf") == payments(out / "credits.xml")[iban(1)].findtext(
        ".//{*}EndToEndId"
    )


def test_behind_one_meter_the_utilitys_part_is_passed_on_with_no_second_vat(cli, tmp_path):
    flags = "--sharing", "one-meter", "--price", "0.15"
    run = two_homes(cli, tmp_path, *flags, tariff="vat = 0.10\nstanding_charge = 1.0")
    invoice(cli, run, "2024-03", write_billing(tmp_path, ["ash", "birch"], fee=0), out := tmp_path / "out")
    # The utility gets 6.90 for 23 kWh, 1.00 for the day, and 0.79 of VAT.
    assert table_of(out)[1:] == [
        "1,ash,credit,46.000,6.90,0.00,6.90",
        "2,birch,invoice,69.000,15.59,1.38,16.97",
    ]
    assert "standing charge €1.00 VAT in the utility's bill €0.79" in text_of(out / "2024-03-birch.pdf")
    own = statement(cli, run, "2024-03")["members"]["birch"]
    assert own["community"] == Decimal("15.59") and list(own["utility_parts"]) == [
        "imports",
        "standing charge",
        "VAT",
    ]


def test_all_markets_are_billed_and_an_outside_buyer_pays_only_for_what_it_bought_here(cli, tmp_path):
    terms = {"markets": MARKETS, "battery_wh": 3000, "trial_days": 0, "fee": 20_000, "sharing": "one-meter"}
    street = street_in_spring(tmp_path / "street", SIX, days=6, **terms)
    run = simulated(cli, street, "run", "--start", "2017-03-30", "--days", 2)
    invoice(cli, run, MARCH, write_billing(tmp_path, [*SIX, "buyer"]), out := tmp_path / "out")
    books, billed = booked(run, [MARCH]), signed(out, "net")
    assert (
        books["buyer", "utility"] > 1
        and abs(billed["buyer"] - owed_to_community(books, "buyer")) <= 0.005 < billed["buyer"]
    )
    for name in SIX:
        assert abs(billed[name] - Decimal("2.50") - owed_to_community(books, name, one_meter=True)) <= 0.005


def test_a_reward_that_outweighs_the_price_is_credited_and_other_currencies_have_no_bank_files(cli, tmp_path):
    flags = "--sharing", "pro-rata", "--price", "0.10", "--network-fee", "-0.11", "--currency", "CHF"
    run = two_homes(cli, tmp_path, *flags)
    ended = invoice(
        cli, run, "2024-03", write_billing(tmp_path, ["ash", "birch"], fee=0), out := tmp_path / "out"
    )
    assert table_of(out)[2:] == [
        "2,birch,invoice,46.000,4.60,0.92,5.52",
        "3,birch,credit,0.000,5.06,1.01,6.07",
    ]
    assert "SEPA takes only euros" in ended.out and not list(out.glob("*.xml"))
    assert re.search(r"You receive: CHF ?0.55", text_of(out / "2024-03-birch.pdf"))


@pytest.mark.parametrize("currency", ["eur", "€"])
def test_the_euro_has_bank_files_however_it_is_written(cli, tmp_path, currency):
    run = two_homes(cli, tmp_path, "--sharing", "pro-rata", "--currency", currency)
    invoice(cli, run, "2024-03", write_billing(tmp_path, ["ash", "birch"]), out := tmp_path / "out")
    assert sorted(path.name for path in out.glob("*.xml")) == ["credits.xml", "debits.xml"]


def test_the_operators_workbook_is_invoiced_at_its_own_shared_kwh(cli, tmp_path):
    if not WORKBOOK.exists():
        pytest.skip("../shared/data is absent")
    points = json.loads(WORKBOOK.with_name("expected.json").read_text())[WORKBOOK.name]["points"].values()
    street, run, out = tmp_path / "street", tmp_path / "run", tmp_path / "out"
    assert (
        cli("init", street, "--meters", WORKBOOK, "--each-meter", *PRICES, "--sharing", "pro-rata").code == 0
    )
    assert cli("simulate", street, "--out", run).code == 0
    billing = write_billing(tmp_path, dict.fromkeys(point["name"] for point in points))
    assert "The readings end on 2024-05-08" in invoice(cli, run, "2024-05", billing, out).out
    billed = {(row["member"], row["kind"]): float(row["energy_kwh"]) for row in rows_of(out / "invoices.csv")}
    kinds = {"CONSUMPTION": "invoice", "GENERATION": "credit"}
    shared = {(point["name"], kinds[point["direction"]]): point["shared_kwh"] for point in points}
    assert billed == shared | {("Halle", "invoice"): 0}

    assert cli("simulate", street, "--out", short := tmp_path / "short", "--days", 2).code == 0
    billing = write_billing(tmp_path / "other", dict.fromkeys(point["name"] for point in points))
    assert "is a draft" in invoice(cli, short, "2024-05", billing, tmp_path / "none", code=1).err


NAMES = {
    "home-01": (
        "de",
        "Jürgen Łukasz Müller & Söhne <b>GmbH</b>",
        "Rechnung Nr. 1",
        "Mitgliedsbeitrag 20 % 2,50 €",
    ),
    "home-02": ("fr", "Γιώργος Παπαδόπουλος", "Facture n° 3", "Cotisation 20 % 2,50 €"),
    "home-03": ("en", "Иван Петров {0} %s \\) ]]>", "Credit note no. 5", "Membership fee 20% €2.50"),
    "home-04": ("", '=HYPERLINK("x?a") 山田 שלום \x07🌞 ' + "W" * 200, "Facture n° 6", "mars 2017"),
}


def test_names_stay_text_in_each_language_and_script(cli, run, tmp_path):
    changes = {member: {"language": language, "name": name} for member, (language, name, *_) in NAMES.items()}
    changes["home-01"]["mandate"] = "Mandate-0815"
    billing = write_billing(tmp_path, FOUR, changes, more='language = "fr"')
    ended = invoice(cli, run, MARCH, billing, out := tmp_path / "out")
    assert "lacks letters for home-04" in ended.out
    for member, (_, name, *phrases) in NAMES.items():
        text = text_of(out / f"{MARCH}-{member}.pdf")
        assert all(phrase in text for phrase in phrases) and (name in text or member == "home-04")
    assert '=HYPERLINK("x?a") ShanTian slvm [U+0007]:sun_with_face:' in text and text.count("W") >= 200
    names = {}
    for path in out.glob("*.xml"):
        check_schema(path)
        names |= {account: one.findtext(".//{*}Nm") for account, one in payments(path).items()}
    assert names[iban(1)] == "Jurgen Lukasz Muller + Sohne (b)GmbH(/b)" and "Ivan Petrov" in names[iban(3)]
    assert len(names) == 4 and all(
        re.fullmatch(r"[\w/?:().,'+ -]{9,70}", own, re.ASCII) for own in names.values()
    )

    stored = b"".join(path.read_bytes() for path in run.rglob("*") if path.is_file())
    assert not [
        secret for secret in ("Müller", "Main Street", iban(1), "Mandate-0815") if secret.encode() in stored
    ]
    assert not any(path.stat().st_mode & 0o077 for path in (out, *out.iterdir(), billing.with_suffix(".db")))


def test_a_member_whose_own_name_is_a_formula_or_a_path(cli, spring, tmp_path):
    name, street = "=1+1/../x", shutil.copytree(spring / "street", tmp_path / "street")
    for path in (street / "community.toml", street / "nodes/home-02/node.toml"):
        edit(path, 'name = "home-02"', f'name = "{name}"')
    (street / "nodes/home-02").rename(street / "nodes/=1+1%2F..%2Fx")
    assert cli("simulate", street, "--out", tmp_path / "run").code == 0
    invoice(cli, tmp_path / "run", MARCH, write_billing(tmp_path, [*FOUR, name]), out := tmp_path / "out")
    assert rows_of(out / "invoices.csv")[0]["member"] == f"'{name}"
    assert name in text_of(out / f"{MARCH}-=1+1%2F..%2Fx.pdf")


def test_a_member_without_a_mandate_is_asked_for_a_transfer(cli, run, tmp_path):
    billing = write_billing(tmp_path, FOUR, {"home-02": {"mandate": "", "mandate_date": ""}})
    assert "To be transferred by 1 member" in invoice(cli, run, MARCH, billing, out := tmp_path / "out").out
    assert iban(2) not in moved(out) and "Please transfer this by" in text_of(out / f"{MARCH}-home-02.pdf")
    net = owed_to_community(booked(run, [MARCH]), "home-02").quantize(Decimal("0.01"), ROUND_HALF_UP)
    assert signed(out, "net")["home-02"] == net + Decimal("2.50")


@given(st.characters(exclude_categories=("C", "M", "Z")))
def test_no_letter_vanishes(letter):
    assert legible(letter).strip()


def test_each_part_of_a_tariff_has_its_phrases_and_each_language_the_same_gaps():
    assert PHRASES.keys() >= set(PARTS)
    assert all(len({phrase.count("{}") for phrase in phrases}) == 1 for phrases in PHRASES.values())


amounts, energies = st.integers(-(10**11), 10**11), st.integers(-(10**5), 10**5)
figures = st.builds(
    lambda traded, imported_wh, paid, fees: Figures(
        {"pool": traded}, {}, {"imports": Line(imported_wh, paid)}, fees
    ),
    *(st.builds(Line, energies, amounts, energies, amounts), energies, amounts, amounts),
)


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    return load_billing(write_billing(tmp_path_factory.mktemp("billing"), ["ash"], {"ash": {"vat": "0.13"}}))


@given(figures, figures)
def test_any_figures_give_positive_documents_that_add_up(settings, own, corrections):
    stated = Statement(1, "", "ash", 1, None, "EUR", "", own, corrections)
    documents = documents_of(stated, settings, settings.payer("ash"), iter((1, 2)), pays_membership=True)
    assert all(min(own.energy_wh, own.net, own.vat) >= 0 for own in documents)
    net, energy_wh = (
        sum(getattr(one, field) * {"invoice": 1, "credit": -1}[one.kind] for one in documents)
        for field in ("net", "energy_wh")
    )
    lines = [
        line for one in (own, corrections) for line in (one.neighbours["pool"], one.passed_on["imports"])
    ]
    exact = sum(line.paid - line.earned for line in lines) + own.fees + corrections.fees
    assert abs((net - 250) * 10**7 - exact) <= 10**7 / 2
    assert stated.total == stated.community == net - 250
    assert energy_wh == sum(line.bought_wh - line.sold_wh for line in lines)
