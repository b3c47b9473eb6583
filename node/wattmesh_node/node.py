"""One member's node. It is handed a transport, a clock and a ledger, and works through the timetable."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from itertools import dropwhile, islice

from wattmesh_node.bookkeeper import Bookkeeper
from wattmesh_node.clock import Clock
from wattmesh_node.deals.counter import Counter
from wattmesh_node.deals.desk import Desk
from wattmesh_node.deals.inbox import Inbox
from wattmesh_node.deals.seat import Phase, Seat
from wattmesh_node.deals.sums import Adder
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.ledger.store import Ledger
from wattmesh_node.logs import Complaints, Log
from wattmesh_node.markets.retail import plan_day
from wattmesh_node.markets.roles import ROLES
from wattmesh_node.markets.trader import Trader
from wattmesh_node.net.door import Door
from wattmesh_node.net.peers import Peers
from wattmesh_node.net.transport import Transport
from wattmesh_node.presence import Presence
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.warming import warm_up
from wattmesh_orchestrator.auction.kernels import load_kernel
from wattmesh_orchestrator.neighbours import neighbours_in
from wattmesh_orchestrator.rules import rules_for
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.messages import Step
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import CLOSING, METERING, PRICES, Timetable


@dataclass(frozen=True, slots=True)
class Assignment:
    """Which member trades, under which charter, on which days."""

    settings: NodeSettings
    charter: Charter
    period: Period
    gather_s: float | None = None
    """For nodes that are started one by one: how long to wait for the next, once one has come."""

    @property
    def own_days(self) -> Period:
        return self.charter.member(self.settings.name).days_in(self.period)

    def signer(self) -> Signer:
        return Signer(self.charter, self.settings.keys.signing_seed)


class Node:
    def __init__(
        self,
        assignment: Assignment,
        transport: Transport,
        clock: Clock,
        ledger: Ledger,
        log: Log,
        on_day_traded: Callable[[int], None] = lambda days: None,
    ) -> None:
        settings, charter, signer = assignment.settings, assignment.charter, assignment.signer()
        warm_up(charter, settings)
        rules = rules_for(charter, load_kernel(settings.kernel))
        self._assignment = assignment
        self._transport = transport
        self._clock = clock
        self._on_day_traded = on_day_traded
        self._patience_s = clock.patience * settings.deadline_s
        self._seat = Seat(
            name=settings.name,
            charter=charter,
            timetable=Timetable(charter, assignment.own_days),
            neighbours=neighbours_in(charter),
            rules=rules,
            signer=signer,
            journal=Journal(ledger, charter, settings.name, rules),
            peers=Peers(transport, signer.context, settings.deadline_s, log),
            log=log,
            complaints=Complaints(log, clock.now),
        )
        self._adder = Adder(self._seat)
        self._door = Door(Counter(self._seat, self._adder).handle, self._seat.complaints, self._seat.peers)
        self._books = Bookkeeper(self._seat, settings.site)
        self._presence = Presence(self._seat)
        self._failure: Exception | None = None

    async def run(self) -> None:
        """Trades the period, or what is left of it. Cancelling it is a clean stop."""
        self._task = asyncio.current_task()
        try:
            self._transport.open(self._receive, self._seat.complaints)
            await self._trade()
        except asyncio.CancelledError:
            if self._failure:
                raise self._failure from None
            raise
        finally:
            self._transport.close()
            self._seat.complaints.flush()

    def _receive(self, peer: str, frame: bytes) -> None:
        if self._failure:
            return
        try:
            self._door.admit(peer, frame)
        except Exception as error:
            # Not the peer's fault, which the door handles. A node must not live on deaf, or without a ledger.
            self._failure = error
            if self._task:
                self._task.cancel()

    async def _trade(self) -> None:
        seat = self._seat
        resumed = seat.journal.gate > 0
        seat.peers.gate = seat.journal.gate
        seat.log.info("resumed" if resumed else "started", in_doubt=len(seat.journal.in_doubt()))
        gather_s, own_days = self._assignment.gather_s, seat.timetable.period
        for count, step in enumerate(self._steps_left()):
            patience_s = self._patience_s
            if count == 0:
                partners = self._partners(step.day)
                if resumed:
                    seat.peers.announce(partners)
                if gather_s is not None and step != seat.timetable.last:
                    await self._presence.gather(partners, gather_s)
                # In a replay, a member that joins later waits here for the others to get this far.
                patience_s *= (
                    1 + self._clock.is_replay * (own_days.first - self._assignment.period.first).days
                )
            await self._presence.reach(seat.timetable.gate(step), self._clock)
            await self._play(step, patience_s)
        if own_days.days:
            await self._presence.take_leave(
                self._partners(own_days.last), self._patience_s, self._books.update
            )
        seat.log.info("finished", in_doubt=[str(deal) for deal in seat.journal.in_doubt()])

    def _steps_left(self) -> Iterator[Step]:
        seat = self._seat
        steps = dropwhile(lambda step: seat.timetable.gate(step) < seat.journal.gate, seat.timetable)
        window = deque(islice(steps, Inbox.STEPS_AHEAD))
        for step in window:
            seat.inbox.expect(step)
        while window:
            yield window[0]
            seat.inbox.forget(window.popleft())
            for step in islice(steps, 1):
                window.append(step)
                seat.inbox.expect(step)

    async def _play(self, step: Step, patience_s: float) -> None:
        seat = self._seat
        seat.journal.gate = seat.peers.gate = seat.timetable.gate(step)
        seat.phase = Phase.BEGUN
        seat.peers.steps += 1
        self._presence.chase_doubts()
        if self._clock.is_replay:
            # Only here would one member's wait after another's add up.
            seat.peers.circle = lambda: self._partners(step.day, whole_groups=True)
        if step.stage == METERING:
            self._books.meter(step.day)
        elif step.stage == PRICES:
            await plan_day(step, seat, self._assignment.settings.site, self._books, self._adder, patience_s)
        elif step.stage in ROLES:
            await Desk(seat, self._role(step, seat.journal.day(step.day)), step, patience_s).play()
        self._books.update()
        seat.phase = Phase.OVER
        if step.stage == CLOSING:
            self._on_day_traded((step.day - seat.timetable.period.first).days + 1)

    def _role(self, step: Step, day: DayRecord) -> Trader:
        return ROLES[step.stage](step, day, self._seat, self._assignment.settings, self._books)

    def _partners(self, day: date, *, whole_groups: bool = False) -> list[str]:
        """All whom this member may meet on a day, as far as the roster tells."""
        seat, found = self._seat, set[str]()
        for step in Timetable(seat.charter, Period(day, 1)):
            if step.stage == PRICES:
                found.update(self._adder.partners(step))
            elif step.stage in ROLES:
                role = self._role(step, DayRecord(seat.name, seat.rules))
                found.update(
                    role.audience(step), role.conveners(step), *(role.groups(step) if whole_groups else ())
                )
        return sorted(found - {seat.name})
