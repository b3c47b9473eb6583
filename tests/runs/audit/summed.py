"""A pool on masked sums, as all its members would have recorded it, with whatever lies the test gives it."""

from collections import defaultdict

import msgspec
import numpy as np

from tests.node.ledger.support import (
    EXPORT,
    IMPORT,
    MON,
    Line,
    by_slot,
    charter_with,
    reading,
    rules_of,
    signer,
)
from tests.runs.audit.support import with_members
from tests.support import retail_terms
from wattmesh_node.deals.masking import key_of, label_of, masks_of
from wattmesh_node.ledger.records import Lapse, Masks, Reopening, Salt, Tally
from wattmesh_node.ledger.sums import seal
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.messages import (
    Addend,
    Basis,
    DealId,
    Receipt,
    Roll,
    Step,
    SumCall,
    SumOffer,
    SumOutcome,
    digest,
)
from wattmesh_protocol.signing import ADDEND
from wattmesh_protocol.tables import pack

NAMES = ("ann", "bob", "cat", "dan")
POOLED = charter_with(NAMES, retail=retail_terms(), fee=7)
SALT = bytes(32)


def keyed(sharing, **keys):
    """Under the network operator's allocation. The keys are in billionths."""
    charter = msgspec.structs.replace(POOLED, sharing=sharing)
    return with_members(charter, **{name: {"fixed_key": key} for name, key in keys.items()})


def _orders(charter, name, net_wh, limit):
    net, slots = by_slot({12: net_wh}), np.arange(48) % 24
    columns = [slots, np.append(net.clip(min=0), net.clip(max=0)), np.repeat([limit, EXPORT], 24)]
    extra = [slots * 0, slots * 0 + charter.roster[name].fixed_key] if charter.sharing else []
    return np.column_stack(columns + extra)


class Sum:
    """`net_wh` has what each lacks at noon, the first convener's first. `below` has each section's members.

    `rounds` are those of a member that drops out. `added` is what one adds beyond its orders at noon, and
    `shown` the import price that it shows in place of its own, which is in `limits`. `rolls` has false fields
    for a round's roll, and `odd_seeds` a member and the peer with whom it masks by a seed of its own.
    """

    def __init__(self, net_wh, charter=POOLED, earlier=None, later=None, below=(), rounds=(), **lies):
        self.charter, self.parties, self._lies = charter, list(net_wh), lies
        self._rule, self._rounds = rules_of(charter)["pool"], dict(rounds)
        self.step = Step("pool" if later is None else f"pool+{later}", MON, 1)
        self.id, self._below = DealId(self.step, self.parties[0]), dict(below)
        in_sections = {name for members in self._below.values() for name in members}
        self._below[self.id.convener] = [name for name in self.parties[1:] if name not in in_sections]
        self.basis = Basis(self.id, earlier.basis.chain if earlier else ())
        limits = lies.get("limits", {})
        self.orders = {
            name: _orders(charter, name, wh, limits.get(name, IMPORT)) for name, wh in net_wh.items()
        }
        self._shown = {
            name: self._rule.shown(_orders(charter, name, wh, lies.get("shown", {}).get(name, IMPORT)))
            for name, wh in net_wh.items()
        }
        self.terms = earlier.terms if earlier else self._rule.terms(list(self._shown.values()))
        self.entries, self.outcomes = defaultdict(list), {}
        for name, wh in net_wh.items():
            reopening = [] if later is None else [Line(MON, "reopening", Reopening(later, MON))]
            self.entries[name] += [*reopening, reading({12: wh})]
        self._add_up(earlier)
        for convener in self._below:
            self._deal(DealId(self.step, convener))

    def _add_up(self, earlier):
        self.addends, self.totals, self._changes = dict(earlier.addends) if earlier else {}, [], []
        total = earlier.totals[-1] if earlier else 0
        while not (self.totals and self._rule.is_final(self.totals)):
            changes = {}
            for name in filter(self._is_in(len(self.totals)), self.parties):
                addend = self._rule.addend(self.orders[name], self.terms, self.totals)
                is_new = name not in self.addends or not np.array_equal(addend, self.addends[name])
                changes[name] = np.append(addend - self.addends.get(name, 0), (is_new and not self.totals, 0))
                changes[name][12] += self._lies.get("added", {}).get(name, 0)
                self.addends[name] = addend
            self._changes.append(changes)
            self.totals.append(total := total + sum(changes.values())[:-2])

    def _is_in(self, number):
        return lambda name: number < self._rounds.get(name, 9)

    def _deal(self, deal):
        convener, members = deal.convener, self._below[deal.convener]
        sealed = {name: seal(self.orders[name], SALT) for name in (convener, *members)}
        call = self._sign(SumCall(deal, pack(self._shown[convener]), sealed[convener], self.basis))
        self._add(convener, deal, ("call", call), ("salt", Salt(deal, SALT)))
        offers = {}
        for name in members:
            own = b"" if name in self._below else sealed[name]
            offers[name] = self._sign(
                SumOffer(deal, name, digest(call.content), pack(self._shown[name]), own)
            )
            self._add(convener, deal, ("offer", offers[name]))
            self._add(
                name, deal, ("call", call), ("offer", offers[name]), *[("salt", Salt(deal, SALT))] * bool(own)
            )
            self._add(name, deal, ("masks", Masks(deal, self._seeds(name, members))))
        for number in range(len(self.totals)):
            if present := tuple(filter(self._is_in(number), members)):
                self._add(convener, deal, ("tally", self._tally(deal, number, present)))
        counted = {name: min(self._rounds.get(name, 9), len(self.totals)) for name in members}
        counted = {name: count for name, count in counted.items() if count}
        receipts = tuple(Receipt(name, digest(digest(offers[name].content))) for name in counted)
        figures = pack(self.terms), tuple(map(packed, self.totals)), (len(self.totals), *counted.values())
        self.outcomes[convener] = self._sign(
            SumOutcome(deal, digest(call.content), receipts, b"", self.basis, *figures)
        )

    def _tally(self, deal, number, members):
        roll = Roll(deal, number, members, pack(self.terms), tuple(map(packed, self.totals[:number])))
        roll, addends = msgspec.structs.replace(roll, **self._lies.get("rolls", {}).get(number, {})), []
        for name in members:
            change = sum(self._changes[number].get(own, 0) for own in (name, *self._below.get(name, ())))
            cells = packed(change + masks_of(roll, name, self._seeds(name, members), len(change)))
            signature = signer(name, self.charter).signature(ADDEND, label_of(roll) + cells, self.step)
            addends.append(Addend(deal, number, cells, signature))
        key = key_of(roll, members[0], self._seeds(members[0], members)) if members[1:] else b""
        return Tally(roll, tuple(addends), key)

    def _seeds(self, name, members):
        odd = self._lies.get("odd_seeds")
        return {
            other: digest(repr((sorted((name, other)), (name, other) == odd)).encode())
            for other in members
            if other != name
        }

    def _sign(self, message):
        return signer(message.author, self.charter).sign(message)

    def _add(self, name, deal, *records):
        self.entries[name] += [Line(MON, kind, record, str(deal)) for kind, record in records]

    def restate(self, convener, **fields):
        """The convener signs another outcome, and all its members book that."""
        outcome = decode_deal_message(self.outcomes[convener].content)
        self.outcomes[convener] = self._sign(msgspec.structs.replace(outcome, **fields))
        return self

    def edit(self, name, kind, change):
        """Where `change` gives None, the entry is left out."""
        lines = (
            own._replace(record=change(own.record)) if own.kind == kind else own for own in self.entries[name]
        )
        self.entries[name] = [line for line in lines if line.record is not None]
        return self

    def undecided(self, name):
        return self.entries[name]

    def lapsed(self, name):
        return [*self.entries[name], Line(MON, "lapse", Lapse(self.id), str(self.id))]

    def news(self):
        return Line(MON, "totals", self.outcomes[self.id.convener], str(self.id))

    def lines(self, name):
        own = (convener for convener, members in self._below.items() if name in (convener, *members))
        outcomes = (Line(MON, "outcome", self.outcomes[c], str(DealId(self.step, c))) for c in own)
        return [*self.entries[name], *outcomes]


def packed(cells):
    return np.asarray(cells, "<i8").tobytes()
