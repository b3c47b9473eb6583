"""What `deploy` reads and lays out. tests/heavy/test_hosts.py runs it against real hosts."""

import json
import re
import zipfile

import pytest

from tests.support import ROOT, edit, give_free_ports, street_folder
from wattmesh_deploy.remote.hosts import Host, read_hosts
from wattmesh_deploy.remote.staging import stage
from wattmesh_node.settings.community import community_of, load_community
from wattmesh_node.settings.node import load_node


@pytest.fixture
def street(tmp_path):
    return street_folder(tmp_path / "street", ("home-01", "home-02"))


def test_a_host_list_may_name_members_or_leave_them_in_order(tmp_path):
    (tmp_path / "hosts").write_text(
        "# the street\n[::1]\n\n'a b' pi@one.example:2222 folder=/srv/w  # attic\n"
    )
    assert read_hosts(tmp_path / "hosts", ["a b", "c"]) == [
        Host("c", "[::1]", None, None, {}),
        Host("a b", "one.example", "pi", 2222, {"folder": "/srv/w"}),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lists no host"),
        ("home-1 a.invalid", 'line 1: "home-1" is no member with a folder here. Did you mean "home-01"'),
        ("home-01 a.invalid\nhome-01 b.invalid", "line 2: home-01 has a host already"),
        ("a.invalid\nb.invalid\nc.invalid", "line 3: there are more hosts than members"),
        ("home-01 -oProxyCommand", "no SSH destination"),
        ("a.invalid fodler=/x", 'Did you mean "folder"'),
        ("a.invalid 'folder=/x;y'", "folder cannot be"),
        ("'a.invalid", "Close the quotes"),
    ],
)
def test_a_bad_host_list_is_refused_before_anything_is_sent(cli, tmp_path, street, text, message):
    (tmp_path / "hosts").write_text(text)
    ended = cli("deploy", street, "--hosts", tmp_path / "hosts")
    assert ended.code == 2 and message in ended.err


def test_each_container_gets_a_whole_member_and_no_other_secret(cli, tmp_path, street):
    assert cli("deploy", street, "compose", "--out", tmp_path / "out").code == 0
    notice, document = (tmp_path / "out/compose.yaml").read_text().split("\n", 1)
    assert "UNBUILT" in notice and "UNBUILT" in (tmp_path / "out/image/Dockerfile").read_text()
    for service, name in zip(json.loads(document)["services"], ("home-01", "home-02"), strict=True):
        home = tmp_path / "out" / service / "nodes/member"
        settings = load_node(home, community_of(home))
        assert (settings.name, settings.listen[:5], settings.address.split(":")[0]) == (
            name,
            "[::]:",
            service,
        )
        assert list((tmp_path / "out" / service).rglob("*.key")) == [home / "secret.key"]
    with zipfile.ZipFile(next((tmp_path / "out/image").glob("*.whl"))) as wheel:
        assert {"wattmesh/data/street.tar.xz", "wattmesh_deploy/remote/ansible/site.yml"} <= set(
            wheel.namelist()
        )


def test_a_setting_cannot_send_another_secret_along(cli, tmp_path, street):
    edit(street / "nodes/home-01/node.toml", '"meter.csv"', '"../home-02/secret.key"')
    assert "cannot go to its host" in cli("deploy", street, "compose", "--out", tmp_path / "out").err


def test_status_says_who_does_not_answer(cli, street):
    give_free_ports(street)
    ended = cli("status", street, "--wait", 0.2, "--json")
    assert ended.code == 3 and json.loads(ended.out) == {"home-01": None, "home-02": None}


def test_the_documented_rehearsal_fits_what_init_wrote(tmp_path):
    street = street_folder(tmp_path / "street", ("home-01", "home-02"), live=True)
    block = re.search(r"```toml\n([^`]*time_scale[^`]*)```", (ROOT / "docs/devices.md").read_text())[1]
    settings = street / "community.toml"
    settings.write_text(re.sub(r"(?m)^\[live\].*\n", lambda line: line[0] + block, settings.read_text()))
    assert load_community(street).live.time_scale == 1440


def test_a_file_in_a_missing_folder_is_refused_under_its_own_name(cli, tmp_path):
    street = street_folder(tmp_path / "street", ("home-01", "home-02"), live=True)
    out = tmp_path / "no/such/file"
    for command in (("invite", street, "new"), ("meter", street / "nodes/home-01/meter.csv")):
        ended = cli(*command, "--out", out)
        assert ended.code == 2 and f"{out}: cannot be" in ended.err and "Make its folder first" in ended.err


def test_nobody_is_invited_under_a_name_that_looks_like_a_members(cli, tmp_path):
    street = street_folder(tmp_path / "street", ("home-01", "home-02"))
    edit(street / "community.toml", 'name = "home-01"', 'name = "Mu\u0308ller"')
    ended = cli("invite", street, "Müller", "--out", tmp_path / "invitation")
    assert ended.code == 2 and "A member has that name" in ended.err


def test_a_python_of_32_bits_is_refused(cli, monkeypatch):
    monkeypatch.setattr("sys.maxsize", 2**31 - 1)
    ended = cli("demo")
    assert ended.code == 2 and "Install a 64-bit system" in ended.err


def test_the_price_file_of_a_later_tariff_goes_to_the_host(tmp_path, street):
    home = street / "nodes/home-01"
    (home / "later.csv").write_text("timestamp,price\n")
    with (home / "node.toml").open("a") as settings:
        settings.write('[[tariff.changes]]\nstart = 2027-03-01\nimport = { file = "later.csv" }\n')
    community = load_community(street)
    stage(community, "home-01", community.addresses, tmp_path / "host")
    assert (tmp_path / "host/settings/nodes/member/later.csv").exists()


@pytest.mark.parametrize(
    ("heading", "message"),
    [("Import (kWh)", "No member answered"), ("Import", "wattmesh meter FILE --out NEW")],
)
def test_join_reads_an_export_of_any_name_and_advises_no_flag_that_it_lacks(
    cli, tmp_path, street, monkeypatch, heading, message
):
    monkeypatch.setattr("wattmesh_deploy.community.members.submit", lambda *_, **__: {})
    export = tmp_path / f"{'export_' * 12}.csv"
    rows = (f"2024-06-03 {hour:02}:00,0.{hour % 3 + 1}\n" for hour in range(24))
    export.write_text(f"Start,{heading}\n{''.join(rows)}")
    cli("invite", street, "new", "--out", tmp_path / "invitation")
    flags = "--import-price", 0.3, "--export-price", 0.1, "--address", "127.0.0.1:7400", "--meter", export
    assert message in cli("join", tmp_path / "invitation", tmp_path / "new", *flags).err
