"""The time of day in a simulation without skew."""

import asyncio

from wattmesh_node.runtime.clock import GateClock


class SharedClock(GateClock):
    """One clock for many nodes, with one timer for all that wait for the same gate."""

    def __init__(self, origin: float) -> None:
        self._loop = asyncio.get_running_loop()
        super().__init__(lambda: origin + self._loop.time())
        self._waiting: dict[float, list[asyncio.Future[None]]] = {}

    async def reach(self, instant: float) -> None:
        if instant not in self._waiting:
            self._waiting[instant] = []
            self._loop.call_later(instant - self.now(), self._wake, instant)
        self._waiting[instant].append(reached := self._loop.create_future())
        await reached

    def _wake(self, instant: float) -> None:
        for reached in self._waiting.pop(instant):
            if not reached.cancelled():
                reached.set_result(None)
