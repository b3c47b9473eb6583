"""Days, deals and ledgers written by hand, small enough to work out on paper."""

import sqlite3
from contextlib import closing, contextmanager
from datetime import date, timedelta
from typing import NamedTuple

import msgspec
import numpy as np
import pytest

from tests.support import FLAT, SHORT_ORDERS, charter_of, keys_of, member
from wattmesh_deploy.community.runs import Run
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.ledger.profiles import Profile
from wattmesh_node.ledger.records import Closing, Opening
from wattmesh_node.ledger.store import Ledger, LedgerError, LedgerReader
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.settings.site import Site
from wattmesh_orchestrator.accounts.battery import Battery
from wattmesh_orchestrator.accounts.battery_kinds import NoBattery, RuleBattery
from wattmesh_orchestrator.accounts.forecasters import FromFile
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_orchestrator.auction.kernels import load_kernel
from wattmesh_orchestrator.rules import rules_for
from wattmesh_protocol.directory import Admission, Directory, Invitation
from wattmesh_protocol.messages import Call, DealId, Offer, Outcome, Receipt, Signed, Step, digest
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.slots import Period

MON, TUE, WED, THU, FRI = (date(2017, 4, 3) + timedelta(days=days) for days in range(5))
IMPORT, EXPORT, MIDWAY = 300_000, 80_000, 190_000
WH = 10**6
"""The level of one Wh in BATTERY."""
BATTERY = Battery(1000, 0, 1000, 1000, 1000, 1000, 0, IMPORT, EXPORT)
"""1 kWh, with no losses or wear."""
TINY_BATTERY = Battery(1, 0, 1000, 1000, 333, 1, 0, 10**9, EXPORT)
"""It holds 1,000 millionths and gains 333 from a Wh. So only from empty does it take a fourth Wh."""


def charter_with(names=("ann", "bob", "cat"), **changes):
    usual = {"timezone": "UTC", "founding_key": keys_of("founder").signing_key, "retail": SHORT_ORDERS}
    return charter_of(map(member, names), **usual | changes)


def rules_of(charter):
    return rules_for(charter, load_kernel("numpy"))


CHARTER = charter_with()
RULES = rules_of(CHARTER)


def signer(name, charter=CHARTER):
    return Signer(charter, keys_of(name).signing_seed)


def admission(name, invited_by="founder", keys=None):
    directory, keys, ticket = Directory(CHARTER), keys_of(keys or name), keys_of("ticket")
    invitation = Invitation(name, True, False, False, MON, ticket.signing_key)
    invited = directory.certify(invitation, keys_of(invited_by).signing_seed)
    claim = Admission(invited, keys.signing_key, keys.link_key, "127.0.0.1:1")
    return directory.certify(claim, ticket.signing_seed)


def cells(table):
    return np.array(table, "<i4").tobytes()


def rows(*table):
    return np.array(table, np.int64)


def by_slot(values, slots=24):
    return np.array([values.get(slot, 0) for slot in range(slots)], np.int64)


def nonzero(values):
    return {slot: value for slot, value in enumerate(values.tolist()) if value}


def flows(books):
    """Energy and amount by market, counterparty and slot, where there are any."""
    return {
        (page.market, peer, slot): flow
        for page in books
        for peer, energies, amounts in zip(page.counterparties, page.energy_wh, page.amount, strict=True)
        for slot, flow in enumerate(zip(energies.tolist(), amounts.tolist(), strict=True))
        if any(flow)
    }


def metered(net_wh, battery=None, alone_wh=0, slots=24):
    """`net_wh` is what is lacking (positive) or spare, by slot."""
    net, kind = by_slot(net_wh, slots), RuleBattery(battery, 3600, alone_wh * WH) if battery else NoBattery()
    return MeteredDay(net.clip(0), (-net).clip(0), np.full(slots, IMPORT), np.full(slots, EXPORT), kind)


def reserved(*orders, stage="pool"):
    return Position(DealId(Step(stage, MON, 1), "ann"), RULES[stage], rows(*orders))


def position(*trades, stage="pool"):
    """Bob's orders, each filled in whole: counterparty, slot, energy (positive: bought) and price."""
    parties = ("bob", *dict.fromkeys(peer for peer, *_ in trades))
    held = reserved(*(order for _, *order in trades), stage=stage)
    fills = [(row, parties.index(peer), abs(wh), price) for row, (peer, _, wh, price) in enumerate(trades)]
    held.fill(parties, rows(*fills), rows())
    return held


class Line(NamedTuple):
    """An entry before it is chained. Bytes in place of a record are written as they are."""

    day: date | str
    kind: str
    record: object
    deal: str = ""


class LineAt(NamedTuple):
    """An entry that was written at a gate of its own."""

    gate: int
    day: date | str
    kind: str
    record: object
    deal: str = ""


def reading(net_wh, day=MON, **options):
    return Line(day, "reading", Profile.of("metering", metered(net_wh, **options)))


def forecast(net_wh, day=MON, stage="day-ahead", **options):
    return Line(day, "forecast", Profile.of(stage, metered(net_wh, **options)))


def closed(bill, bill_alone, level_wh=0, alone_wh=0, day=MON):
    return Line(day, "closing", Closing(str(bill), str(bill_alone), level_wh * WH, alone_wh * WH))


class Deal:
    """A deal signed as the wire protocol says, with whatever trades the test gives it.

    `orders` has each party's rows, the convener's first. A trade is seller, its order, buyer, its order,
    energy and price. `fills` has those that are vouched for in place of a member's true ones.
    """

    def __init__(self, stage, orders, trades=(), day=MON, wave=1, notice=(), charter=CHARTER, fills=None):
        self._given = fills or {}
        self.convener, *members = orders
        self.id = DealId(Step(stage, day, wave), self.convener)
        self.parties = [self.convener, *sorted(members, key=lambda name: self.id.tie_key(charter.seed, name))]
        place = self.parties.index
        self._trades = [(place(seller), lot, place(buyer), *rest) for seller, lot, buyer, *rest in trades]
        self.call = signer(self.convener, charter).sign(Call(self.id, cells(orders[self.convener])))
        call = digest(self.call.content)
        self.offers = {
            name: signer(name, charter).sign(Offer(self.id, name, call, cells(orders[name])))
            for name in members
        }
        receipts = tuple(
            Receipt(name, digest(digest(self.offers[name].content) + self._fills(name)))
            for name in self.parties[1:]
        )
        self._outcome = signer(self.convener, charter).sign(Outcome(self.id, call, receipts, cells(notice)))

    def _fills(self, name):
        if name in self._given:
            return cells(self._given[name])
        party = self.parties.index(name) if name in self.parties else None
        return cells(
            [
                (lot, buyer, *terms) if seller == party else (bid, seller, *terms)
                for seller, lot, buyer, bid, *terms in self._trades
                if party in (seller, buyer)
            ]
        )

    def outcome(self, holder):
        attachment = cells(self._trades) if holder == self.convener else self._fills(holder)
        return Signed(self._outcome.content, self._outcome.signature, attachment)

    def line(self, kind, signed):
        return Line(self.id.step.day, kind, signed, str(self.id))

    def undecided(self, holder):
        """What a party has on record before the outcome."""
        offers = [offer for name, offer in self.offers.items() if holder in (name, self.convener)]
        return [self.line("call", self.call), *(self.line("offer", offer) for offer in offers)]

    def lines(self, holder):
        return [*self.undecided(holder), self.line("outcome", self.outcome(holder))]


def sale(energy_wh=100, price=MIDWAY, slot=12, seller="ann", buyer="bob", stage="pool", **options):
    """A pool, or a delivery, in which both sides name the same energy and price."""
    orders = {seller: [(slot, -energy_wh, price)], buyer: [(slot, energy_wh, price)]}
    return Deal(stage, orders, [(seller, 0, buyer, 0, energy_wh, price)], **options)


def auction(energy_wh=100, price=MIDWAY, slot=12, seller="ann", buyer="bob", stage="day-ahead", **options):
    """The ask and the one bid meet at once."""
    orders = {seller: [(slot, -energy_wh, price, price, 0, 1)], buyer: [(slot, energy_wh, price, price, 0)]}
    return Deal(stage, orders, [(seller, 0, buyer, 0, energy_wh, price)], **options)


def write_ledger(path, owner, lines=(), charter=CHARTER, gate=0, key=None, opening=True):
    path.parent.mkdir(parents=True, exist_ok=True)
    with Ledger(path, signer(key or owner, charter), durable=False) as ledger:
        for line in [Line("", "opening", Opening(charter, owner))] * opening + [*lines]:
            body = msgspec.Raw(line.record) if type(line.record) is bytes else line.record
            ledger.add(getattr(line, "gate", gate), str(line.day), line.kind, line.deal, body)
        ledger.commit()
    return path


@contextmanager
def journal_of(path, owner="bob", charter=CHARTER, certificates=()):
    with Ledger(path, signer(owner, charter), durable=False) as ledger:
        yield Journal(ledger, Directory(charter, certificates), owner, rules_of)


def trade_alone(folder, net_wh, charter, first_wh=0, log_level="warning", faults=False, **site):
    """Runs bob's node, from wherever its ledger ends, while all its peers are silent.

    `net_wh` has a dictionary for each day from MON.
    """
    net = np.concatenate([by_slot(day) for day in net_wh])
    readings = Readings(charter.day(MON).start, 3600, net.clip(0), (-net).clip(0))
    site = {"forecaster": FromFile("bob", readings), "first_level": first_wh * WH} | site
    settings = NodeSettings("bob", keys_of("bob"), Site("bob", readings, *FLAT, **site), log_level=log_level)
    (folder / "nodes/bob").mkdir(parents=True, exist_ok=True)
    simulate(Run(folder, charter, Period(MON, len(net_wh)), [settings]), faults=faults)


def entries_of(path, **equal):
    with LedgerReader(path) as reader:
        return list(reader.entries(**equal))


def sql(path, script):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("PRAGMA synchronous = OFF")
        return [database.execute(message).fetchall() for message in script.split("; ")][-1]


@contextmanager
def refused(message, kind=LedgerError):
    """The whole message, in which "..." stands for words that are not ours or may change."""
    with pytest.raises(kind) as refusal:
        yield
    start, dots, end = message.partition("...")
    said = str(refusal.value)
    assert said.startswith(start) and said.endswith(end) if dots else said == message, said
