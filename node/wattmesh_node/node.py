"""One member's node. It is handed a transport, a clock and a ledger, and works through the timetable."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from itertools import dropwhile, islice

from wattmesh_node.clock import Clock
from wattmesh_node.deals.counter import Counter
from wattmesh_node.deals.desk import Desk
from wattmesh_node.deals.inbox import Inbox
from wattmesh_node.deals.seat import Phase, Seat
from wattmesh_node.ledger import records
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.ledger.store import Ledger
from wattmesh_node.logs import Complaints, Log
from wattmesh_node.markets.roles import partners, role_in
from wattmesh_node.net.door import Door
from wattmesh_node.net.peers import Peers
from wattmesh_node.net.transport import Transport
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.auction.kernels import load_kernel
from wattmesh_orchestrator.books import bill, book
from wattmesh_orchestrator.rules import rules_for
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.messages import Ask, DealId, Step
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import CLOSING, METERING, Timetable
from wattmesh_protocol.units import amount_text

_DOUBTS_PER_ASK = 4


@dataclass(frozen=True, slots=True)
class Assignment:
    """Which member trades, under which charter, on which days."""

    settings: NodeSettings
    charter: Charter
    period: Period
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
        on_day_traded: Callable[[date], None] = lambda day: None,
    ) -> None:
        settings, charter, signer = assignment.settings, assignment.charter, assignment.signer()
        rules = rules_for(charter, load_kernel(settings.kernel))
        self._assignment = assignment
        self._transport = transport
        self._clock = clock
        self._on_day_traded = on_day_traded
        self._partners = partners(charter, settings.name)
        self._patience_s = clock.patience * settings.deadline_s
        self._seat = Seat(
            name=settings.name,
            charter=charter,
            timetable=Timetable(charter, assignment.period),
            rules=rules,
            signer=signer,
            journal=Journal(ledger, charter, settings.name, rules),
            peers=Peers(transport, signer.context, settings.deadline_s, log),
            log=log,
            complaints=Complaints(log, clock.now),
        )
        self._door = Door(Counter(self._seat).handle, self._seat.complaints)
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
        if resumed:
            seat.peers.announce(self._partners)
        for count, step in enumerate(self._steps_left()):
            if count == 0 and self._assignment.gather_s is not None and step != seat.timetable.last:
                await self._gather(self._assignment.gather_s)
            await self._reach(seat.timetable.gate(step))
            await self._play(step)
        await self._take_leave()

    def _steps_left(self) -> Iterator[Step]:
        seat = self._seat
        steps = dropwhile(lambda step: seat.timetable.gate(step) < seat.journal.gate, seat.timetable)
        window = deque(islice(steps, Inbox.STEPS_AHEAD))
        while window:
            seat.inbox.expect(window)
            yield window.popleft()
            window.extend(islice(steps, 1))

    async def _gather(self, gather_s: float) -> None:
        peers, loop = self._seat.peers, asyncio.get_running_loop()
        missing, last_arrival = None, loop.time()
        while still := [peer for peer in self._partners if peer not in peers.last_heard]:
            if still != missing:
                missing, last_arrival = still, loop.time()
                self._seat.log.info("waiting_for_peers", peers=missing)
            elif peers.last_heard and loop.time() - last_arrival >= gather_s:
                self._seat.log.warning("starting_without", peers=missing)
                peers.absent |= dict.fromkeys(missing)
                return
            for peer in missing:
                peers.ping(peer)
            await asyncio.sleep(min(0.5, peers.deadline_s))

    async def _reach(self, gate: int) -> None:
        peers = self._seat.peers
        if peers.absent:
            # A peer that is back should be known to be so before the step's first wait.
            await self._clock.reach(gate - peers.deadline_s)
            for peer in peers.absent:
                peers.ping(peer)
        await self._clock.reach(gate)

    async def _play(self, step: Step) -> None:
        seat, settings = self._seat, self._assignment.settings
        seat.journal.gate = seat.peers.gate = seat.timetable.gate(step)
        seat.phase = Phase.BEGUN
        self._door.steps += 1
        for convener, deals in self._doubts().items():
            self._ask_outcomes(convener, deals)

        if step.stage in seat.rules:
            await Desk(seat, role_in(step, seat, settings), step, self._patience_s).play()
        elif step.stage == METERING and seat.journal.day(step.day).meter is None:
            reading = records.Profile.of(METERING, settings.site.metered(seat.charter.day(step.day)))
            seat.journal.add(step.day, records.READING, reading)
        self._close_days()
        seat.phase = Phase.OVER
        if step.stage == CLOSING:
            self._on_day_traded(step.day)

    def _close_days(self) -> None:
        """A day that has a deal in doubt stays open, while later days go on."""
        seat = self._seat
        for day, record in list(seat.journal.open_days.items()):
            is_due = seat.journal.gate >= seat.timetable.gate(Step(CLOSING, day, 1))
            if is_due and record.meter and not record.in_doubt():
                amount = bill(book(record.meter, record.positions.values(), seat.charter.fee))
                alone = record.meter.bill_alone()
                seat.journal.add(day, records.CLOSING, records.Closing(str(amount), str(alone)))
                seat.log.info("day_closed", day=day, bill=amount_text(amount), bill_alone=amount_text(alone))
        seat.journal.commit()

    def _doubts(self) -> dict[str, list[DealId]]:
        doubts: dict[str, list[DealId]] = {}
        for deal in self._seat.journal.in_doubt():
            if deal.convener != self._seat.name:
                doubts.setdefault(deal.convener, []).append(deal)
        return doubts

    def _ask_outcomes(self, convener: str, deals: list[DealId]) -> None:
        for deal in deals[:_DOUBTS_PER_ASK]:
            self._seat.peers.send([convener], Ask(deal, "outcome"))

    async def _take_leave(self) -> None:
        """Resolves this node's doubts, then stays until its partners have resolved theirs."""
        seat, peers = self._seat, self._seat.peers
        seat.phase = Phase.OVER
        until = asyncio.get_running_loop().time() + 3 * self._patience_s
        for convener in self._doubts():
            peers.absent.pop(convener, None)
        await peers.wait_for(
            self._doubts(),
            lambda peer: peer not in self._doubts(),
            lambda peer: self._ask_outcomes(peer, self._doubts()[peer]),
            until,
        )
        self._close_days()
        peers.finished = True
        peers.announce(self._partners)
        await peers.wait_for(
            self._partners,
            lambda peer: peer in peers.last_heard and peers.last_heard[peer].finished,
            peers.ping,
            until + 3 * self._patience_s,
        )
        seat.log.info("finished", in_doubt=[str(deal) for deal in seat.journal.in_doubt()])
