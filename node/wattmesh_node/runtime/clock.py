"""When a node may begin a step."""

import asyncio
import time
from collections.abc import Callable

_FAR_S = 300


class Clock:
    """Begins each step at its gate, by a time of day that runs evenly, as a simulated one does."""

    is_replay = False
    patience = 3
    """For how many deadlines a phase waits for a peer that answers, but is not ready."""

    def __init__(self, wall: Callable[[], float] = time.time) -> None:
        self._wall = wall

    def wall(self) -> float:
        """The host's time."""
        return self._wall()

    def now(self) -> float:
        """The community's time, which a rehearsal speeds up."""
        return self._wall()

    def wall_s(self, seconds: float) -> float:
        """How long so much of the community's time takes on the host."""
        return seconds

    def is_far(self, offset_s: float) -> bool:
        """Whether two clocks that differ so much are no longer at the same step."""
        # In a fast rehearsal, minutes pass while a frame is under way.
        return not self.is_replay and abs(offset_s) > _FAR_S and self.wall_s(abs(offset_s)) > 1

    def late_s(self, instant: float) -> float:
        """How long ago a gate has passed, by the host's time."""
        return 0.0 if self.is_replay else max(0.0, self.wall_s(self.now() - instant))

    async def reach(self, instant: float) -> None:
        await asyncio.sleep(0 if self.is_replay else max(0.0, instant - self.now()))


class ReplayClock(Clock):
    """Replays recorded days: a step begins as soon as the last one ends."""

    is_replay = True
    patience = 30
