"""The wall clock, which a rehearsal speeds up."""

import asyncio
import time
from datetime import date

from wattmesh_node.runtime.clock import Clock
from wattmesh_node.settings.live import Live
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import HOUR_S, instant_text

SLACK_S = HOUR_S
"""How far a clock may lie before what is known to be past. A board with no clock saves its time hourly."""
_LOOK_AGAIN_S = 30.0


class LiveClock(Clock):
    def __init__(self, live: Live | None) -> None:
        super().__init__(time.time)
        self.live = live or Live()

    def now(self) -> float:
        return self.live.instant_at(self.wall())

    def today(self, charter: Charter) -> date:
        return charter.date_at(self.now())

    def checked_today(self, charter: Charter) -> date:
        """For a command, which cannot wait for the clock to be set."""
        if fault := self.fault():
            raise InputError(f"This host's clock {fault}. Set the clock, or mend founded in community.toml.")
        return self.today(charter)

    def fault(self, ahead_s: float = 0) -> str | None:
        """Of this clock, or of one that is so far ahead of it."""
        if self.wall() + self.wall_s(ahead_s) >= self.live.founded - SLACK_S:
            return None
        return f"lies before the community's founding, at {instant_text(int(self.live.founded))}"

    def wall_s(self, seconds: float) -> float:
        return seconds / self.live.time_scale

    async def next_round(self, round_s: float) -> None:
        """Takes no longer than a round, however the wall clock is set meanwhile."""
        await asyncio.sleep(self.wall_s(round_s - self.now() % round_s))

    async def reach(self, instant: float) -> None:
        # The wall clock may be set, or the host may sleep.
        await asyncio.sleep(0)
        while (left_s := self.wall_s(instant - self.now())) > 0:
            await asyncio.sleep(min(left_s, _LOOK_AGAIN_S))
