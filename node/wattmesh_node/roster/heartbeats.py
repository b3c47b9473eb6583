"""Tells peers how far this node is, and waits for its partners at the start and at the end of trading."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, timedelta

from wattmesh_node.ledger.journal import Journal
from wattmesh_node.net.peers import Peers
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import Log
from wattmesh_protocol.messages import Here, Message, Ping, Step
from wattmesh_protocol.timetable import CLOSING


@dataclass(slots=True)
class Heartbeats:
    journal: Journal
    calendar: Calendar
    peers: Peers
    clock: Clock
    log: Log
    _is_finished: bool = field(default=False, init=False)

    def send(self, peers: Iterable[str], asked_at: int | None = None) -> None:
        directory, gate = self.journal.directory, self.journal.progress.gate
        for peer in peers:
            state = gate, self._is_finished_with(peer), int(self.clock.now())
            self.peers.send([peer], Here(directory.founding.context, *state, directory.digest, asked_at))

    def answer(self, peer: str, message: Message) -> None:
        self.send([peer], message.time if isinstance(message, Ping) else None)

    async def wait_for_start(self, partners: list[str], gather_s: float) -> None:
        peers, missing, last_arrival = self.peers, None, self.peers.time()
        while still := [peer for peer in partners if peer not in peers.last_heard]:
            if still != missing:
                missing, last_arrival = still, peers.time()
                self.log.info("waiting_for_peers", peers=missing)
            elif peers.last_heard and peers.time() - last_arrival >= gather_s:
                self.log.warning("starting_without", peers=missing)
                peers.mark_absent(missing)
                return
            peers.send(missing, Ping())
            await asyncio.sleep(min(0.5, peers.deadline_s))

    async def wait_for_gate(self, gate: int) -> None:
        if self.peers.absent:
            # A peer that is back should be known to be so before the step's first wait.
            await self.clock.reach(gate - self.peers.deadline_s)
            self.peers.send(self.peers.absent, Ping())
        await self.clock.reach(gate)

    async def keep_pace(self, partners: Iterable[str], night: date, until: float) -> None:
        """In a replay, a member that has left must not pass a night before it knows what is settled in it."""
        gate, heard = self.calendar.timetable.gate(Step(CLOSING, night, 1)), self.peers.last_heard
        trading = [peer for peer in partners if self.journal.directory.roster[peer].trades_on(night)]
        await self.peers.wait_for(
            trading, lambda p: p in heard and heard[p].gate >= gate, lambda _: [Ping()], until
        )

    async def wait_for_answers(self, partners: list[str]) -> None:
        self.peers.send(partners, Ping())
        until = self.peers.time() + self.peers.deadline_s
        await self.peers.wait_for(partners, self.peers.last_heard.__contains__, lambda _: [Ping()], until)

    async def wait_for_finish(self, partners: Iterable[str], until: float) -> None:
        """Stays until the partners have resolved their doubts with this node."""
        self._is_finished, known, heard = True, dict.fromkeys(partners), self.peers.last_heard
        self.send(known)
        staying = [peer for peer in known if not self._has_left(peer)]
        await self.peers.wait_for(
            staying, lambda p: p in heard and heard[p].finished, lambda _: [Ping()], until
        )

    def _is_finished_with(self, peer: str) -> bool:
        return self._is_finished or (self._has_left(peer) and peer not in self.journal.awaited_outcomes())

    def _has_left(self, peer: str) -> bool:
        """Whether this node is past the last step of a peer that leaves the community before it."""
        timetable, leaves = self.calendar.timetable, self.journal.directory.roster[peer].leaves
        if leaves is None or leaves > timetable.period.last:
            return False
        last = Step(CLOSING, max(leaves, timetable.period.first) - timedelta(days=1), 1)
        return timetable.gate(last) <= self.journal.progress.gate
