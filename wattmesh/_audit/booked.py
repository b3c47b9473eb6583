"""What an audit hands on for each day, to be written as flows and bills."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from wattmesh_node.explain.alone import PutOff, battery_gain, ends_apart
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.records import Closing
from wattmesh_orchestrator.accounts.books import Flows, net_at_grid_wh
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.scheduling.household import Shortfall
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.units import Ints


@dataclass(slots=True)
class BookedDay:
    """The books of each member that has metered the day, as it was last settled."""

    charter: Charter
    day: TradingDay
    meters: dict[str, MeteredDay] = field(default_factory=dict)
    books: dict[str, list[Flows]] = field(default_factory=dict)
    levels: dict[str, tuple[int, int, int]] = field(default_factory=dict)
    """Each battery at the day's start, at its end, and at its end alone."""
    shortfalls: dict[str, tuple[Shortfall, ...]] = field(default_factory=dict)
    overnight: set[str] = field(default_factory=set)
    """The members whose cars or tasks end the day in another state than alone."""
    battery_gains: dict[str, int] = field(default_factory=dict)
    put_off_before: dict[str, PutOff] = field(default_factory=dict)
    """On a member's first day of an audit that begins midway."""
    lost: set[str] = field(default_factory=set)
    """The members whose ledgers have lost the day's reading."""
    has_all_shares: bool = True
    """Whether all members of its sums are here."""
    shareless: set[str] = field(default_factory=set)
    """Those whose books lack their share of a total, as more than one ledger lacks its part."""

    @property
    def fees(self) -> Ints:
        return self.charter.fees(self.day.date)

    def add(self, record: DayRecord, books: list[Flows], closing: Closing) -> None:
        name, notes = record.owner, record.plan_notes
        self.meters[name], self.books[name] = record.metered, books
        if record.metered.battery.model:
            self.levels[name] = record.level or 0, closing.level, closing.level_alone
            self.battery_gains[name] = battery_gain(record, closing)
        if ends_apart(record):
            self.overnight.add(name)
        if notes and notes.shortfalls:
            self.shortfalls[name] = notes.shortfalls

    def summed(self) -> dict[tuple[str, str], list[tuple[str, Flows]]]:
        """By market and account, each member's flows with the counterparty of a sum."""
        found: dict[tuple[str, str], list[tuple[str, Flows]]] = {}
        for name, books in self.books.items():
            for flows in books:
                if (account := flows.summed_account) in flows.counterparties:
                    found.setdefault((flows.market, account), []).append((name, flows.only_with(account)))
        return found

    def rounding(self) -> Iterator[Flows]:
        """What each of those accounts is left with, which makes its market add up to zero."""
        for (market, account), own in sorted(self.summed().items()) if self.has_all_shares else ():
            energy_wh = -np.concatenate([flows.energy_wh for _, flows in own]).sum(axis=0, keepdims=True)
            amount = -np.concatenate([flows.amount for _, flows in own]).sum(axis=0, keepdims=True)
            yield Flows(market, [account], energy_wh, amount)

    def unmetered_slots(self) -> Counter[str]:
        """Of the members that have any."""
        unknown = Counter({name: int((~meter.is_known).sum()) for name, meter in self.meters.items()})
        return unknown | Counter(dict.fromkeys(self.lost, self.day.slots))

    def net_at_grid_wh(self, name: str) -> Ints:
        return net_at_grid_wh(self.meters[name], self.books[name])

    def grid_wh(self) -> dict[str, Ints]:
        """What each member draws at its connection. The buyer is on no wire of the community's."""
        return {
            name: self.net_at_grid_wh(name)
            for name in self.books
            if not (name in self.charter.roster and self.charter.roster[name].buyer)
        }
