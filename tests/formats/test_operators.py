"""SDAT-CH and MSCONS, written here from a known home's energy."""

import gzip
import json
from datetime import UTC, date, datetime

import pytest

from tests.formats.support import DATA, VIENNA, Home, needs_data, plus
from wattmesh_formats.meters.members import understand_members
from wattmesh_formats.meters.meter_file import read_meter, understand_meter
from wattmesh_formats.tables.hints import Hints
from wattmesh_protocol.errors import InputError

A, B = Home(0, days=1), Home(1, days=1)
ONE, TWO, THREE = (f"CH10000001234500000000000000000{n}" for n in ("01", "02", "03"))
SPRING, AUTUMN = Home(2, date(2024, 3, 31), 1), Home(3, date(2024, 10, 27), 1)


def tag(name, *content):
    return f"<rsm:{name}>{''.join(map(str, content))}</rsm:{name}>"


def block(point, way, energy, start=A.start, flags=None, product="8716867000030", unit="KWH"):
    first, last = (f"{datetime.fromtimestamp(start + 900 * n, UTC):%FT%TZ}" for n in (0, len(energy)))
    observations = [
        tag(
            "Observation",
            tag("Position", tag("Sequence", n + 1)),
            tag("Volume", "" if wh is None else wh / 1000),
            tag("Condition", flags[n]) if n in (flags or {}) else "",
        )
        for n, wh in enumerate(energy)
    ]
    return tag(
        "MeteringData",
        tag("Interval", tag("StartDateTime", first), tag("EndDateTime", last)),
        tag("Resolution", tag("Resolution", 15), tag("Unit", "MIN")),
        tag(
            {"in": "ConsumptionMeteringPoint", "out": "ProductionMeteringPoint"}[way],
            tag("VSENationalID", point),
        ),
        tag("Product", tag("ID", tag("ebIXCode", product)), tag("MeasureUnit", unit)),
        *observations,
    )


def e66(*blocks, made=1, status=9):
    about = (
        tag("DocumentID", f"d{made}"),
        tag("Creation", f"2024-11-{made:02}T05:00:00Z"),
        tag("Status", status),
    )
    header = tag("ValidatedMeteredData_HeaderInformation", tag("InstanceDocument", *about))
    root = "rsm:ValidatedMeteredData_16"
    return f'<?xml version="1.0"?><{root} xmlns:rsm="http://www.strom.ch">{header}{"".join(blocks)}</{root}>'


def dtm(qualifier, instant, clock="UTC"):
    time = datetime.fromtimestamp(instant, UTC if clock == "UTC" else VIENNA)
    offset = ":203" if clock == "wall" else f"?{time:%z}"[:4] + ":303"
    return f"DTM+{qualifier}:{time:%Y%m%d%H%M}{offset}"


def profile(point, way, energy, start=A.start, flags=None, product=None, unit="", clock="UTC"):
    obis = product or {"in": "1-1?:1.29.0", "out": "1-1?:2.29.0"}[way]
    segments = ["NAD+DP", f"LOC+172+{point}", dtm(163, start), *["DTM+672:15:806"] * (clock == "counted")]
    segments += ["LIN+1", f"PIA+5+{obis}:SRW"]
    for n, wh in enumerate(energy):
        qualifier, amount = ("Z30", 0) if wh is None else ((flags or {}).get(n, 220), wh / 1000)
        segments.append(f"QTY+{qualifier}:{amount}{unit and ':'}{unit}")
        if clock != "counted":
            segments += [dtm(163, start + 900 * n, clock), dtm(164, start + 900 * n + 900, clock)]
        segments += ["STS+Z32++Z92"] * (qualifier != 220)
    return segments


def mscons(*profiles, made=1, status=9):
    segments = [
        "UNH+1+MSCONS:D:04B:UN:2.4c",
        f"BGM+7+d{made}+{status}",
        f"DTM+137:202411{made:02}0500?+00:303",
    ]
    segments += ["CTA+IC+:O?'Neil ?+ Co??", "UNS+D", *(one for own in profiles for one in own)]
    segments += [f"UNT+{len(segments) + 1}+1", "UNZ+1+R"]
    return "'".join(["UNA:+.? ", "UNB+UNOC:3+1:500+2:500+241101:0500+R++TL", *segments, ""])


both_formats = pytest.mark.parametrize(
    ("message", "series"), [(e66, block), (mscons, profile)], ids=["sdat", "mscons"]
)


def registers(readings):
    return readings.import_wh.tolist(), readings.export_wh.tolist()


def members(*files, table=None):
    found = understand_members(dict.fromkeys(files, Hints()), VIENNA, table or {}, lambda *_: None)
    return {name: registers(member.readings) for name, member in found.items()}


@both_formats
@pytest.mark.parametrize("home", [A, SPRING, AUTUMN], ids=[96, 92, 100])
@pytest.mark.parametrize("producing", [ONE, TWO])
def test_both_directions_are_kept_apart(write, message, series, home, producing):
    text = message(series(ONE, "in", home.load, home.start), series(producing, "out", home.sun, home.start))
    readings = read_meter(write(text), VIENNA)
    assert (readings.start, *registers(readings)) == (home.start, home.load, home.sun)


@pytest.mark.parametrize("home", [SPRING, AUTUMN], ids=[92, 100])
@pytest.mark.parametrize("clock", ["offset", "wall", "counted"])
def test_mscons_tells_the_time_in_several_ways(understand, home, clock):
    readings = understand(mscons(profile(ONE, "in", home.load, home.start, clock=clock))).readings
    assert (readings.start, readings.import_wh.tolist()) == (home.start, home.load)


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.replace("'Q", "'\r\nQ").replace("'D", "'\r\nD"),
        lambda text: "\n".join(text[at : at + 80] for at in range(0, len(text), 80)),
        lambda text: text.removeprefix("UNA:+.? '"),
        lambda text: text.replace(":0.", ":0,").replace("UNA:+.", "UNA:+,"),
        lambda text: (
            text.replace("?+", "\0").replace("?:", "\1").translate(str.maketrans(":+?'\0\1", "|*#~+:"))
        ),
        lambda text: text.replace("LOC+172+", "LOC+172+::87:").replace("QTY+220", "QTY+46"),
        lambda text: text + text,
        lambda text: gzip.compress(text.encode()),
    ],
    ids=range(8),
)
def test_mscons_in_other_spellings(write, rewrite):
    assert members(write(rewrite(mscons(profile(ONE, "in", A.load))))) == {ONE: (A.load, A.nothing)}


@pytest.mark.parametrize(
    "text",
    [
        e66(block(ONE, "in", [4 * wh for wh in A.load], product="8716867000016", unit="KWT")),
        mscons(profile(ONE, "in", [4 * wh for wh in A.load], product="1-1?:1.5.0")),
        mscons(profile(ONE, "in", [wh / 1000 for wh in A.load], unit="MWH")),
        e66(block(ONE, "in", A.load), block(ONE, "in", B.load, product="8716867000047", unit="K3")),
        mscons(
            *(profile(ONE, "in", B.load, product=c) for c in ("1-1?:5.29.0", "7-1?:1.29.0")),
            profile(ONE, "in", A.load),
        ),
        mscons(
            profile(ONE, "in", A.load, product="1-1?:1.9.0 G.01"),
            profile(ONE, "in", A.sun, product="1-1?:2.9.0 G.02"),
        ),
    ],
    ids=range(6),
)
def test_units_and_other_quantities(understand, text):
    assert registers(understand(text).readings) == (A.load, A.nothing)


@pytest.mark.parametrize("with_whole", [False, True])
def test_shares_and_tariffs_count_once(understand, with_whole):
    whole = plus(A.load, B.load)
    shares = (
        block(ONE, "in", A.load, product="2404050010123"),
        block(ONE, "in", B.load, product="2404050010124"),
    )
    tariffs = (
        profile(ONE, "in", A.load, product="1-1?:1.29.1"),
        profile(ONE, "in", B.load, product="1-1?:1.29.2"),
    )
    for message, series, parts in ((e66, block, shares), (mscons, profile, tariffs)):
        text = message(*parts, *[series(ONE, "in", whole)] * with_whole)
        assert understand(text).readings.import_wh.tolist() == whole


@pytest.mark.parametrize(
    ("message", "series", "flags", "quality"),
    [
        (e66, block, {1: 21, 2: 56}, [0, 1, 1, 0, 0, 0, 2, 0]),
        (mscons, profile, {1: 67, 2: "Z18", 3: 201, 4: 20}, [0, 1, 1, 1, 2, 0, 2, 0]),
    ],
)
def test_the_operators_flags_give_the_quality(understand, message, series, flags, quality):
    readings = understand(message(series(ONE, "in", [*A.load[:6], None, *A.load[7:]], flags=flags))).readings
    assert readings.quality.tolist() == quality + [0] * 88
    assert readings.import_wh[:8].tolist() == [
        wh * (how < 2) for wh, how in zip(A.load, quality, strict=False)
    ]


@both_formats
def test_several_meters_are_members_or_a_question(write, message, series):
    file = write(message(series(ONE, "in", A.load), series(TWO, "in", B.load), series(THREE, "out", A.sun)))
    with pytest.raises(InputError, match=r"several metering points.*--load-column.*--each-meter"):
        understand_meter(file, VIENNA)
    assert members(file) == {ONE: (A.load, A.nothing), TWO: (B.load, A.nothing), THREE: (A.nothing, A.sun)}
    assert members(file, table={ONE: "ash", THREE: "ash", TWO: ""}) == {"ash": (A.load, A.sun)}
    for hints, right in (
        (Hints(load_column=(TWO,)), (B.load, A.nothing)),
        (Hints(load_column=(ONE,), generation_column=(THREE,)), (A.load, A.sun)),
        (Hints(load_column=(ONE, TWO)), (plus(A.load, B.load), A.nothing)),
    ):
        assert registers(understand_meter(file, VIENNA, hints).readings) == right


@both_formats
def test_files_come_by_day_and_direction_and_the_newest_counts(write, tmp_path, message, series):
    files = [
        write(message(series(ONE, "in", A.load), made=3, status=5), "a"),
        write(message(series(ONE, "in", A.wind * 2), made=1), "b"),
        write(gzip.compress(message(series(ONE, "in", B.load, A.start + 86400), made=2).encode()), "c.gz"),
        write(message(series(ONE, "out", A.sun + B.sun)), "d"),
    ]
    right = A.load + B.load, A.sun + B.sun
    assert registers(understand_meter(tmp_path, VIENNA).readings) == right
    assert members(*files) == members(tmp_path) == {ONE: right}
    write(message(series(ONE, "in", A.wind), made=3), "e")
    with pytest.raises(InputError, match=r"neither is newer\. Pass --duplicates"):
        understand_meter(tmp_path, VIENNA)
    assert (
        understand_meter(tmp_path, VIENNA, Hints(duplicates="last")).readings.import_wh[:96].tolist()
        == A.wind
    )


@pytest.mark.parametrize(
    ("message", "series", "cancelled"),
    [(e66, block, block(ONE, "in", A.load)), (mscons, profile, ["RFF+ACW:d1", f"LOC+172+{ONE}"])],
    ids=["sdat", "mscons"],
)
def test_cancelled_values_are_unknown_until_they_are_replaced(write, tmp_path, message, series, cancelled):
    write(message(series(ONE, "in", A.load), made=1), "a")
    write(message(series(ONE, "in", B.load, A.start + 86400), made=2), "b")
    write(message(cancelled, made=3, status=1), "c")
    assert understand_meter(tmp_path, VIENNA).readings.quality.tolist() == [2] * 96 + [0] * 96
    write(message(series(ONE, "in", A.wind), made=4), "d")
    assert understand_meter(tmp_path, VIENNA).readings.import_wh.tolist() == A.wind + B.load


SDAT, MSCONS = e66(block(ONE, "in", A.load)), mscons(profile(ONE, "in", A.load))


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (SDAT[:5000], "is not valid XML"),
        (SDAT.replace(">96<", ">97<"), "MeteringData 1 has a time"),
        (SDAT.replace(">15<", ">0<"), "MeteringData 1 has a time"),
        (SDAT.replace("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>'), "declares a DTD"),
        (SDAT.replace("8716867000030", "2404050010123"), "no meter's whole active energy"),
        (SDAT.replace("<rsm:MeasureUnit>KWH", "<rsm:MeasureUnit>"), "gives no unit"),
        (gzip.compress(SDAT.encode())[:-30], "damaged gzip"),
        (MSCONS[:5000], "cut short"),
        (MSCONS[: MSCONS.index("UNT")], "cut short"),
        (MSCONS.replace("MSCONS", "UTILMD"), 'of the type "UTILMD"'),
        (MSCONS.replace("QTY+220:", "QTY+220:x", 1), "segment 12: this QTY"),
        (MSCONS.replace("1.29.0", "3.29.0"), 'but "1-1:3.29.0"'),
        (
            mscons(profile(ONE, "in", A.load, clock="counted")).replace(
                f"QTY+220:{A.load[0] / 1000}'", "", 1
            ),
            "but says",
        ),
    ],
    ids=range(13),
)
def test_a_broken_message_is_refused(understand, text, fault):
    with pytest.raises(InputError, match=fault):
        understand(text)


@both_formats
def test_a_community_is_founded_audited_and_corrected_from_messages(cli, write, tmp_path, message, series):
    for folder in ("inbox", "later"):
        (tmp_path / folder).mkdir()
    for day in (0, 1):
        start = A.start + 86400 * day
        write(
            message(series(ONE, "in", A.load, start), series(TWO, "in", B.load, start)), f"inbox/in{day}.edi"
        )
        write(message(series(ONE, "out", A.sun, start)), f"inbox/out{day}.edi")
    table, street = write(["meter,member", f"{ONE},ash", f"{TWO},birch"]), tmp_path / "street"
    init = ("init", street, "--meters", tmp_path / "inbox", "--timezone", "Europe/Vienna")
    init += ("--import-price", "0.30", "--export-price", "0.08")
    assert "--each-meter" in cli(*init).err
    assert cli(*init, "--each-meter", "--members", table).code == 0
    assert registers(read_meter(street / "nodes/ash/meter.csv", VIENNA)) == (A.load * 2, A.sun * 2)

    assert cli("simulate", street, "--out", street / "run").code == 0
    audit = ("audit", street / "run", "--meters", tmp_path / "inbox", "--members", table)
    assert cli(*audit).code == 0
    better = message(series(ONE, "in", A.load), series(TWO, "in", A.wind), made=2, status=5)
    write(better, "inbox/again.edi")
    assert "birch" in (ended := cli(*audit)).out + ended.err
    assert ended.code != 0
    write(better, "later/again.edi")
    correct = ("correct", street / "nodes/birch", tmp_path / "later", "--known", "2024-06-04")
    assert "--load-column" in cli(*correct).err
    assert f"{sum(A.wind) / 1000:.3f}" in cli(*correct, "--load-column", TWO).out


@needs_data
@pytest.mark.parametrize("name", ["sdat_ch_e66.xml", "mscons_load_profile.txt"])
def test_the_messages_that_were_not_read(cli, name):
    right = json.loads((DATA / "misread/expected.json").read_text())[name]
    read = json.loads(cli("meter", DATA / "misread" / name, "--json").out)
    keys = "n_intervals", "first_start_utc", "last_start_utc", "import_kwh", "export_kwh"
    assert [read[key] for key in keys] == [right[key] for key in keys]
