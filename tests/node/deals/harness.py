"""One real node on virtual time, whose peers are played by the test. No other file here knows its insides."""

import asyncio
import json
import sqlite3
from contextlib import ExitStack, closing, suppress
from datetime import date

import msgspec
import numpy as np

from tests.support import FLAT, keys_of
from wattmesh_deploy.simulation.virtual_time import VirtualLoop
from wattmesh_node.assembly import build_node
from wattmesh_node.deals import outcomes
from wattmesh_node.ledger.backup import restore
from wattmesh_node.ledger.bodies import content_of
from wattmesh_node.ledger.records import Gap
from wattmesh_node.ledger.signed import SignedOrders
from wattmesh_node.ledger.store import LEDGER_FILE, Ledger
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import open_log
from wattmesh_node.settings.assignment import Assignment
from wattmesh_node.settings.corrections import FORMAT, Correction, Corrections
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.settings.site import Site
from wattmesh_orchestrator.accounts.forecasters import named_forecaster
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.codec import decode_deal_message, decode_frame, encode_frame
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.messages import (
    Ask,
    AskHello,
    AskSums,
    Here,
    Pass,
    Ping,
    Signed,
    Step,
    Sums,
    digest,
)
from wattmesh_protocol.service import decode_answer
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import Timetable

DAY = date(2024, 5, 2)
GREETING = AskHello()
_MOMENT_S = 0.001
_HAS_A_CHANGE = np.array([1, 0, 1], "<i8").tobytes()


def check_offer(offer, call, rule, slots):
    """As the audit calls it, on signed messages."""
    placed = (SignedOrders.of(signed, decode_deal_message(signed.content), rule) for signed in (offer, call))
    outcomes.check_offer(*placed, rule, slots)


def _frame_of(message):
    return message if isinstance(message, bytes) else encode_frame(message)


class _Transport:
    def __init__(self, send):
        self.send = send

    def open(self, handlers):
        self.receive, self.host = handlers.receive, handlers.respond

    async def linger(self):
        pass

    def admit(self, charter, addresses, shut_out):
        self.addresses = addresses

    def close(self):
        pass


class NodeUnderTest:
    """Its member imports at 0.30 and exports at 0.08, and has the same `net_wh` by slot on every day.

    It asks again each second, gives up on a silent peer after 10 s, and gives each phase of a step 30 s.
    """

    def __init__(self, folder, charter, name, net_wh, days, log_level):
        self.charter, self.name, self._folder, self._log_level = charter, name, folder, log_level
        profile = np.tile([net_wh.get(slot, 0) for slot in range(24)], days)
        readings = Readings(charter.day(DAY).start, 3600, profile.clip(0), (-profile).clip(0))
        forecaster = named_forecaster("perfect", name, readings, generates=True)
        site = Site(name, readings, *FLAT, forecaster, corrections=Corrections(folder / "corrections"))
        self._assignment = Assignment(NodeSettings(name, keys_of(name), site), charter, Period(DAY, days))
        self._timetable = Timetable(charter, Period(DAY, days))
        self._origin = charter.day(DAY).start - 86400
        self._loop, self._transport = VirtualLoop(), _Transport(self._on_send)
        self._sent, self._unwritten, self._reply = [], [], None
        self._start()

    def now(self):
        return self._origin + self._loop.time()

    def reach(self, step, early_s=0):
        """Goes to the step's gate. On the way there, peers pass whenever they are asked for orders."""
        self._run(self._timetable.gate(step) - max(early_s, 1) - self.now(), self._pass)
        self._sent.clear()
        if not early_s:
            self._run(1)

    def pass_night(self, day):
        """Goes to just after that day's closing, and keeps what is sent on the way."""
        self._run(self._timetable.gate(Step("closing", day, 1)) + 1 - self.now(), self._pass)

    def gate(self, step):
        return self._timetable.gate(step)

    def finish(self, within_s=600):
        self._run(self._timetable.gate(self._timetable.last) + within_s - self.now(), self._pass)
        assert self._task.done()

    def wait(self, seconds, *, peers_answer=False):
        """Peers are silent, or only say that they are there."""
        self._run(seconds, self._stall if peers_answer else None)

    def hear(self, peer, *messages):
        """Messages, or raw frames, that arrive together."""
        for message in messages:
            self._loop.call_soon(self._transport.receive, peer, _frame_of(message))
        self._run(0)

    def as_client(self, message, *, as_operator=False):
        answer = self._transport.host(as_operator, _frame_of(message))
        return answer and decode_answer(answer)

    def correct(self, net_wh):
        """Hands in new readings for the whole of DAY."""
        sides = [[max(side * net_wh.get(slot, 0), 0) for slot in range(24)] for side in (1, -1)]
        correction = Correction(FORMAT, DAY, DAY, None, self.charter.day(DAY).start, *sides)
        self._assignment.settings.site.corrections.add(correction)

    def restart(self, *, void_before=None, down_s=0):
        """As after a crash: what was not written is lost. An older version's restore gave up earlier days."""
        self._stop()
        self._loop.run_until_complete(asyncio.sleep(down_s))
        if void_before:
            with Ledger(self._folder / LEDGER_FILE, self._assignment.signer(), durable=False) as ledger:
                ledger.add(ledger.last.gate, "", "gap", "", Gap(void_before))
                ledger.commit()
        self._start()

    def lose_ledger(self, *, is_restored=True):
        """It starts again from nothing, with or without being told so."""
        self._stop()
        (self._folder / LEDGER_FILE).unlink()
        if is_restored:
            signer, today = self._assignment.signer(), self.charter.date_at(self.now())
            restore(None, self._folder, Directory(self.charter), self.name, signer, today)
        self._start()

    def close(self):
        self._stop()
        self._loop.close()

    def sent(self, *kinds):
        """Pairs of peer and message since the last look. Without `kinds`, all but the signs of life."""
        sent, self._sent = self._sent, []
        if kinds:
            return [(peer, message) for peer, message in sent if isinstance(message, kinds)]
        return [(peer, message) for peer, message in sent if not isinstance(message, Here | Ping)]

    @property
    def addresses(self):
        return dict(self._transport.addresses)

    def logged(self, event):
        lines = map(json.loads, (self._folder / "log.jsonl").read_text().splitlines())
        usual = ("time", "level", "node", "event")
        return [{k: v for k, v in line.items() if k not in usual} for line in lines if line["event"] == event]

    def reasons(self, event="message_dropped"):
        return [(line["peer"], line["reason"]) for line in self.logged(event)]

    def written(self):
        """The kind and the message of each entry about a deal that is safely in the ledger's file."""
        rows = self._select("kind IN ('call', 'offer', 'outcome', 'dispute')")
        return [(kind, msgspec.msgpack.decode(content_of(body), type=Signed)) for kind, body in rows]

    def stored(self, kind, deal, record_type):
        """The records of one kind that the ledger's file holds for a deal."""
        rows = self._select("kind = ? AND deal = ?", kind, str(deal))
        return [msgspec.msgpack.decode(content_of(body), type=record_type) for _, body in rows]

    def count_written(self, kind):
        return len(self._select("kind = ?", kind))

    def _select(self, where, *values):
        with closing(sqlite3.connect(self._folder / LEDGER_FILE)) as db:
            return db.execute(
                f"SELECT kind, body FROM entries WHERE {where} ORDER BY number", values
            ).fetchall()

    def _start(self):
        async def run():
            folder, clock = self._folder, Clock(self.now)
            with ExitStack() as stack:
                log = stack.enter_context(
                    open_log(folder / "log.jsonl", self.name, self._log_level, self.now)
                )
                ledger = Ledger(folder / LEDGER_FILE, self._assignment.signer(), durable=False)
                await build_node(
                    self._assignment, self._transport, clock, stack.enter_context(ledger), log
                ).run()

        self._sent.clear()
        self._task = self._loop.create_task(run())
        self._run(0)
        self.greeted = [peer for peer, message in self._sent if message == GREETING]
        self._sent = [pair for pair in self._sent if pair[1] != GREETING]

    def _stop(self):
        if self._task.cancel():
            with suppress(asyncio.CancelledError):
                self._loop.run_until_complete(self._task)

    def _run(self, seconds, reply=None):
        assert seconds >= 0, "that time has passed"
        self._reply = reply
        self._loop.run_until_complete(asyncio.sleep(seconds + _MOMENT_S))
        self._reply = None
        if self._task.done():
            self._task.result()
        assert not self._unwritten, "a message was sent that a crash would have made the node forget"

    def _on_send(self, peer, frame):
        message = decode_frame(frame)
        self._sent.append((peer, message))
        if isinstance(message, Signed) and all(message.content != s.content for _, s in self.written()):
            self._unwritten.append(message)
        if self._reply and (answer := self._reply(message)):
            self._loop.call_soon(self._transport.receive, peer, encode_frame(answer))

    def _stall(self, message):
        if isinstance(message, Ask | AskSums | Ping):
            return Here(self.charter.context, 0, True, int(self.now()), digest(b""))
        return None

    def _pass(self, message):
        if isinstance(message, Ask):
            return None if message.want == "outcome" else Pass(message.deal)
        if isinstance(message, AskSums):
            return Sums(
                message.step, message.round, message.depth, _HAS_A_CHANGE * (message.step.kind == "reopening")
            )
        return self._stall(message)
