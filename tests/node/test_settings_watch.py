"""An edit that the node could not start with is refused while it runs on, with its old settings."""

import socket

import pytest

from tests.support import street_folder
from wattmesh_node.live.feeds.settings_watch import SettingsWatch
from wattmesh_node.runtime.logs import silent_log
from wattmesh_node.settings.assignment import Assignment
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_node


@pytest.mark.parametrize(
    ("added", "fault"),
    [
        ("[metrics]\nport = {port}\n", "Change metrics.port"),
        ('[mqtt]\nhost = "localhost"\nca_file = "meter.csv"\n', "mqtt.ca_file holds no certificate"),
    ],
)
def test_a_port_that_is_taken_or_a_wrong_certificate_does_not_stop_it(tmp_path, added, fault):
    community = load_community(street_folder(tmp_path / "street", ("home-01", "home-02"), days=3, live=True))
    home = community.node_folder("home-01")

    def read():
        return Assignment(load_node(home, community, live=True), community.charter, community.replay)

    watch = SettingsWatch(home, old := read(), read, silent_log())
    with socket.create_server(("127.0.0.1", 0)) as taken, (home / "node.toml").open("a", 1) as settings:
        settings.write(added.format(port=taken.getsockname()[1]))
        assert not watch._take_up() and watch.assignment is old and fault in watch.troubles()[0]
