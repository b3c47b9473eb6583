"""Where frames come in: each peer has an allowance, and a bad frame costs one log line at most."""

import math
from collections.abc import Callable

from wattmesh_node.logs import Complaints
from wattmesh_node.net.peers import Peers
from wattmesh_protocol.codec import decode_frame
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Message

BURST = 500
PER_SECOND = 100
PER_STEP = 16
"""A replay takes hundreds of steps a second, so the allowance also grows with the node's own progress."""
BYTES_PER_MESSAGE = 64 * 1024


class Door:
    def __init__(self, complaints: Complaints, peers: Peers) -> None:
        self._peers = peers
        self._complaints = complaints
        self._spent: dict[str, float] = {}
        """Of all that a peer has earned. What lies more than a burst back has lapsed."""

    def admit(self, peer: str, frame: bytes, handle: Callable[[str, Message], bytes | None]) -> bytes | None:
        if not self._spend(peer, 1 + len(frame) // BYTES_PER_MESSAGE):
            self._complaints.warn("flood_dropped", peer)
            return None
        try:
            return handle(peer, decode_frame(frame))
        except PeerError as error:
            self._complaints.warn("message_dropped", peer, reason=str(error))
            return None

    def _spend(self, peer: str, cost: int) -> bool:
        earned = self._peers.time() * PER_SECOND + self._peers.steps * PER_STEP
        spent = max(self._spent.get(peer, -math.inf), earned - BURST) + cost
        if spent > earned:
            return False
        self._spent[peer] = spent
        return True
