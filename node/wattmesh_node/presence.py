"""How a node comes and goes: it waits for its partners, chases what is in doubt, and takes its leave."""

import asyncio
from collections.abc import Callable
from datetime import timedelta

from wattmesh_node.clock import Clock
from wattmesh_node.deals.seat import Phase, Seat
from wattmesh_protocol.messages import Ask, DealId, Step
from wattmesh_protocol.timetable import CLOSING

_DOUBTS_PER_ASK = 4


class Presence:
    def __init__(self, seat: Seat) -> None:
        self._seat = seat
        self._peers = seat.peers
        self._time = asyncio.get_running_loop().time
        self._finished = False
        seat.peers.is_finished_with = self._is_finished_with

    async def gather(self, partners: list[str], gather_s: float) -> None:
        peers, missing, last_arrival = self._peers, None, self._time()
        while still := [peer for peer in partners if peer not in peers.last_heard]:
            if still != missing:
                missing, last_arrival = still, self._time()
                self._seat.log.info("waiting_for_peers", peers=missing)
            elif peers.last_heard and self._time() - last_arrival >= gather_s:
                self._seat.log.warning("starting_without", peers=missing)
                peers.absent |= dict.fromkeys(missing)
                return
            for peer in missing:
                peers.ping(peer)
            await asyncio.sleep(min(0.5, peers.deadline_s))

    async def reach(self, gate: int, clock: Clock) -> None:
        if self._peers.absent:
            # A peer that is back should be known to be so before the step's first wait.
            await clock.reach(gate - self._peers.deadline_s)
            for peer in self._peers.absent:
                self._peers.ping(peer)
        await clock.reach(gate)

    def chase_doubts(self) -> None:
        for convener in self._doubts():
            self._ask_outcomes(convener)

    async def take_leave(
        self, partners: list[str], patience_s: float, close_books: Callable[[], None]
    ) -> None:
        """Resolves this node's doubts, then stays until its partners have resolved theirs with it."""
        peers, until = self._peers, self._time() + 3 * patience_s
        self._seat.phase, peers.circle = Phase.OVER, tuple
        for convener in self._doubts():
            peers.absent.pop(convener, None)
        await peers.wait_for(
            self._doubts(), lambda peer: peer not in self._doubts(), self._ask_outcomes, until
        )
        close_books()

        self._finished = True
        known = dict.fromkeys(partners) | self._seat.met
        peers.announce(known)
        await peers.wait_for(
            [peer for peer in known if not self._has_left(peer)],
            lambda peer: peer in peers.last_heard and peers.last_heard[peer].finished,
            peers.ping,
            until + 3 * patience_s,
        )

    def _is_finished_with(self, peer: str) -> bool:
        return self._finished or (self._has_left(peer) and peer not in self._doubts())

    def _has_left(self, peer: str) -> bool:
        """Whether this node is past the last step of a peer that leaves the community before it."""
        timetable, leaves = self._seat.timetable, self._seat.journal.directory.roster[peer].leaves
        if leaves is None or leaves > timetable.period.last:
            return False
        last = Step(CLOSING, max(leaves, timetable.period.first) - timedelta(days=1), 1)
        return timetable.gate(last) <= self._seat.journal.gate

    def _doubts(self) -> dict[str, list[DealId]]:
        doubts: dict[str, list[DealId]] = {}
        for deal in self._seat.journal.in_doubt():
            if deal.convener != self._seat.name:
                doubts.setdefault(deal.convener, []).append(deal)
        return doubts

    def _ask_outcomes(self, convener: str) -> None:
        for deal in self._doubts()[convener][:_DOUBTS_PER_ASK]:
            self._peers.send([convener], Ask(deal, "outcome"))
