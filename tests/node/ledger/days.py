"""Sums, amendments and whole days written by hand, and a way to hand them to a running journal."""

import msgspec
import numpy as np

from tests.node.ledger.support import (
    CHARTER,
    EXPORT,
    IMPORT,
    MIDWAY,
    MON,
    RULES,
    Line,
    cells,
    position,
    rows,
    signer,
    write_ledger,
)
from tests.support import keys_of
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.profiles import Profile
from wattmesh_node.ledger.records import Reopening, Salt
from wattmesh_node.ledger.signed import SignedOrders, SignedOutcome
from wattmesh_node.ledger.store import LedgerReader
from wattmesh_node.ledger.sums import seal
from wattmesh_protocol.charter import Amendment
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.messages import Basis, DealId, Receipt, Step, SumCall, SumOffer, SumOutcome, digest


class Sum:
    """A pool of one slot at the price MIDWAY, in which bob buys and sells `own_wh`, or else has `orders`.

    A total is the demand and the supply after a round. Bob has a part in all rounds, or in `rounds` of them.
    """

    def __init__(
        self,
        own_wh,
        *totals,
        stage="pool",
        wave=1,
        day=MON,
        convener="ann",
        rounds=None,
        orders=None,
        **basis,
    ):
        self.id = DealId(Step(stage, day, wave), convener)
        self.basis = Basis(self.id, **{name: tuple(own.id for own in sums) for name, sums in basis.items()})
        self.orders = rows(*orders or [(0, own_wh[0], IMPORT), (0, -own_wh[1], EXPORT)])
        self.salt, terms = digest(str(self.id).encode()), cells([(0, MIDWAY)])
        sealed = seal(self.orders, self.salt)
        self.call = signer(convener).sign(SumCall(self.id, terms, sealed * (convener == "bob"), self.basis))
        call, other = digest(self.call.content), "ann" if convener == "bob" else "bob"
        self.offer = signer(other).sign(SumOffer(self.id, other, call, terms, sealed * (other == "bob")))
        counts = {"ann": len(totals), "bob": len(totals) if rounds is None else rounds}
        packed = tuple(np.array(total if orders else (*total, 0), "<i8").tobytes() for total in totals)
        receipts = (Receipt(other, bytes(32)),) * bool(totals)
        counted = tuple(counts[name] for name in (convener, other))[: 1 + len(receipts)]
        self.message = SumOutcome(self.id, call, receipts, b"", self.basis, terms, packed, counted)
        self.outcome = signer(convener).sign(self.message)

    def line(self, kind, record):
        return Line(self.id.step.day, kind, record, str(self.id))

    @property
    def undecided(self):
        salt = Salt(self.id, self.salt)
        return [self.line("call", self.call), self.line("offer", self.offer), self.line("salt", salt)]

    @property
    def lines(self):
        return [*self.undecided, self.line("outcome", self.outcome)]

    @property
    def heard_of(self):
        return [self.line("totals", self.outcome)]


def reopened(later=2, day=MON, cuts=True):
    return Line(day, "reopening", Reopening(later, day, cuts))


def profile(kind, meter, stage="metering", day=MON):
    return Line(day, kind, Profile.of(stage, meter))


def amendment(start, member="", flags=(), charter=CHARTER, **changes):
    claim = Amendment(start, 1, msgspec.msgpack.encode(changes), member, flags, ())
    return Directory(charter).certify(claim, keys_of("founder").signing_seed)


def take(journal, *lines):
    """As the running node would, one by one."""
    for day, kind, record, deal in lines:
        if kind in ("call", "offer", "outcome"):
            message = decode_deal_message(record.content)
            rule = journal.rules_on(day)[message.deal.step.kind]
            if kind == "outcome":
                journal.add_outcome(SignedOutcome.of(record, message, rule, journal.owner))
            else:
                journal.day(day)
                journal.add_orders(SignedOrders.of(record, message, rule))
        else:
            journal.add(day, kind, record, deal)


def read_day(folder, *lines, owner="bob", rules=RULES, **options):
    """Monday, from a new ledger of these lines."""
    path = write_ledger(folder / f"{len(list(folder.iterdir()))}/ledger.db", owner, lines)
    with LedgerReader(path) as ledger:
        return DayRecord(owner, rules).read(ledger, day=str(MON), **options)


def traded(stage, *trades, wave=1, rules=RULES, is_reserved=False):
    """As `position`, in any stage of any settlement. A sum's share is a trade with its account."""
    held = position(*trades)
    held.deal = DealId(Step(stage, MON, wave), trades[0][0])
    held.rule, held.is_summed = rules[held.deal.step.kind], trades[0][0] in ("pool", "cluster")
    if is_reserved:
        held.fill(held.parties, held.fills[:0], held.notice)
        held.reserved = True
    return held


def day_with(*positions, rules=RULES, **fields):
    return DayRecord("bob", rules, positions={held.deal: held for held in positions}, **fields)
