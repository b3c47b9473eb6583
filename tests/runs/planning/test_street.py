"""A setting that is changed in memory gives what an edit of the file gives."""

import shutil
from datetime import date

import msgspec
import numpy as np
import pytest

from tests.support import edit, street_folder
from wattmesh_deploy.community.street import Street
from wattmesh_node.settings.community import load_community
from wattmesh_orchestrator.accounts.tariffs import Flat
from wattmesh_protocol.errors import InputError

CAR = {"name": "car", "capacity_kwh": 50, "charge_kw": 11}


def loaded(folder):
    return Street.of(load_community(folder))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return street_folder(tmp_path_factory.mktemp("street") / "street", battery_wh=5000)


@pytest.fixture(scope="module")
def street(folder):
    return loaded(folder)


def capacities(street):
    return {node.name: node.site.battery.capacity_wh for node in street.nodes if node.site.battery}


def test_changes_equal_edits_and_leave_the_first_street_alone(folder, street, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    edit(copy / "community.toml", "rounds = 90", "rounds = 7")
    edit(copy / "community.toml", "slot_minutes = 60", "slot_minutes = 30")
    for name in capacities(street):
        edit(copy / "nodes" / name / "node.toml", "capacity_kwh = 5.000", "capacity_kwh = 7.5")
    edit(copy / "nodes/home-02/node.toml", "\nimport = 0.30", "\nimport = 0.41")
    settings = {"auction.rounds": np.int64(7), "battery.capacity_kwh": 7.5, "home-02.tariff.import": 0.41}
    changed, edited = street.changed(settings | {"slot_minutes": 30}), loaded(copy)
    assert changed.charter == edited.charter != street.charter
    for ours, theirs in zip(changed.nodes, edited.nodes, strict=True):
        assert (ours.site.battery, ours.site.import_tariff) == (
            theirs.site.battery,
            theirs.site.import_tariff,
        )
        assert np.array_equal(ours.site.readings.columns, theirs.site.readings.columns)
    assert changed.by_name["home-02"].site.import_tariff == Flat(410_000)
    assert set(capacities(street).values()) == {5000}


def test_a_battery_goes_to_those_who_have_one_or_else_to_those_who_generate(street):
    owners = set(capacities(street))
    assert set() < owners < set(street.charter.names)
    without = street.changed({"battery.capacity_kwh": 0})
    assert not capacities(without) and not any(member.battery for member in without.charter.members)
    again = without.changed({"battery.capacity_kwh": 2})
    assert capacities(again) == dict.fromkeys(owners, 2000)
    assert {member.name for member in again.charter.members if member.battery} == owners


def test_lists_grow_and_their_tables_can_be_changed_singly_or_together(street):
    cars = street.extended("home-02", {"household": {"vehicles": [CAR]}})
    cars = cars.extended("home-02", {"household": {"vehicles": [CAR | {"name": "van"}]}})
    assert [member.name for member in cars.charter.members if member.flexible] == ["home-02"]
    for key, expected in (("vehicles", [3000, 3000]), ("vehicles[2]", [11_000, 3000])):
        changed = cars.changed({f"household.{key}.charge_kw": 3})
        assert [car.charge_w for car in changed.by_name["home-02"].site.household.vehicles] == expected
        assert changed.charter == cars.charter


def test_a_shared_setting_holds_on_all_days_and_other_amendments_stay(cli, folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    assert not cli(
        "amend", copy, "--start", "2017-04-05", "--set", "network_fee=0.03", "--set", "seed=4"
    ).code
    assert not cli("amend", copy, "--start", "2017-04-07", "--set", "auction.rounds=9").code
    amended = loaded(copy)
    charter, days = amended.changed({"network_fee": 0.01}).charter, [date(2017, 4, day) for day in (3, 5, 7)]
    for day in days:
        expected = msgspec.structs.replace(amended.charter.on(day), fee=10_000, amended=b"")
        assert msgspec.structs.replace(charter.on(day), amended=b"") == expected


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("network_fe", 1, 'network_fe is not a setting. Did you mean "network_fee"?'),
        ("auction.round", 1, 'auction.round is not a setting. Did you mean "rounds"?'),
        ("battery.capacity_kwh", -1, "home-01: battery.capacity_kwh is -1. It must lie from"),
        ("home-1.battery.wear", 1, 'Did you mean "home-01"?'),
        ("home-01.batery.wear", 1, 'Did you mean "battery"?'),
        ("home-01", 1, "home-01 is a member. Add its setting"),
        ("home-01.network_fee", 1, "network_fee is shared by all members"),
        ("tariff.import.margin", 1, "home-01: tariff.import is no table."),
        ("home-01.tariff.changes[2].vat", 1, "tariff.changes[2] is not there."),
        ("network_fee", float("nan"), "network_fee is NaN."),
        ("replay.days", 1, "has no part in a simulated run"),
    ],
)
def test_a_bad_key_or_value_is_named(street, key, value, message):
    with pytest.raises(InputError) as error:
        street.changed({key: value})
    assert message in str(error.value) and ".toml" not in str(error.value)
