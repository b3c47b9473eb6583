"""Runs whose ledgers are written by hand, or rewritten by their owners."""

from collections import defaultdict
from dataclasses import replace

import msgspec

from tests.node.ledger.support import (
    CHARTER,
    MON,
    TUE,
    WH,
    Line,
    LineAt,
    by_slot,
    forecast,
    metered,
    reading,
    write_ledger,
)
from tests.support import keys_of
from wattmesh._audit.booked import BookedDay
from wattmesh._audit.run import audit
from wattmesh_node.ledger.profiles import Profile
from wattmesh_node.ledger.records import Charge, Gap, decode_record, read_opening
from wattmesh_node.ledger.store import Ledger, LedgerReader
from wattmesh_orchestrator.accounts.books import book
from wattmesh_protocol.signing import Signer

LONG_AFTER = 2**32


class Run:
    """Each member's entries. They are chained and sealed as by their owner, whatever they say."""

    def __init__(self, folder):
        self.folder = folder
        self.charter = CHARTER
        self.lines = defaultdict(list)
        self.days = []
        self.gates = {}
        """Where a ledger ends, if it is an older copy."""

    def path(self, name):
        return self.folder / "nodes" / name / "ledger.db"

    def add(self, name, *lines):
        self.lines[name] += lines

    def meter(self, day=MON, **net_wh):
        for name, own in net_wh.items():
            self.add(name, reading(own, day))

    def expect(self, stage="day-ahead", **net_wh):
        for name, own in net_wh.items():
            self.add(name, forecast(own, stage=stage))

    def meter_with(self, battery, name, net_wh, day=MON, level_wh=0, alone_wh=0):
        """With None for the level, the member has yet to learn it."""
        self.add(name, reading(net_wh, day, battery=battery, alone_wh=alone_wh))
        if level_wh is not None:
            self.add(name, Line(day, "charge", Charge(level_wh * WH)))

    def trade(self, *deals, **instead):
        """`instead` gives the entries of a party that did not record the deal as it went."""
        for deal in deals:
            for name in dict.fromkeys([*deal.parties, *instead]):
                self.add(name, *(instead[name] if name in instead else deal.lines(name)))

    def restore(self, name, first_safe):
        self.add(name, Line("", "gap", Gap(first_safe)))

    def lose(self, name, first_safe=TUE):
        """It was restored from a copy of long ago, and has asked its partners for the days since."""
        self.lines[name].insert(0, LineAt(0, "", "gap", Gap(first_safe, first_safe)))

    def write(self):
        for name, lines in self.lines.items():
            if not self.path(name).exists():
                write_ledger(self.path(name), name, lines, self.charter, self.gates.get(name, LONG_AFTER))

    def audit(self, **options):
        self.write()
        self.days = []
        return audit(self.folder, self.days.append, **options)

    def findings(self):
        return [finding.message for finding in self.audit().findings]

    def marks(self, **options):
        """Each finding, with the members whose bills it touches."""
        return [(finding.message, *finding.members) for finding in self.audit(**options).findings]

    def booked(self):
        return [(booked.day.date, *booked.books) for booked in self.days]


def profile(meter, kind="reading", stage="metering", day=MON):
    return Line(day, kind, Profile.of(stage, meter))


def meter_of(net_wh, two_way_wh=(), quality=(), slots=24, **fields):
    columns = {"two_way_wh": by_slot(dict(two_way_wh), slots), "quality": by_slot(dict(quality), slots)}
    return replace(metered(net_wh, slots=slots), **columns | fields)


def booked_day(charter=CHARTER, day=MON, **meters):
    """On which nobody has traded."""
    books = {name: book(meter, [], 0) for name, meter in meters.items()}
    return BookedDay(charter, charter.day(day), meters, books)


def with_members(charter=CHARTER, **changes):
    members = (msgspec.structs.replace(m, **changes.get(m.name, {})) for m in charter.members)
    return msgspec.structs.replace(charter, members=tuple(members))


def changed(line, **fields):
    return line._replace(record=msgspec.structs.replace(line.record, **fields))


def with_last(lines, **fields):
    return [*lines[:-1], changed(lines[-1], **fields)]


def rewrite(folder, name, edit, key=None):
    """What the holder of a key can do: write a ledger anew, with sound links and a seal."""
    path = folder / "nodes" / name / "ledger.db"
    with LedgerReader(path) as reader:
        entries, charter = list(reader.entries()), read_opening(reader).charter
    path.unlink()
    with Ledger(path, Signer(charter, keys_of(key or name).signing_seed), durable=False) as ledger:
        for entry in entries:
            if (record := edit(entry, decode_record(entry))) is not None:
                ledger.add(entry.gate, entry.day, entry.kind, entry.deal, record)
        ledger.commit()
