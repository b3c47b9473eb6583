"""What a live node's folder tells of it while it runs, for a command that is not its daemon."""

import time
from contextlib import suppress
from pathlib import Path

from wattmesh_node.live.meters.store import METER_STORE
from wattmesh_node.live.meters.wiring import kinds_of
from wattmesh_node.page.node_state import NodeState
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.runtime.pid_file import running_pid
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.keys import KEY_FILE, keys_in
from wattmesh_node.settings.mqtt import read_broker
from wattmesh_node.settings.node import read_own
from wattmesh_node.settings.page import PageSettings, read_page, token_of
from wattmesh_protocol.errors import InputError


def state_of(home: Path, name: str) -> NodeState | None:
    """A copy of its ledger has none, and nor has a folder whose settings cannot be read."""
    with suppress(InputError):
        if running_pid(home) and (live := load_community(home.resolve().parent.parent).live):
            broker = read_broker(read_own(home), live=False)
            feeds = broker.feeds if broker else {}
            kinds = kinds_of(feeds) if exists(home / METER_STORE) else {}
            return NodeState(name, home, time.time(), live.instant_at(time.time()), None, [], kinds, feeds)
    return None


def own_page_of(home: Path) -> tuple[PageSettings, str] | None:
    """Where its daemon serves its page, and the token."""
    with suppress(InputError):
        if running_pid(home) and (page := read_page(read_own(home))):
            return page, token_of(keys_in(home / KEY_FILE))
    return None
