"""Notices that a daemon was held up, stands still or is refused by its peers, for its log and its status."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from wattmesh_node.net.peers import ASKS_PER_DEADLINE, Peers
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import Log
from wattmesh_node.runtime.progress import Progress

STALLED_AFTER_DEADLINES = 2
_PROBED_AT_ONCE = 3


@dataclass(slots=True)
class Watchdog:
    progress: Progress
    peers: Peers
    clock: Clock
    log: Log
    on_held_up: Callable[[float], None] = lambda deadline_s: None
    _moved_at: float | None = field(default=None, init=False)
    _refusing: set[str] = field(default_factory=set, init=False)

    def lag_s(self) -> float:
        """For how long its step has been due. In a replay, a step is due when the last one ends."""
        return self._still_s() if self.clock.is_replay else self.clock.late_s(self.progress.due)

    def is_stalled(self) -> bool:
        """A node that is far behind, but catches up, is not."""
        return min(self.lag_s(), self._still_s()) > STALLED_AFTER_DEADLINES * self.peers.deadline_s

    def troubles(self) -> list[str]:
        refusing = sorted(self._refusing & self.peers.silent())
        return [f"its key is refused by {', '.join(refusing)}, so it may be revoked"] if refusing else []

    async def watch_pace(self) -> None:
        peers, seen, was_stalled = self.peers, None, False
        while True:
            # The wall clock also counts a host's sleep.
            began, wall = peers.time(), self.clock.wall()
            # To wait for a peer that gets on is no standstill: a member may join late in a replay.
            gates = [peers.last_heard[peer].gate for peer in peers.awaited if peer in peers.last_heard]
            if (state := (self.progress.rounds, min(gates, default=0))) != seen:
                is_moving = seen is None or state[0] > seen[0] or state[1] > seen[1] > 0
                seen, self._moved_at = state, began if is_moving else self._moved_at
            if (is_stalled := self.is_stalled()) and not was_stalled and self.progress.step:
                self.log.warning("stalled", step=str(self.progress.step), peers=self.waiting_for())
            was_stalled = is_stalled
            await asyncio.sleep(peers.deadline_s / ASKS_PER_DEADLINE)
            if (away_s := max(peers.time() - began, self.clock.wall() - wall)) > peers.deadline_s:
                self.log.warning("held_up", seconds=round(away_s, 1))
                self.on_held_up(peers.deadline_s)
                seen = None

    async def probe_silent_peers(self, is_refused: Callable[[str], Awaitable[bool]]) -> None:
        """A peer that refuses this node's key looks like one that is down, until a new handshake tells."""
        probed: set[str] = set()
        while True:
            await asyncio.sleep(self.peers.deadline_s)
            silent = self.peers.silent()
            self._refusing &= silent
            probed = probed if silent - self._refusing - probed else set()
            for peer in sorted(silent - self._refusing - probed)[:_PROBED_AT_ONCE]:
                probed.add(peer)
                if await is_refused(peer):
                    self._refusing.add(peer)
                    self.log.warning("key_refused", peer=peer)

    def waiting_for(self) -> list[str]:
        """Before its first step, it waits for those that have yet to answer."""
        return sorted(self.peers.awaited if self.progress.step else self.peers.silent())

    def _still_s(self) -> float:
        return 0.0 if self._moved_at is None else self.peers.time() - self._moved_at
