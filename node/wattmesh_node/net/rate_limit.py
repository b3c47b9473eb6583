"""Each peer may send only so much."""

import asyncio
import math

from wattmesh_node.runtime.progress import Progress

BURST = 500
PER_SECOND = 100
PER_STEP = 16
"""A replay takes hundreds of steps a second, so the allowance also grows with the node's own progress."""
BYTES_PER_MESSAGE = 64 * 1024


class RateLimit:
    def __init__(self, progress: Progress) -> None:
        self._progress, self._time = progress, asyncio.get_running_loop().time
        self._spent: dict[str, float] = {}
        """Of all that a peer has earned. What lies more than a burst back has lapsed."""
        self._lifted_until = -math.inf

    def lift(self, seconds: float) -> None:
        """For a node that was held up: what its peers sent meanwhile now comes all at once."""
        self._lifted_until = self._time() + seconds

    def allows(self, peer: str, frame: bytes) -> bool:
        if (now := self._time()) < self._lifted_until:
            return True
        earned = now * PER_SECOND + self._progress.rounds * PER_STEP
        spent = max(self._spent.get(peer, -math.inf), earned - BURST) + (1 + len(frame) // BYTES_PER_MESSAGE)
        if spent <= earned:
            self._spent[peer] = spent
        return spent <= earned
