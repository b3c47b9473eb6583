"""One member's node. It works through the timetable, step by step, with the parts from `assembly`."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import takewhile

from wattmesh_node.books.bookkeeper import Bookkeeper
from wattmesh_node.books.closer import Closer
from wattmesh_node.books.recovery import Recovery
from wattmesh_node.books.resettler import Resettler
from wattmesh_node.deals.dealing import Deals
from wattmesh_node.deals.ring_sum import RingSum
from wattmesh_node.home.control import Control
from wattmesh_node.home.follower import ContractFollower
from wattmesh_node.home.planner import Planner
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.live.health.client_service import ClientService
from wattmesh_node.live.health.clock_check import ClockCheck
from wattmesh_node.markets.partners import Partners
from wattmesh_node.markets.roles import ROLES, Roles
from wattmesh_node.net.dispatcher import Dispatcher
from wattmesh_node.roster.greetings import Greetings
from wattmesh_node.roster.heartbeats import Heartbeats
from wattmesh_node.roster.membership import Membership
from wattmesh_node.roster.parcels import Parcels
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import Log
from wattmesh_node.runtime.progress import Phase
from wattmesh_node.settings.assignment import Assignment
from wattmesh_protocol.messages import DealId, Step
from wattmesh_protocol.slots import DAY_S
from wattmesh_protocol.timetable import CLOSING, METERING, PRICES, REOPENING


@dataclass(frozen=True)
class Node:
    assignment: Assignment
    clock: Clock
    log: Log
    journal: Journal
    calendar: Calendar
    books: Bookkeeper
    roles: Roles
    partners: Partners
    planner: Planner
    sums: RingSum
    deals: Deals
    resettler: Resettler
    recovery: Recovery
    closer: Closer
    greetings: Greetings
    heartbeats: Heartbeats
    membership: Membership
    parcels: Parcels
    service: ClientService
    dispatcher: Dispatcher
    resources: ExitStack
    control: Control | None
    clock_check: ClockCheck | None

    async def run(self, on_day_traded: Callable[[int], None] = lambda days: None) -> None:
        """Trades the period, or what is left of it. Cancelling it is a clean stop."""
        settings, calendar, resumed_at = self.assignment.settings, self.calendar, self.journal.progress.gate
        with self.resources, self.dispatcher.listening():
            if settings.address is not None:
                self.membership.announce(settings.address, settings.keys)
            self._log_doubts("resumed" if resumed_at else "started")
            self.membership.tell_of_missed(calendar.charter.amendments)
            self.membership.tell_if_revoked()
            self.greetings.greet(self.membership.contacts())
            if self.clock_check:
                await self.clock_check.wait()
            for count, (gate, step) in enumerate(self.deals.inbox.follow(calendar, resumed_at)):
                self.journal.progress.due, timetable = gate, calendar.timetable
                patience_s = self._patience_s if count else await self._start(step, gate)
                if step.day not in calendar.timetable.period and not await self._stays_for(step, patience_s):
                    break
                await self.heartbeats.wait_for_gate(gate)
                if self.clock_check:
                    await self.clock_check.wait()
                # The charter may have changed during the wait.
                now = calendar.timetable
                if now is timetable or (step in now and gate == now.gate(step)):
                    await self._play(step, gate, patience_s)
                    if step.stage == CLOSING and step.day in calendar.timetable.period:
                        on_day_traded((step.day - calendar.timetable.period.first).days + 1)
            if calendar.timetable.period.days:
                await self._finish()
            self._log_doubts("finished")

    async def _start(self, first: Step, gate: int) -> float:
        """Returns the patience for the first step."""
        timetable, gather_s = self.calendar.timetable, self.assignment.gather_s
        if self.journal.progress.gate:
            self.heartbeats.send(self.partners.on(first.day))
            self._tell_of_missed_steps(gate)
        if gather_s is not None and first != timetable.last:
            await self.heartbeats.wait_for_start(self.partners.on(first.day), gather_s)
        elif not self.clock.is_replay and self.clock.now() > gate + DAY_S:
            # Before it signs for days that are past: there may be amendments, or its ledger may be behind.
            await self.heartbeats.wait_for_answers(self.partners.on(first.day))
        # In a replay, a member that joins later waits for the others to get this far.
        days_behind = (timetable.period.first - self.assignment.period.first).days
        return self._patience_s * (1 + self.clock.is_replay * days_behind)

    def _tell_of_missed_steps(self, resumed_at: int) -> None:
        """It plays them now, but its peers have gone on without it."""
        clock, deadline_s = self.clock, self.assignment.settings.deadline_s
        later = self.calendar.timetable.since(resumed_at + 1)
        missed = [step for _, step in takewhile(lambda timed: clock.late_s(timed[0]) > deadline_s, later)]
        if missed:
            self.log.warning("steps_missed", count=len(missed), first=str(missed[0]), last=str(missed[-1]))

    async def _stays_for(self, step: Step, patience_s: float) -> bool:
        """A member that has left stays for the nights in which its days may be settled again."""
        if self.membership.is_shut_out(self.journal.owner):
            self.closer.lapse(self.journal.in_doubt())
            return False
        if self.clock.is_replay and step.stage == CLOSING:
            partners = self.partners.on(self.calendar.timetable.period.last)
            await self.heartbeats.keep_pace(partners, step.day, self.deals.peers.time() + 30 * patience_s)
        return True

    async def _play(self, step: Step, gate: int, patience_s: float) -> None:
        self.journal.progress.begin_step(step, gate)
        self.deals.party.ask_about_doubts()
        if self.journal.recovering:
            self.recovery.ask()
        self.planner.catch_up(gate)
        if step.stage in (METERING, CLOSING):
            self._end_day(step)
        elif self.journal.may_sign(step):
            await self._take_part(step, patience_s)
        self.books.update()
        self.journal.progress.enter(Phase.OVER)

    def _end_day(self, step: Step) -> None:
        # Also at closing, in case an amendment has moved the metering gate into the past.
        if step.day in self.calendar.timetable.period:
            self.books.meter(step.day)
        elif step.stage == METERING and step.day.day == 1:
            self.journal.add_idle(for_good=False)
        if step.stage == METERING:
            self.resettler.wish(step.day)
            self.greetings.repeat()
        else:
            self.closer.end_night(step.day)
            if self.calendar.charter.amendments:
                self.membership.refresh()

    async def _take_part(self, step: Step, patience_s: float) -> None:
        if (kind := step.kind) == REOPENING:
            await self.resettler.reopen(step, self.sums, patience_s)
        elif step.later is not None and not self.resettler.takes_part(step):
            return
        elif kind == METERING:
            self.resettler.meter(step)
        elif kind == PRICES:
            await self.planner.plan(step, self.sums, patience_s)
        elif kind in ROLES and self._may_deal(step):
            await self._deal(step, patience_s)

    async def _deal(self, step: Step, patience_s: float) -> None:
        # A node that comes back late must not plan anew what its devices have begun.
        is_ahead = self.clock.is_replay or self.clock.now() < self.calendar.charter.day(step.day).start
        if is_ahead:
            ContractFollower(self.planner).before(step)
        await self.deals.play(step, self.roles.priced(step, self.journal.day(step.day)), patience_s)
        if is_ahead:
            ContractFollower(self.planner).after(step)

    def _may_deal(self, step: Step) -> bool:
        """On a clock that no peer has confirmed, it only decides a deal that it has called already."""
        is_sure = self.clock_check is None or self.clock_check.is_confirmed
        return is_sure or DealId(step, self.journal.owner) in self.journal.day(step.day).doubts

    async def _finish(self) -> None:
        """Resolves this node's doubts, closes its books, and stays until its partners have done so too."""
        partners, began = (
            self.partners.on(self.calendar.timetable.period.last),
            asyncio.get_running_loop().time(),
        )
        self.journal.progress.enter(Phase.OVER)
        self.greetings.repeat()
        await self.recovery.wait(began + self._patience_s)
        await self.deals.party.resolve_doubts(began + 3 * self._patience_s)
        self.books.update()
        if self.calendar.timetable.period.last < self.assignment.period.last and not self.journal.has_ended:
            self.journal.add_idle(for_good=self.calendar.today <= self.assignment.period.last)
        await self.heartbeats.wait_for_finish([*partners, *self.deals.met], began + 6 * self._patience_s)
        await self.dispatcher.transport.linger()
        self.books.update()
        # Only a live node can still be given prices or readable corrections. Its last bills need them.
        while not self.clock.is_replay and self.journal.awaiting_prices():
            await asyncio.sleep(1)
            self.books.update()

    @property
    def _patience_s(self) -> float:
        return self.clock.patience * self.assignment.settings.deadline_s

    def _log_doubts(self, event: str) -> None:
        self.log.info(event, in_doubt=list(map(str, self.journal.in_doubt())))
