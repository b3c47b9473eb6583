"""When a node may begin a step."""

import asyncio
import time
from collections.abc import Callable
from typing import Protocol


class Clock(Protocol):
    is_replay: bool
    patience: int
    """For how many deadlines a phase waits for a peer that answers, but is not ready."""

    def now(self) -> float: ...

    async def reach(self, instant: float) -> None: ...


class ReplayClock:
    """Replays recorded days: a step begins as soon as the last one ends."""

    is_replay = True
    patience = 30

    def now(self) -> float:
        return time.time()

    async def reach(self, instant: float) -> None:
        await asyncio.sleep(0)


class GateClock:
    """Begins each step at its gate, by a real or a simulated time of day."""

    is_replay = False
    patience = 3

    def __init__(self, now: Callable[[], float] = time.time) -> None:
        self._now = now

    def now(self) -> float:
        return self._now()

    async def reach(self, instant: float) -> None:
        await asyncio.sleep(max(0.0, instant - self._now()))
