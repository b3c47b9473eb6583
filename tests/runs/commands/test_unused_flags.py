"""A flag that would have no effect is refused, before anything is read or written."""

import pytest

from tests.support import street_folder

INIT = "init new --meters street/nodes/home-02/meter.csv --timezone UTC --import-price 0.3 --export-price 0.1"
METER = "meter street/nodes/home-01/meter.csv"
CLEAR = "clear association asks.csv --demand-kwh 5"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flags")
    street_folder(folder / "street", ("home-01", "home-02"), days=3)
    street_folder(folder / "live", ("home-01", "home-02"), days=3, live=True)
    (folder / "asks.csv").write_text("member,capacity_kwh,price\nash,9,0.1\n")
    (folder / "keys.csv").write_text("member,key\nhome-01,0.5\n")
    (folder / "home.toml").write_text("[household]\nconnection_kw = 9\n")
    return folder


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        (INIT, "--area DE-LU"),
        (INIT, "--price-unit per-MWh"),
        (INIT, "--price-gaps previous"),
        (INIT, "--price-factor 2"),
        (INIT, "--battery-kwh 5"),
        (INIT, "--households home.toml home.toml"),
        (METER, "--seconds 5"),
        ("meter --mqtt 127.0.0.1:1", "--timezone UTC"),
        ("meter --mqtt 127.0.0.1:1", "--unit kWh"),
        ("meter --mqtt 127.0.0.1:1 --no-tls", "--ca-file keys.csv"),
        ("sweep street --days 1 --vary network_fee=0", "--first-seed 0"),
        ("compare street --days 1 --rules pro-rata", "--keys keys.csv"),
        ("compare street --days 1 --rules shapley", "--price 0.2"),
        (CLEAR, "--exponent 3"),
        (f"{CLEAR} --policy power", "--delta 3"),
        ("deploy live compose --out new", "--hosts keys.csv"),
        ("deploy live compose --out new", "--ssh-config keys.csv"),
        ("node live/nodes/home-01", "--wait 5"),
    ],
)
def test_it_is_named(cli, folder, monkeypatch, tmp_path, command, flag):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("wattmesh_node.daemon.run_daemons", lambda _: None)
    monkeypatch.setattr("wattmesh._cli.mqtt_meters.show_meters", lambda *_, **__: None)
    for path in folder.iterdir():
        (tmp_path / path.name).symlink_to(path)
    ended = cli(*command.split(), *flag.split())
    assert ended.code == 2 and f"{flag.split()[0]} has no effect" in ended.err
    assert not (tmp_path / "new").exists()
