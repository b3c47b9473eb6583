import stat
from datetime import date

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tests.support import street_folder
from wattmesh_formats.tables.text import decode
from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.settings.community import load_community, node_folder
from wattmesh_node.settings.node import load_nodes
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import Period

COMMUNITY, NODE = "community.toml", "nodes/home-01/node.toml"


@pytest.fixture
def folder(tmp_path):
    return street_folder(tmp_path / "street", ("home-01", "home-02"))


def load_after(folder, file, old, new):
    text = (folder / file).read_text()
    assert old in text
    (folder / file).write_text(text.replace(old, new, 1))
    community = load_community(folder)
    return community.charter, load_nodes(community)[0]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (COMMUNITY, "rounds", "ronds", 'auction.ronds is not a setting. Did you mean "rounds"'),
        (COMMUNITY, "rounds = 90", "rounds = 900", "auction.rounds is 900. It must lie from 1 to 255"),
        (COMMUNITY, "rounds = 90", "rounds = true", "must be a whole number"),
        (COMMUNITY, "rounds = 90", "rounds = ", "not valid TOML.* line"),
        (COMMUNITY, "slot_minutes = 60", "slot_minutes = 20", "15, 30 or 60"),
        (COMMUNITY, "Los_Angeles", "Los Angeles", 'Did you mean "America/Los_Angeles"'),
        (COMMUNITY, '"auction"', '"auctions"', 'Did you mean "auction"'),
        (COMMUNITY, "format = 2", "format = 3", "Upgrade wattmesh"),
        (COMMUNITY, "[storage]", "[storage]\nmeasured = false", "always billed by measurement. Remove it"),
        (COMMUNITY, "[retail]", "[retail]\nprivate_sums = false", "always masked. Remove it"),
        (COMMUNITY, '"home-02"', '"home-01"', r"members\[2\].name is also another member's"),
        (COMMUNITY, "127.0.0.1:7400", "127.0.0.1", "a host and a port"),
        (COMMUNITY, 'signing_key = "', 'signing_key = "x', "64 hexadecimal digits"),
        (NODE, "import = 0.30", 'import = "0,30"', 'tariff.import is "0,30". It must be a number'),
        (NODE, "import = 0.30", "import = nan", "tariff.import is NaN"),
        (NODE, "import = 0.30", "import = 1e9999999999999999999999", "import is Infinity. It must lie from"),
        (NODE, "import = 0.30", "import = " + "9" * 5000, "a number with thousands of digits"),
        (NODE, "import = 0.30", "import = 0x" + "f" * 5000, "a number with thousands of digits"),
        (NODE, "import = 0.30", "import = " + "[" * 5000 + "]" * 5000, "too deeply"),
        (NODE, "import = 0.30", "a." * 40_000 + "b = 1", r"a key of more than 64 parts, in line \d+"),
        (NODE, "[tariff]", "[" + '\'a\' . "\\"".' * 20_000 + "b]", "a key of more than 64 parts"),
        (NODE, "export = 0.08", "", "tariff.export is missing"),
        (NODE, "import = 0.30", 'import = { price = 1, bands = [{ from = "25:00" }] }', "Write a time"),
        (NODE, '"past"', '"prefect"', 'Did you mean "perfect"'),
        (NODE, 'name = "home-01"', 'name = "home-1"', "is not in community.toml"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_setting_is_named_with_its_file(folder, file, old, new, message):
    with pytest.raises(InputError, match=f"{file}.*{message}"):
        load_after(folder, file, old, new)


def test_a_node_listens_on_loopback_even_with_a_public_address(folder):
    _, node = load_after(folder, COMMUNITY, "127.0.0.1:7400", "meter.example:7500")
    assert node.listen == "127.0.0.1:7500"


def test_keys_are_for_their_owner_alone(folder):
    key = folder / "nodes/home-01/secret.key"
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    key.chmod(0o640)
    with pytest.raises(InputError, match="chmod 600"):
        load_nodes(load_community(folder))


def test_another_members_keys_are_refused(folder):
    (folder / "nodes/home-01/secret.key").write_bytes((folder / "nodes/home-02/secret.key").read_bytes())
    with pytest.raises(InputError, match="not the keys that the roster has for home-01"):
        load_nodes(load_community(folder))


def test_time_of_use_follows_the_wall_clock_on_a_day_of_25_hours(folder):
    bands = """[{ from = "22:00", to = "02:00", price = -0.1 },
                { from = "12:00", to = "24:00", days = ["mon"], price = 1 }]"""
    charter, node = load_after(folder, NODE, "import = 0.30", f"import = {{ price = 0.3, bands = {bands} }}")
    sunday, monday = (
        node.site.import_tariff.prices(charter.day(date(2016, 11, day))) // 100_000 for day in (6, 7)
    )
    assert sunday.tolist() == [-1] * 3 + [3] * 20 + [-1] * 2
    assert monday.tolist() == [-1] * 2 + [3] * 10 + [10] * 10 + [-1] * 2


def test_a_price_file_takes_a_margin_and_must_cover_the_run(folder):
    rows = (f"2017-04-03T{n // 2:02}:{n % 2 * 30:02},{n / 100 - 0.2:.2f}\n" for n in range(48))
    (folder / "nodes/home-01/p.csv").write_text("timestamp,price\n" + "".join(rows))
    charter, node = load_after(folder, NODE, "import = 0.30", 'import = { file = "p.csv", margin = 0.15 }')
    prices = node.site.import_tariff.prices(charter.day(date(2017, 4, 3)))
    assert prices.tolist() == list(range(-45_000, 425_000, 20_000))
    with pytest.raises(InputError, match=r"p.csv has prices .* leaves out 2017-04-04"):
        SiteMeter(node.site).check_covers(charter, Period(date(2017, 4, 3), 2))


def test_no_name_becomes_a_path(tmp_path):
    names = ["../x", "..", ".", "a/b", "a%2Fb", "/etc", "<script>", "\N{SUN WITH FACE}" * 64]
    folders = {node_folder(tmp_path, name).resolve() for name in names}
    assert len(folders) == len(names)
    for folder in folders:
        assert folder.parent == tmp_path / "nodes"
        folder.mkdir(parents=True)


def test_a_comment_in_a_code_page_and_a_pasted_space_do_no_harm(folder):
    path = folder / NODE
    text = path.read_text().replace("import = 0.30\n", "import\xa0=\xa00.25  # f\xfcr M\xfcller\n")
    path.write_bytes(text.encode("cp1252"))
    assert load_nodes(load_community(folder))[0].site.import_tariff.price == 250_000


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\x1a\ufeff"), max_size=20))
@example('name = "M\xfcller"')
@example("p\xe4$$!")
@example("# coding: cp1252 \xe9")
def test_valid_utf8_is_never_taken_for_another_encoding(text):
    assert decode("node.toml", text.encode()) == text


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16", "utf-32"])
def test_a_short_text_keeps_its_letters(encoding):
    for text in ("Z\xe4hler", "M\xe5ler \xf8st", "\u20ac/MWh;d\xe9j\xe0"):
        assert decode("m.csv", text.encode(encoding)) == text
