import pytest

from tests.runs.files.support import put_back
from tests.support import APRIL, FOUR, give_free_ports, street_folder
from wattmesh_deploy.community.runs import Run
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_nodes
from wattmesh_protocol.slots import Period


@pytest.fixture(scope="session")
def traded(tmp_path_factory):
    """Holds a street whose two members have traded a day in their own folders, and better readings."""
    folder = tmp_path_factory.mktemp("traded")
    give_free_ports(street := street_folder(folder / "street", FOUR[:2], days=5))
    community = load_community(street)
    simulate(Run(street, community.charter, Period(APRIL, 1), load_nodes(community)))
    (folder / "better.csv").write_bytes((street / "nodes/home-01/meter.csv").read_bytes())
    return folder


@pytest.fixture
def here(traded, tmp_path, monkeypatch):
    monkeypatch.chdir(put_back(traded, tmp_path / "here"))
    return tmp_path / "here"
