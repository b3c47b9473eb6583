import json
from datetime import UTC, datetime, timedelta
from io import BytesIO
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from openpyxl import Workbook

from tests.formats.support import DATA, needs_data
from wattmesh._cli.hints import plain_prices
from wattmesh_formats.prices.price_file import read_prices
from wattmesh_formats.tables.hints import Hints
from wattmesh_node.settings.section import Section
from wattmesh_node.settings.tariff import read_tariff
from wattmesh_protocol.errors import InputError

START = datetime(2024, 6, 13, 22, tzinfo=UTC).timestamp()
AREAS = [
    "Datum von;Datum bis;Deutschland/Luxemburg [€/MWh];∅ Anrainer DE/LU [€/MWh];Dänemark 1 [€/MWh]",
    "14.06.2024 00:00;14.06.2024 01:00;1.081,50;1;7",
    "14.06.2024 01:00;14.06.2024 02:00;-5,00;2;-",
    "14.06.2024 02:00;14.06.2024 03:00;20,00;3;9",
]


@pytest.fixture
def tariff(write):
    def tariff(content, settings="", currency="EUR"):
        write(content, "p.csv")
        top = Section.read(write(f'import = {{ file = "p.csv"{settings} }}', "node.toml"), ["import"])
        return read_tariff(top, "import", ZoneInfo("Europe/Berlin"), currency)

    return tariff


@pytest.mark.parametrize(
    ("content", "settings", "expected"),
    [
        (AREAS, ', area = "DE-LU", margin = 0.1', [1_181_500, 95_000, 120_000]),
        (AREAS, ', area = "dänemark 1", gaps = "previous", factor = 1.25', [8750, 8750, 11_250]),
        (["timestamp,price", "2024-06-14 00:00,0.25", "2024-06-14 01:00,-0.01"], "", [250_000, -10_000]),
        (["Start;Preis (ct/kWh)", "14.06.2024 00:00;25,5", "14.06.2024 01:00;3"], "", [255_000, 30_000]),
        (["time,price", "2024-06-14 00:00,81", "2024-06-14 01:00,3"], ', unit = "per-MWh"', [81_000, 3000]),
        (
            ["HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR"]
            + [
                f"2024-06-13 {22 + n}:00;2024-06-14 0{n}:00;DK{k};{70 * k},5;{10 * k + n}"
                for n in (1, 0)
                for k in (1, 2)
            ],
            ', area = "DK2"',
            [20_000, 21_000],
        ),
        (
            ['"MTU (UTC)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"']
            + [
                f'"13/06/2024 {a}:00 - 13/06/2024 {b}:00","BZN|FR","Without Sequence","{price}",""'
                for a, b, price in (("22:00", "23:00", 40), ("23:00", "23:15", 41), ("23:15", "23:30", 42))
            ],
            ', area = "FR"',
            [40_000] * 4 + [41_000, 42_000],
        ),
    ],
    ids=range(7),
)
def test_a_price_file_is_a_tariff(tariff, content, settings, expected):
    series = tariff(content, settings)
    assert (series.start, series.values.tolist()) == (START, expected)


@pytest.mark.parametrize(
    ("content", "settings", "currency", "message"),
    [
        (AREAS, "", "EUR", 'import.file needs area = "NAME" .*Dänemark 1'),
        (AREAS, ', area = "DK2"', "EUR", 'has no area "DK2"'),
        (AREAS, ', area = "DK1"', "EUR", 'needs gaps = "previous" .* after line 2'),
        (AREAS, ', area = "DE"', "DKK", "needs factor = RATE .* in EUR, not DKK"),
        (AREAS, ', aera = "DE"', "EUR", 'Did you mean "area"'),
        (
            ["time,price", "2024-06-14 00:00,81", "2024-06-14 01:00,70"],
            "",
            "EUR",
            'needs unit = "per-kWh" or',
        ),
    ],
    ids=range(6),
)
def test_what_a_price_file_leaves_open_names_its_setting(tariff, content, settings, currency, message):
    with pytest.raises(InputError, match=message):
        tariff(content, settings, currency)


def test_init_gets_plain_prices_and_tells_of_gaps(write, tariff, capsys):
    text = plain_prices(write(AREAS), "Europe/Berlin", "EUR", Hints(), area="DK1")
    assert "1 of 3 intervals missing" in capsys.readouterr().err
    assert tariff(text).values.tolist() == [7000, 7000, 9000]


def entsoe_day(day, *sequences, zone="CET/CEST"):
    """The new platform's export of one day. A sequence's prices count up from its own, or are blank."""
    berlin = ZoneInfo("Europe/Berlin")
    start = datetime(*day, tzinfo=berlin)

    def stamp(instant):
        local = datetime.fromtimestamp(instant, UTC if zone == "UTC" else berlin)
        is_twice = local.utcoffset() != local.replace(fold=1 - local.fold).utcoffset()
        return f"{local:%d/%m/%Y %H:%M:%S}" + f" ({local:%Z})" * is_twice

    quarters = range(int(start.timestamp()), int((start + timedelta(1)).timestamp()), 900)
    return [
        f'"MTU ({zone})","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Period ({zone})",'
        '"Intraday Price (EUR/MWh)"',
        *(
            f'"{stamp(at)} - {stamp(at + 900)}","BZN|DE-LU","{name}","{first and first + n}","",""'
            for n, at in enumerate(quarters)
            for name, first in sequences
        ),
    ]


COUPLED, EXAA = ("Sequence Sequence 1", -10), ("Sequence Sequence 2", 500)


@pytest.mark.parametrize("zone", ["CET/CEST", "UTC"])
@pytest.mark.parametrize(
    ("day", "quarters"), [((2025, 11, 3), 96), ((2025, 3, 30), 92), ((2025, 10, 26), 100)]
)
@pytest.mark.parametrize(
    ("sequences", "settings", "first"),
    [
        ([("Without Sequence", 7)], "", 7),
        ([COUPLED, EXAA], "", -10),
        ([EXAA, COUPLED], ', area = "DE-LU"', -10),
        ([COUPLED, EXAA], ', area = "Sequence 2"', 500),
    ],
)
def test_entsoes_one_day_export_gives_the_coupled_auction(
    tariff, zone, day, quarters, sequences, settings, first
):
    series = tariff(entsoe_day(day, *sequences, zone=zone), settings)
    assert series.start == datetime(*day, tzinfo=ZoneInfo("Europe/Berlin")).timestamp()
    assert series.values.tolist() == [1000 * (first + n) for n in range(quarters)]


def test_entsoes_export_may_be_saved_again_by_a_spreadsheet(tariff):
    export = [line.replace('"', "") for line in entsoe_day((2025, 11, 3), COUPLED, EXAA)]
    assert tariff(export).values.tolist() == list(range(-10_000, 86_000, 1000))


def test_entsoes_old_one_day_export_is_read(tariff):
    hours = [datetime(2024, 4, 3, tzinfo=UTC) + timedelta(hours=n) for n in range(25)]
    rows = [f'"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}","{a.hour}.50","EUR"' for a, b in pairwise(hours)]
    series = tariff(['"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"', *rows])
    assert series.start == datetime(2024, 4, 2, 22, tzinfo=UTC).timestamp()
    assert series.values.tolist() == list(range(500, 24_000, 1000))


@pytest.mark.parametrize("sequences", [[EXAA], [(COUPLED[0], ""), EXAA]])
@pytest.mark.parametrize("settings", ["", ', area = "DE-LU"'])
def test_exaas_earlier_prices_are_taken_only_on_request(tariff, sequences, settings):
    export = entsoe_day((2025, 11, 3), *sequences)
    with pytest.raises(InputError, match=r"no day-ahead prices of sequence 1 yet, only .*Sequence 2"):
        tariff(export, settings)
    assert tariff(export, ', area = "Sequence 2"').values[0] == 500_000


def hours(header, *columns, day="2024-06-14"):
    rows = enumerate(zip(*columns, strict=True))
    return [header, *(";".join([f"{day} {hour:02}:00", *map(str, cells)]) for hour, cells in rows)]


@pytest.mark.parametrize("header", ["Hinta", "price", "Spot price EUR", "Preis (ct)", "Day-ahead (€)"])
@pytest.mark.parametrize("prices", [(0.1, 0.2), (3.61, 2.7), (81, 93)])
def test_the_size_of_prices_never_gives_their_unit(tariff, header, prices):
    content = hours(f"DateTime;{header}", prices)
    with pytest.raises(InputError, match='needs unit = "per-kWh" or'):
        tariff(content)
    assert tariff(content, ', unit = "cents-per-kWh"').values.tolist() == [round(p * 10_000) for p in prices]


@pytest.mark.parametrize(
    ("titles", "header", "first"),
    [
        ([], "Hinta (snt/kWh)", 20_000),
        ([], "Prix (centimes/kWh)", 20_000),
        ([], "Precio c€/kWh", 20_000),
        ([], "Unit rate (p/kWh)", 20_000),
        ([], "Tariff C (EUR/kWh)", 2_000_000),
        ([], "price_per_kwh", 2_000_000),
        ([], "EUR/MWh", 2000),
        (["All prices per kWh"], "Price (cents)", 20_000),
        (["Prices in EUR/MWh", "Volumes in kWh"], "Price", 2000),
    ],
)
def test_a_price_file_states_its_unit_in_any_place(tariff, titles, header, first):
    assert tariff([*titles, *hours(f"Start;{header}", (2, 3))]).values[0] == first


@pytest.mark.parametrize(("currency", "price"), [("EUR", 4.5), ("HUF", 40), ("JPY", 30)])
def test_the_plain_price_format_is_for_a_kwh(tariff, currency, price):
    assert tariff(hours("timestamp;price", (price, price)), currency=currency).values[0] == price * 10**6


@pytest.mark.parametrize("name", ["GEN", "NO 1", "Solar", "Net", "ID", "Home", "#2"])
def test_area_chooses_a_column_of_any_name(tariff, name):
    content = hours(f"Start;{name.replace('#2', 'A')};NOC", (113.5, 99.5), (73.5, 54.5))
    assert tariff(content, f', area = "{name}", unit = "per-MWh"').values.tolist() == [113_500, 99_500]


@pytest.mark.parametrize("header", ["GEN;NOC", "System price;SE3"])
def test_no_column_that_may_be_a_price_is_passed_over(tariff, header):
    with pytest.raises(InputError, match=r"needs area = .*several series"):
        tariff(hours(f"Start;{header}", (113.5, 99.5), (73.5, 54.5)), ', unit = "per-MWh"')


def test_columns_that_are_not_in_use_stop_nothing(tariff):
    prices, other = range(24), ["Not yet published", *range(23)]
    status, remark = ["1.5.259", "1.5.3"] * 12, ["grid works", "export stopped", ""] * 8
    header = "Start;FI EUR/MWh;EE EUR/MWh;Price status;Tila;Remark;Volume (MWh)"
    content = hours(header, prices, other, status, [1, 2] * 12, remark, range(24))
    assert tariff(content, ', area = "FI"').values.tolist() == list(range(0, 24_000, 1000))
    with pytest.raises(InputError, match='prices: "FI EUR/MWh", "EE EUR/MWh"\\.'):
        tariff(content)


@pytest.mark.parametrize(
    "stamp", ["{} Kl. {:02}-{:02}", "{};kl {:02} - {:02}", "{} {:02}-{:02}", "{} klo {:02}:00"]
)
@pytest.mark.parametrize(("day", "count"), [((2024, 6, 3), 24), ((2024, 3, 31), 23), ((2024, 10, 27), 25)])
def test_hours_may_be_written_as_in_the_north(tariff, stamp, day, count):
    zone = ZoneInfo("Europe/Oslo")
    start = int(datetime(*day, tzinfo=zone).timestamp())
    edges = [datetime.fromtimestamp(start + 3600 * n, zone) for n in range(count + 1)]
    rows = [f"{stamp.format(a.date(), a.hour, b.hour)};{n}" for n, (a, b) in enumerate(pairwise(edges))]
    series = tariff([f"Dato{';Tid' * (';' in stamp)};EUR/MWh", *rows])
    assert (series.start, series.values.tolist()) == (start, list(range(0, 1000 * count, 1000)))


def workbook(**sheets):
    book, content = Workbook(), BytesIO()
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line.split(";"))
    book.save(content)
    return content.getvalue()


def test_every_sheet_of_prices_counts(tariff):
    first, second = (
        hours("Start;EUR/MWh", range(n * 24, n * 24 + 24), day=f"2024-06-1{4 + n}") for n in (0, 1)
    )
    means = ["Day;Mean EUR/MWh", "2024-06-14;11.5", "2024-06-15;35.5"]
    series = tariff(workbook(Summary=means, Saturday=second, Friday=first))
    assert (series.start, series.values.tolist()) == (START, list(range(0, 48_000, 1000)))
    areas = workbook(North=first, South=hours("Start;EUR/MWh", [7] * 24))
    with pytest.raises(InputError, match='"North EUR/MWh", "South EUR/MWh"'):
        tariff(areas)
    assert tariff(areas, ', area = "South"').values.tolist() == [7000] * 24


def test_what_init_is_told_for_all_files_answers_the_price_file_too(write):
    file = write(["Start;EUR/MWh", "03/04/2024 00:00;1", "03/04/2024 01:00;2"])
    with pytest.raises(InputError, match=r'--date-order .* Write "m\.csv=" before'):
        plain_prices(file, "UTC", "EUR", Hints())
    assert "2024-04-03T01" in plain_prices(file, "UTC", "EUR", Hints(fallback=Hints(date_order="day-first")))


def test_a_setting_says_which_of_two_prices_counts(tariff):
    content = hours("Start;EUR/MWh", range(24)) + hours("", [50] * 24)[1:]
    with pytest.raises(InputError, match='needs duplicates = "first" or "last"'):
        tariff(content, ', gaps = "previous"')
    assert tariff(content, ', duplicates = "last"').values.tolist() == [50_000] * 24


@needs_data
@pytest.mark.parametrize(
    "name", ["finnish_cents_no_unit.csv", "norwegian_kl_hours.xlsx", "pvpc_gen_column.csv"]
)
def test_the_price_files_that_were_misread(name):
    folder = DATA / "misread/prices"
    right = json.loads((folder / "expected.json").read_text())[name]
    unit = "cents-per-kWh" if "no_unit" in name else right["settings"].get("unit")
    hints = Hints(area=right["settings"].get("area"), price_unit=unit)
    series = read_prices(folder / name, ZoneInfo(right["timezone"]), 0, hints, right["currency"])
    assert series.start == datetime.fromisoformat(right["first_start_utc"]).timestamp()
    assert (len(series.values), series.values[0] / 1e6) == (right["n_intervals"], right["first_price"])
    assert series.values[:24].sum() / 1e6 == pytest.approx(right["first_day_at_1_kw"], abs=1e-4)


@pytest.mark.parametrize("hour", ["H{1} (ct/kWh)", "{0:02}-{1:02}", "Kl. {0:02}-{1:02}"])
def test_prices_may_have_a_row_for_each_day(tariff, hour):
    header = ";".join(["Date", *(hour.format(n, n + 1) for n in range(24)), "Mean"])
    days = [";".join(map(str, [f"2024-06-{day}", *range(24), 11.5])) for day in (14, 15)]
    series = tariff([*["Prices in ct/kWh"] * ("ct" not in hour), header, *days])
    assert (series.start, series.values.tolist()) == (START, list(range(0, 240_000, 10_000)) * 2)


def test_words_in_place_of_a_price_are_a_gap(tariff):
    content = hours("Start;EUR/MWh", (1, "Tietoja ei ole saatavilla", 3))
    with pytest.raises(InputError, match='needs gaps = "previous"'):
        tariff(content)
    assert tariff(content, ', gaps = "previous"').values.tolist() == [1000, 1000, 3000]
