"""Checks the promises while a simulation runs, from what each node stores and sends.

It keeps its own plain accounts and shares no arithmetic with the node, or a fault there would hide itself.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from wattmesh_node.ledger import records
from wattmesh_node.ledger.store import Entry
from wattmesh_orchestrator.rule import Rule
from wattmesh_protocol.codec import decode_frame, decode_statement
from wattmesh_protocol.messages import Call, DealId, Offer, Outcome, Signed, digest
from wattmesh_protocol.orders import unpack
from wattmesh_protocol.timetable import METERING


class BrokenPromiseError(Exception):
    pass


@dataclass(slots=True)
class _Day:
    net_wh: dict[str, list[int]] = field(default_factory=dict)
    """By stage, as forecast or metered."""
    orders: dict[DealId, list[list[int]]] = field(default_factory=dict)
    bound_wh: dict[DealId, list[tuple[int, int]]] = field(default_factory=dict)
    """Slots and energy: the orders, until their fills take their place."""


class Watchdog:
    """Watches one member, across its crashes."""

    def __init__(self, name: str, rules: Mapping[str, Rule]) -> None:
        self._name = name
        self._rules = rules
        self._days: dict[str, _Day] = {}
        self._stored: dict[tuple[type, DealId], bytes] = {}

    def on_stored(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            record = records.decode_record(entry)
            if isinstance(record, records.Profile):
                self._day(entry).net_wh[record.stage] = record.day().net_wh.tolist()
            elif isinstance(record, Signed) and entry.kind != records.DISPUTE:
                self._on_statement(self._day(entry), record)
            elif isinstance(record, records.Closing):
                del self._days[entry.day]
                if int(record.bill) > int(record.bill_alone):
                    raise BrokenPromiseError(f"{self._name} pays more than it would alone on {entry.day}")

    def on_sent(self, frame: bytes) -> None:
        message = decode_frame(frame)
        if isinstance(message, Signed):
            statement = decode_statement(message.statement)
            if self._stored.get((type(statement), statement.deal)) != digest(message.statement):
                kind = type(statement).__name__.lower()
                raise BrokenPromiseError(
                    f"{self._name} sent its {kind} in {statement.deal} before storing it"
                )

    def _day(self, entry: Entry) -> _Day:
        return self._days.setdefault(entry.day, _Day())

    def _on_statement(self, day: _Day, signed: Signed) -> None:
        statement = decode_statement(signed.statement)
        if statement.author == self._name:
            key = (type(statement), statement.deal)
            if key in self._stored:
                raise BrokenPromiseError(f"{self._name} signed twice in {statement.deal}")
            self._stored[key] = digest(signed.statement)
        if isinstance(statement, Outcome):
            self._on_outcome(day, statement, signed.attachment)
        elif statement.author == self._name:
            self._on_orders(day, statement)

    def _on_orders(self, day: _Day, statement: Call | Offer) -> None:
        deal, rule = statement.deal, self._rules[statement.deal.step.stage]
        columns = rule.call_columns if isinstance(statement, Call) else rule.offer_columns
        day.orders[deal] = unpack(statement.orders, columns).tolist()
        day.bound_wh[deal] = [(slot, energy_wh) for slot, energy_wh, *_ in day.orders[deal]]

        net_wh = day.net_wh[METERING if rule.delivers else deal.step.stage]
        bound_wh: Counter[tuple[int, bool]] = Counter()
        for other, rows in day.bound_wh.items():
            if self._rules[other.step.stage].delivers == rule.delivers:
                for slot, energy_wh in rows:
                    bound_wh[slot, energy_wh > 0] += abs(energy_wh)
        for slot, energy_wh in day.bound_wh[deal]:
            buys = energy_wh > 0
            if bound_wh[slot, buys] > (has_wh := max(0, net_wh[slot] if buys else -net_wh[slot])):
                raise BrokenPromiseError(
                    f"{self._name} is bound to {'buy' if buys else 'sell'} {bound_wh[slot, buys]} Wh in slot "
                    f"{slot} of {deal}, where it {'lacks' if buys else 'has'} {has_wh} Wh"
                )

    def _on_outcome(self, day: _Day, outcome: Outcome, attachment: bytes) -> None:
        if outcome.author == self._name:
            trades = unpack(attachment, 6).tolist()
            fills = [(t[1] if t[0] == 0 else t[3], t[4]) for t in trades if 0 in (t[0], t[2])]
        else:
            fills = [(order, energy_wh) for order, _, energy_wh, _ in unpack(attachment, 4).tolist()]
        orders = day.orders[outcome.deal]
        day.bound_wh[outcome.deal] = [(orders[n][0], wh if orders[n][1] > 0 else -wh) for n, wh in fills]
