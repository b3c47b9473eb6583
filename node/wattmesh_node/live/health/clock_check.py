"""Holds a live node while its clock cannot be right, and takes back what it did on one that was ahead."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date

from wattmesh_node.ledger.journal import Journal
from wattmesh_node.ledger.retraction import (
    PROVEN_AFTER_S,
    last_offer_gate,
    retract_since,
    start_that_ran_ahead,
)
from wattmesh_node.live.clock import SLACK_S, LiveClock
from wattmesh_node.live.meters.meter import LiveMeter
from wattmesh_node.net.peers import ASKS_PER_DEADLINE, PeerClock, Peers
from wattmesh_node.runtime.logs import Log
from wattmesh_protocol.slots import DAY_S, HOUR_S, instant_text

_WORD_HOLDS_S = HOUR_S
"""For a peer that has fallen silent."""
_TIE_HOLDS_S = DAY_S
_LOOK_S = 0.02


@dataclass(slots=True)
class ClockCheck:
    """It judges a clock that runs evenly. When that is set, the node starts anew, with a new check."""

    journal: Journal
    peers: Peers
    clock: LiveClock
    meter: LiveMeter
    log: Log
    contacts: Callable[[], list[str]]
    is_confirmed: bool = field(default=False, init=False)
    """By a peer. Until then the node signs nothing, so that all it does can be taken back."""
    must_restart: bool = field(default=False, init=False)
    _has_begun: asyncio.Event = field(default_factory=asyncio.Event, init=False)
    _back_to: int | None = field(default=None, init=False)
    _dealt_until: int | None = field(default=None, init=False)
    _started_at: float = field(init=False)
    _wall_at_start: float = field(init=False)

    def __post_init__(self) -> None:
        self._started_at, self._wall_at_start = self.peers.time(), self.clock.wall()

    async def wait(self) -> None:
        """Returns once the node may act on its clock."""
        await self._has_begun.wait()
        while not self._is_accepted():
            await self.peers.pause()

    async def watch(self) -> None:
        """Returns when the node must stop, call `take_back`, and start anew."""
        await self._hear_peers()
        had_trouble = False
        while not self._was_set():
            if (back_to := self._gate_to_go_back_to()) is not None:
                self._back_to = back_to
                break
            if self._is_accepted() and not self._has_begun.is_set():
                self.meter.forget_after(self.clock.now() + SLACK_S)
                self.journal.add_start(int(self.clock.now()))
                self._has_begun.set()
            self.meter.keeps_all = not self.is_confirmed and self._age_s(self._started_at) < PROVEN_AFTER_S
            if (troubles := self.troubles()) and not had_trouble:
                self.log.error("clock_wrong", reason=troubles[0])
            elif had_trouble and not troubles:
                self.log.info("clock_accepted")
            had_trouble = bool(troubles)
            await (self.peers.pause() if troubles else asyncio.sleep(self.peers.deadline_s))
        else:
            self.log.warning("clock_set", by_s=round(self._set_by_s()))
        self.must_restart = True

    def take_back(self) -> None:
        if self._back_to is not None:
            days = retract_since(self.journal, self._back_to, self._true_day_of_restore())
            self.log.warning("days_reopened", days=len(days), first=min(days, default=None))

    def troubles(self) -> list[str]:
        fault = self.clock.fault() or self._outvoted() or self._tied() or self._before_ledger()
        return [f"it waits, as its clock {fault}"] if fault else []

    def is_wrong(self) -> bool:
        """Too wrong to stamp a reading. Peers alone do not make it so, once it was confirmed."""
        is_outvoted = not self.is_confirmed and self._outvoted()
        return self._was_set() or bool(self.clock.fault() or is_outvoted or self._before_ledger())

    def _before_ledger(self) -> str | None:
        if (gate := self.journal.progress.gate) <= self.clock.now() + SLACK_S:
            return None
        return f"lies before its ledger's last step, at {instant_text(gate)}"

    def _outvoted(self) -> str | None:
        agreeing, others = self._peers_by_side()
        return self._against(others) if len(others) > 1 + len(agreeing) else None

    def _tied(self) -> str | None:
        """The side that is ahead has more to lose. It waits for a day, unless a peer has confirmed it."""
        agreeing, others = self._peers_by_side()
        is_open = not self.is_confirmed and self._age_s(self._started_at) < _TIE_HOLDS_S
        is_ahead = len(others) > len(agreeing) and self.peers.clocks[others[0]].ahead_s < 0
        return self._against(others) if is_open and is_ahead else None

    def _against(self, peers: list[str]) -> str:
        ahead_s = self.peers.clocks[peers[0]].ahead_s
        side = "behind" if ahead_s > 0 else "ahead of"
        return f"is {abs(ahead_s) / HOUR_S:.1f} hours {side} {', '.join(peers)}"

    def _peers_by_side(self) -> tuple[list[str], list[str]]:
        """Those that agree with this clock, and the most that agree on another time."""
        is_far, clocks = self.clock.is_far, sorted(self.peers.clocks.items())
        offsets_s = {peer: told.ahead_s for peer, told in clocks if self._counts(peer, told)}
        far_s = {peer: ahead_s for peer, ahead_s in offsets_s.items() if is_far(ahead_s)}
        sides = ([peer for peer in far_s if not is_far(far_s[peer] - ahead_s)] for ahead_s in far_s.values())
        return [peer for peer in offsets_s if peer not in far_s], max(sides, key=len, default=[])

    def _counts(self, peer: str, told: PeerClock) -> bool:
        """A peer has no say if its clock lies before the founding, or before its own ledger."""
        is_sane = (
            not self.clock.fault(told.ahead_s) and told.gate <= self.clock.now() + told.ahead_s + SLACK_S
        )
        return is_sane and peer not in self.peers.shut_out and self._age_s(told.heard_at) < _WORD_HOLDS_S

    def _age_s(self, since: float) -> float:
        """By the community's time. Peers are asked once in a deadline, however fast a rehearsal runs."""
        return (self.peers.time() - since - 3 * self.peers.deadline_s) * self.clock.live.time_scale

    async def _hear_peers(self) -> None:
        """They get one deadline to object, unless too few are left to matter."""
        peers = self.peers
        # Asks are counted, not seconds, so that a node that is itself held up does not take itself for alone.
        for _ in range(ASKS_PER_DEADLINE):
            peers.ask_the_time(peer for peer in self.contacts() if peer not in peers.clocks)
            until = peers.time() + peers.deadline_s / ASKS_PER_DEADLINE
            while peers.time() < until:
                await asyncio.sleep(_LOOK_S)
                agreeing, others = self._peers_by_side()
                unheard = sum(peer not in peers.clocks for peer in self.contacts())
                if not unheard or len(others) + unheard <= len(agreeing):
                    return

    def _is_accepted(self) -> bool:
        is_accepted = not (self._was_set() or self.troubles())
        self.is_confirmed = self.is_confirmed or (is_accepted and bool(self._peers_by_side()[0]))
        return is_accepted

    def _set_by_s(self) -> float:
        return self.clock.wall() - self._wall_at_start - (self.peers.time() - self._started_at)

    def _was_set(self) -> bool:
        return self.clock.is_far(self._set_by_s() * self.clock.live.time_scale)

    def _true_day_of_restore(self) -> date | None:
        """Today, if the ledger was restored on a clock that peers now show to have been ahead."""
        restored_on, today = self.journal.gap.restored_on, self.clock.today(self.journal.directory.charter)
        return today if restored_on and restored_on > today and self._peers_by_side()[0] else None

    def _gate_to_go_back_to(self) -> int | None:
        """A ledger that is past the clock has run ahead, or else the clock is behind."""
        journal, now = self.journal, int(self.clock.now())
        if (
            not (self._before_ledger() or self._true_day_of_restore())
            or self.clock.fault()
            or self._outvoted()
        ):
            return None
        if self._dealt_until is None:
            self._dealt_until = last_offer_gate(journal)
        if self._dealt_until > now + SLACK_S:
            return None
        if not self._before_ledger():
            return journal.progress.gate
        founded = self.clock.live.opening or self.clock.live.founded
        gate = start_that_ran_ahead(journal, founded, self._dealt_until, now + SLACK_S)
        return max(now, self._dealt_until) if gate is None and self._peers_by_side()[0] else gate
