"""One member's node. It is handed a transport, a clock and a ledger, and works through the timetable."""

import asyncio
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from itertools import islice

from wattmesh_node.boards import open_kernel, software_for
from wattmesh_node.bookkeeper import Bookkeeper
from wattmesh_node.clock import Clock
from wattmesh_node.deals.desk import Desk
from wattmesh_node.deals.inbox import Inbox
from wattmesh_node.deals.responder import Responder
from wattmesh_node.deals.seat import Phase, Seat
from wattmesh_node.deals.sums import Adder
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.ledger.store import Ledger
from wattmesh_node.logs import Complaints, Log
from wattmesh_node.markets.retail import plan_day
from wattmesh_node.markets.roles import ROLES
from wattmesh_node.markets.trader import Trader
from wattmesh_node.membership import Membership
from wattmesh_node.net.door import Door
from wattmesh_node.net.peers import Peers
from wattmesh_node.net.transport import Transport
from wattmesh_node.presence import Presence
from wattmesh_node.reception import GUEST, OPERATOR, Reception
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.warming import warm_up
from wattmesh_orchestrator.rules import rules_for
from wattmesh_protocol.charter import SECTION_SIZE, Charter
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.messages import Certificate, Message, Step
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import CLOSING, METERING, PRICES


@dataclass(frozen=True, slots=True)
class Assignment:
    """Which member trades, under which charter, on which days."""

    settings: NodeSettings
    charter: Charter
    period: Period
    addresses: Mapping[str, str] = field(default_factory=dict)
    certificates: tuple[Certificate, ...] = ()
    gather_s: float | None = None
    """For nodes that are started one by one: how long to wait for the next, once one has come."""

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
        self._resources = ExitStack()
        software = software_for(settings.kernel)
        rules = rules_for(
            charter,
            self._resources.enter_context(open_kernel(settings.kernel, settings.board, software, log)),
        )
        self.journal = Journal(ledger, Directory(charter, assignment.certificates), settings.name, rules)
        self._assignment = assignment
        self._transport = transport
        self._on_day_traded = on_day_traded
        self._patience_s = clock.patience * settings.deadline_s
        self._seat = seat = Seat(
            name=settings.name,
            period=assignment.period.since(self.journal.first_safe),
            clock=clock,
            rules=rules,
            signer=signer,
            journal=self.journal,
            peers=Peers(transport, signer.context, settings.deadline_s, clock, log),
            log=log,
            complaints=Complaints(log, clock.wall),
        )
        self._membership = Membership(seat, transport, assignment.addresses)
        self._membership.listeners = self._listeners
        self._adder = Adder(seat)
        self._responder = Responder(seat, self._adder, self._membership)
        self._door = Door(seat.complaints, seat.peers)
        self._books = Bookkeeper(seat, settings.site)
        self._presence = Presence(seat)
        self.reception = Reception(seat, self._membership, settings.site.live)
        self._failure: Exception | None = None

    async def run(self) -> None:
        """Trades the period, or what is left of it. Cancelling it is a clean stop."""
        self._task = asyncio.current_task()
        try:
            self._transport.open(
                partial(self._let_in, self._responder.handle), self._host, self._seat.complaints
            )
            if address := self._assignment.settings.address:
                self._membership.announce(address, self._assignment.settings.keys)
            await self._trade()
        except asyncio.CancelledError:
            if self._failure:
                raise self._failure from None
            raise
        finally:
            self._transport.close()
            self._resources.close()
            self._seat.complaints.flush()

    async def keep_in_touch(self) -> None:
        """Between gates, this is how a node learns of new certificates, silent peers and wrong clocks."""
        peers = self._seat.peers
        while True:
            await asyncio.sleep(min(1.0, peers.deadline_s))
            self._membership.refresh()
            peers.check_on(self._listeners())
            await asyncio.sleep(peers.deadline_s)

    def _host(self, is_operator: bool, frame: bytes) -> bytes | None:
        return self._let_in(self.reception.answer, OPERATOR if is_operator else GUEST, frame)

    def _let_in(
        self, handle: Callable[[str, Message], bytes | None], peer: str, frame: bytes
    ) -> bytes | None:
        try:
            return None if self._failure else self._door.admit(peer, frame, handle)
        except Exception as error:
            # Not the peer's fault, which the door handles. A node must not live on deaf, or without a ledger.
            self._failure = error
            if self._task:
                self._task.cancel()
            return None

    async def _trade(self) -> None:
        seat = self._seat
        seat.peers.gate = seat.journal.gate
        seat.log.info(
            "resumed" if seat.journal.gate else "started", in_doubt=list(map(str, seat.journal.in_doubt()))
        )
        for count, (gate, step) in enumerate(self._steps_left()):
            patience_s = self._patience_s if count else await self._arrive(step)
            await self._presence.reach(gate, seat.clock)
            # The roster may have changed during the wait.
            if step in seat.timetable:
                await self._play(step, gate, patience_s)
        if (own_days := seat.timetable.period).days:
            await self._presence.take_leave(
                self._partners(own_days.last), self._patience_s, self._books.update
            )
        seat.log.info("finished", in_doubt=list(map(str, seat.journal.in_doubt())))

    async def _arrive(self, first: Step) -> float:
        """Returns the patience for the first step."""
        seat = self._seat
        if seat.journal.gate:
            seat.peers.announce(self._partners(first.day))
        if self._assignment.gather_s is not None and first != seat.timetable.last:
            await self._presence.gather(self._partners(first.day), self._assignment.gather_s)
        # In a replay, a member that joins later waits for the others to get this far.
        days_behind = (seat.timetable.period.first - self._assignment.period.first).days
        return self._patience_s * (1 + seat.clock.is_replay * days_behind)

    def _steps_left(self) -> Iterator[tuple[int, Step]]:
        seat, gate = self._seat, self._seat.journal.gate
        while True:
            timetable = seat.timetable
            steps = timetable.since(gate)
            window = deque(islice(steps, Inbox.STEPS_AHEAD))
            seat.inbox.expect_only(step for _, step in window)
            while window and timetable is seat.timetable:
                gate = window[0][0] + 1
                yield window[0]
                seat.inbox.forget(window.popleft()[1])
                if coming := next(steps, None):
                    window.append(coming)
                    seat.inbox.expect(coming[1])
            if timetable is seat.timetable:
                return

    def _listeners(self) -> list[str]:
        """Its partners, and the next few by name, which also reaches those who do not trade yet."""
        seat = self._seat
        names = [member.name for member in seat.charter.members if member.name not in seat.peers.shut_out]
        place = bisect_right(names, seat.name)
        beside = [names[(place + offset) % len(names)] for offset in (-3, -2, 0, 1)] if names else []
        day = seat.step.day if seat.step else seat.timetable.period.first
        return sorted({*self._partners(day), *beside} - {seat.name} - seat.peers.shut_out)

    async def _play(self, step: Step, gate: int, patience_s: float) -> None:
        seat = self._seat
        seat.journal.gate = seat.peers.gate = gate
        seat.step, seat.phase = step, Phase.BEGUN
        seat.peers.steps += 1
        self._presence.chase_doubts()
        if seat.clock.is_replay:
            # Only here would one member's wait after another's add up.
            seat.peers.circle = partial(self._partners, step.day)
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

    def _partners(self, day: date) -> list[str]:
        """Whom this member meets on a day without faults. In a small community, also whom it might meet."""
        seat, found = self._seat, set[str]()
        is_small, record = len(seat.charter.members) <= SECTION_SIZE, DayRecord(seat.name, seat.rules)
        for step in seat.timetable.steps_on(day):
            if step.stage == PRICES:
                found.update(self._adder.partners(step))
            elif step.stage in ROLES:
                role = self._role(step, record)
                record.callers[step] = {*role.conveners(), *([seat.name] if role.audience() else [])}
                found.update(role.audience(), role.conveners(), *(role.groups() if is_small else ()))
        return sorted(found - {seat.name})
