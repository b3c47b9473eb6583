"""A daemon's clock in a rehearsal: the shared time, which waits for each of its control rounds."""

from wattmesh_deploy.rehearsal.pace import ClockHandle, SharedTime
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.settings.live import Live


class PacedClock(LiveClock):
    def __init__(self, live: Live, handle: ClockHandle) -> None:
        super().__init__(live)
        self._time = SharedTime(handle)

    def now(self) -> float:
        return self._time.now()

    async def next_round(self, round_s: float) -> None:
        # From the nearest edge, or a time that stands just before one would give two rounds with one reading.
        due = (round(self.now() / round_s) + 1) * round_s
        self._time.hold_for(due)
        await self.reach(due)
