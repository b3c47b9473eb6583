"""Amendments, held against communities that were founded with those settings."""

import shutil
import tomllib
from decimal import Decimal

import pytest

from tests.runs.years.support import copy_of, flows_of, simulated, street_in_spring
from tests.support import edit, keys_of, rows_of
from wattmesh_node.settings.community import load_community
from wattmesh_protocol.directory import Admission, Directory
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Certificate

START, START_UTC = "2017-04-01", "2017-04-01T07"


def split(run):
    rows = flows_of(run)[1:]
    return [row for row in rows if row < START_UTC], [row for row in rows if row >= START_UTC]


@pytest.mark.parametrize(
    ("setting", "old", "new"),
    [
        ("network_fee=0.03", "network_fee = 0.00", "network_fee = 0.03"),
        ("markets=retail", '"auction", "storage", ', ""),
        ("retail.price=0.12", 'price = "median"', "price = 0.12"),
        ("auction.firm=true", "firm = false", "firm = true"),
        (
            'auction.horizons=["day-ahead","intraday"]',
            'horizons = ["day-ahead"]',
            'horizons = ["day-ahead", "intraday"]',
        ),
        ("gates.day_ahead=12:00", 'day_ahead = "22:00"', 'day_ahead = "12:00"'),
    ],
)
@pytest.mark.soak
def test_each_day_is_traded_under_the_settings_of_that_day(cli, tmp_path, setting, old, new):
    # Bids go by what the pool has lately filled, so a street with both remembers its earlier terms.
    market = {"auction": "auction", "gates": "auction", "retail": "retail"}.get(setting.partition(".")[0])
    before = street_in_spring(tmp_path / "before", **{"markets": (market,)} if market else {})
    amended, after = copy_of(before, "amended"), copy_of(before, "after")
    edit(after / "community.toml", old, new)
    assert cli("amend", amended, "--start", START, "--set", setting).code == 0
    (early, late), (usual_early, usual_late) = (
        split(simulated(cli, c, f"{c.name}-run", "--sign")) for c in (amended, before)
    )
    assert early == usual_early and late != usual_late and late == split(simulated(cli, after, "run"))[1]


def test_amendments_hold_in_the_order_of_their_days_also_in_an_emulation(cli, tmp_path):
    street = street_in_spring(tmp_path / "street")
    for start, fee in (("2017-04-03", "0"), ("2017-03-29", "0.05"), ("2017-04-01", "0.01")):
        assert (
            cli(
                "amend", street, "--start", start, "--set", f"network_fee={fee}", "--set", f"seed={start[-1]}"
            ).code
            == 0
        )
    assert cli("amend", street, "--start", "2017-04-03", "--set", "network_fee=0").code == 0
    run = simulated(cli, street, "run")
    assert cli("emulate", street, "--out", tmp_path / "emulated", "--processes", 2).code == 0
    assert flows_of(tmp_path / "emulated") == flows_of(run)
    rows = [row for row in rows_of(run / "flows.csv") if row["slot_start"][11:13] == "19"]

    def fee_on(day):
        own = [row for row in rows if row["slot_start"][:10] == day]
        bought = sum(
            max(Decimal(row["energy_kwh"]), 0) for row in own if row["market"] in ("auction", "retail")
        )
        return sum(Decimal(row["amount"]) for row in own if row["market"] == "fee") / bought

    days = "2017-03-28", "2017-03-29", "2017-04-01", "2017-04-03"
    assert list(map(fee_on, days)) == [0, Decimal("0.05"), Decimal("0.01"), 0]


def test_a_battery_runs_only_on_the_days_of_its_flag(cli, tmp_path):
    street = street_in_spring(tmp_path / "street")
    with (street / "nodes/home-01/node.toml").open("a") as settings:
        settings.write("\n[battery]\ncapacity_kwh = 40\nstart_kwh = 40\n")
    assert (
        "wattmesh amend DIR --start DATE --member home-01"
        in cli("simulate", street, "--out", tmp_path / "no").err
    )
    for start, flag in ((START, "true"), ("2017-04-04", "false")):
        assert (
            cli("amend", street, "--start", start, "--member", "home-01", "--set", f"battery={flag}").code
            == 0
        )
    used = [row for row in rows_of(simulated(cli, street, "run") / "flows.csv") if row["market"] == "battery"]
    assert used[0]["slot_start"][:13] == START_UTC and used[-1]["slot_start"] < "2017-04-04T07"


def test_a_tariff_changes_by_date_and_a_resumed_run_tells_of_an_edit(cli, tmp_path):
    before = street_in_spring(tmp_path / "before", markets=("retail",))
    changed, after, own = copy_of(before, "changed"), copy_of(before, "after"), "nodes/home-02/node.toml"
    edit(after / own, "import = 0.30", "import = 0.41")
    with (changed / own).open("a") as settings:
        settings.write(f"\n[[tariff.changes]]\nstart = {START}\nimport = 0.41\n")
    early, late = split(simulated(cli, changed, "run"))
    assert early == split(usual := simulated(cli, before, "usual"))[0]
    assert late == split(simulated(cli, after, "dear"))[1] != split(usual)[1]
    assert "home-02's node.toml has changed" in cli("simulate", changed, "--out", usual, "--resume").err
    with (changed / own).open("a") as settings:
        settings.write(f"\n[[tariff.changes]]\nstart = {START}\nimport = 0.42\n")
    assert "tariff.changes[2].start" in cli("simulate", changed, "--out", tmp_path / "no").err


def test_new_keys_and_a_new_founder_go_on_where_the_old_ones_stopped(cli, tmp_path):
    street = street_in_spring(tmp_path / "street", days=3)
    usual, amend = simulated(cli, street, "usual"), ("--start", "2018-01-01", "--set", "seed=1")
    (street / "nodes/home-01/secret.key").unlink()
    assert cli("rekey", street, "home-01").code == 0
    public = cli("rekey", street / "nodes/home-02").out.split("--public ")[1].split()[0]
    assert "wattmesh rekey" in cli("simulate", street, "--out", tmp_path / "no").err
    assert cli("rekey", street, "home-02", "--public", public).code == 0
    assert cli("handover", street, "--out", tmp_path / "successor.key").code == 0
    assert "is not the founding key that now holds" in cli("amend", street, *amend).err
    (tmp_path / "successor.key").replace(street / "founding.key")
    assert cli("handover", street).code == 0 and cli("amend", street, *amend).code == 0
    assert flows_of(simulated(cli, street, "run", "--sign")) == flows_of(usual)


@pytest.mark.parametrize("flags", [(), ("--cancel-invitations",)], ids=str)
def test_all_admit_a_member_that_joins_during_a_handover(cli, tmp_path, flags):
    street = street_in_spring(tmp_path / "street", days=3)
    assert cli("invite", street, "new", "--out", tmp_path / "invitation").code == 0
    assert cli("handover", street, *flags).code == 0
    # The successor replaces the key that it was given.
    successor = shutil.copytree(street, tmp_path / "heir")
    assert cli("handover", successor).code == 0
    file, keys = tomllib.loads((tmp_path / "invitation").read_text()), keys_of("new")
    invitation = Certificate(*map(bytes.fromhex, file["invitation"][0].values()))
    claim = Admission(invitation, keys.signing_key, keys.link_key, "new.example:1")
    for community in map(load_community, (street, successor)):
        admission = community.directory().certify(claim, bytes.fromhex(file["ticket"]))
        if flags:
            with pytest.raises(PeerError, match="false signature"):
                community.directory().add(admission)
            continue
        early = Directory(community.charter, [admission, *community.certificates])
        late = Directory(community.charter, [*community.certificates, admission])
        assert early.digest == late.digest and "new" in late.roster


def test_a_bad_amendment_gets_one_message_and_changes_nothing(cli, tmp_path):
    street = street_in_spring(tmp_path / "street", days=3)
    for flags, words in (
        ("--set network_fe=1", 'Did you mean "network_fee"'),
        ("--set network_fee=-1001", "must lie from -1000"),
        ("--set network_fee=cheap", "must be a number"),
        ("--set network_fee=0", "changes nothing"),
        ("--set network_fee", "Write KEY=VALUE"),
        ("--set seed=1 --set seed=2", "twice"),
        ("--set seed.x=1", "is no table"),
        ("--set auction=1", "must be a table"),
        ("--set auction.waves=9", "must lie from 1 to 5"),
        ("--set timezone=UTC", "cannot be amended"),
        ("--set slot_minutes=15", "cannot be amended"),
        ("--set live.days=3", "needs no amendment"),
        ("--set markets=retail,auktion", 'Did you mean "auction"'),
        ("--set markets=association", "would be the buyer"),
        ("--set association.regions=north", "only gain names"),
        ("--set battery=true", "--member NAME"),
        ("--member home-9 --set battery=true", "is no member"),
        ("--member home-01 --set battery=yes", "true or false"),
        ("--member home-01 --set batery=true", 'Did you mean "battery"'),
        (f"--set currency={'x' * 2000}", "too much for one amendment"),
    ):
        ended = cli("amend", street, "--start", START, *flags.split())
        assert ended.code == 2 and words in ended.err and ended.err.count("\n") == 1, ended.err
    assert "a year between" in cli("amend", street, "--start", "0001-01-01", "--set", "seed=1").err
    assert not (street / "certificates.toml").exists()
