"""When a node may begin a step."""

import asyncio
import time
from collections.abc import Callable
from typing import Protocol

_FAR_S = 300


class Clock(Protocol):
    is_replay: bool
    patience: int
    """For how many deadlines a phase waits for a peer that answers, but is not ready."""

    def now(self) -> float:
        """The community's time, which a rehearsal speeds up."""

    def wall(self) -> float:
        """The host's time."""

    def wall_s(self, seconds: float) -> float:
        """How long so much of the community's time takes on the host."""

    def is_far(self, offset_s: float) -> bool:
        """Whether two clocks that differ so much are no longer at the same step."""

    def late_s(self, instant: float) -> float:
        """How long ago a gate has passed, by the host's time."""

    async def reach(self, instant: float) -> None: ...


class ReplayClock:
    """Replays recorded days: a step begins as soon as the last one ends."""

    is_replay = True
    patience = 30

    def wall(self) -> float:
        return time.time()

    now = wall

    def wall_s(self, seconds: float) -> float:
        return seconds

    def is_far(self, offset_s: float) -> bool:
        return False

    def late_s(self, instant: float) -> float:
        return 0.0

    async def reach(self, instant: float) -> None:
        await asyncio.sleep(0)


class GateClock:
    """Begins each step at its gate, by a time of day that runs evenly, as a simulated one does."""

    is_replay = False
    patience = 3

    def __init__(self, wall: Callable[[], float]) -> None:
        self._wall = wall

    def wall(self) -> float:
        return self._wall()

    def now(self) -> float:
        return self._wall()

    def wall_s(self, seconds: float) -> float:
        return seconds

    def is_far(self, offset_s: float) -> bool:
        # In a fast rehearsal, minutes pass while a frame is under way.
        return abs(offset_s) > _FAR_S and self.wall_s(abs(offset_s)) > 1

    def late_s(self, instant: float) -> float:
        return max(0.0, self.wall_s(self.now() - instant))

    async def reach(self, instant: float) -> None:
        await asyncio.sleep(max(0.0, instant - self.now()))
