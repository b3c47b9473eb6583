"""A run's bills and savings, added up from its audited days."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from wattmesh._audit.booked import BookedDay
from wattmesh._results.indicators import EnergyDay, Indicators
from wattmesh_node.explain.alone import PutOff
from wattmesh_orchestrator.accounts.battery_kinds import MeasuredBattery, NoBattery
from wattmesh_orchestrator.accounts.books import (
    OWN_ACCOUNTS,
    UTILITY,
    Flows,
    bill,
    turnover,
    with_own_accounts,
)
from wattmesh_orchestrator.accounts.bound import trading_bound
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.markets import BUYER_MARKETS, SETTLEMENT_ORDER
from wattmesh_protocol.owners import income_on
from wattmesh_protocol.sharing import ALLOCATED
from wattmesh_protocol.units import cents, cents_text, saving_cents, total


@dataclass(slots=True)
class Turnover:
    """One line of a member's statement."""

    bought_wh: int = 0
    paid: int = 0
    sold_wh: int = 0
    earned: int = 0


@dataclass(slots=True)
class Totals:
    """Exact amounts. Figures for the whole community leave out its buyer, who is no neighbour."""

    by_market: bool = True
    """Without it, the savings by market, the premiums and the bound stay zero, and a run takes less time."""
    charter: Charter | None = None
    buyer: str | None = None
    bills: Counter[str] = field(default_factory=Counter)
    bills_alone: Counter[str] = field(default_factory=Counter)
    income: Counter[str] = field(default_factory=Counter)
    """What each owner gets of its plants' bills, and each plant gives. It is in no bill and no saving."""
    statements: dict[str, dict[tuple[str, str], Turnover]] = field(default_factory=dict)
    """By member, and then by month and market."""
    stored: dict[str, tuple[int, int]] = field(default_factory=dict)
    """What each battery holds at the end, and would hold alone, at its owner's export price."""
    battery_gains: Counter[str] = field(default_factory=Counter)
    """By owner, how far that difference has grown. It is in the saving, and in no bill."""
    batteries: dict[str, str] = field(default_factory=dict)
    """By owner, whether each is "modelled" or "measured"."""
    savings: Counter[str] = field(default_factory=Counter)
    """By market, how far it lowers the bills beyond the markets that settle before it."""
    premiums: Counter[str] = field(default_factory=Counter)
    """By member, the part of its saving that the buyer pays."""
    imports_alone: int = 0
    """What members alone would pay the utility, before what it pays them."""
    matchable_wh: int = 0
    saving_bound: int = 0
    fees: dict[tuple[int, int], None] = field(default_factory=dict)
    shortfalls: dict[tuple[str, str], list[tuple[date, str]]] = field(default_factory=dict)
    """By member and appliance, each day on which a plan fell short, and how."""
    marked: set[str] = field(default_factory=set)
    """The members whose bills a finding touches."""
    unmetered_slots: Counter[str] = field(default_factory=Counter)
    """Of the members whose bills are incomplete."""
    is_partial: bool = False
    """Whether members have traded with some whose ledgers are not at hand."""
    has_self_supply: bool = False
    """Whether the operator has allocated a member's export to that member's own import."""
    put_off: dict[str, PutOff] = field(default_factory=dict)
    indicators: Indicators = field(default_factory=Indicators)
    own_indicators: dict[str, Indicators] = field(default_factory=dict)

    @property
    def currency(self) -> str:
        return self.charter.currency if self.charter else ""

    @property
    def markets(self) -> tuple[str, ...]:
        return self.charter.markets if self.charter else ()

    @property
    def traded_wh(self) -> Counter[str]:
        return +Counter({market: self.bought([market]).bought_wh for market in SETTLEMENT_ORDER})

    @property
    def neighbours(self) -> list[str]:
        return [name for name in self.bills if name != self.buyer]

    def paying(self, sign: int) -> int:
        """How many neighbours pay more than alone (sign 1), or less (-1)."""
        return sum(sign * self.saving_cents(name) < 0 for name in self.neighbours)

    def saving_cents(self, name: str) -> int:
        return saving_cents(self.bills_alone[name], self.bills[name], self.battery_gains[name])

    def saving_of(self, name: str) -> int:
        return self.bills_alone[name] - self.bills[name] + self.battery_gains[name]

    @property
    def has_battery_gains(self) -> bool:
        return any(map(cents, self.battery_gains.values()))

    @property
    def stored_value(self) -> int:
        return sum(held - alone for held, alone in self.stored.values())

    @property
    def saving(self) -> int:
        return self.savings.total()

    @property
    def premium(self) -> int:
        return self.premiums.total()

    @property
    def trading_saving(self) -> int:
        """What the neighbours saved by trading with each other."""
        return self.saving - self.premium

    def trading_saving_of(self, name: str) -> int:
        return self.saving_of(name) - self.premiums[name]

    @property
    def is_bounded(self) -> bool:
        """Whether `saving_bound` holds. Shared batteries, firm contracts and self-supply can pass it."""
        return (
            not self.is_partial
            and not self.has_firm_contracts
            and not self.has_self_supply
            and not (self.stored and "storage" in self.traded_wh)
        )

    @property
    def has_firm_contracts(self) -> bool:
        return bool(self.charter and "auction" in self.markets and self.charter.auction.firm)

    def bought(self, markets: Collection[str], members: Iterable[str] | None = None) -> Turnover:
        statements = (self.statements[name] for name in members or self.statements)
        lines = [line for own in statements for (_, market), line in own.items() if market in markets]
        return Turnover(sum(line.bought_wh for line in lines), sum(line.paid for line in lines))

    def of_neighbours(self, amounts: Counter[str]) -> int:
        return sum(amount for name, amount in amounts.items() if name != self.buyer)

    def add(self, booked: BookedDay) -> None:
        if self.charter is not booked.charter:
            self.charter, self.fees[booked.charter.fee_range] = booked.charter, None
            self.buyer = next((member.name for member in booked.charter.members if member.buyer), self.buyer)
        traded = (
            flows for books in booked.books.values() for flows in books if flows.market not in OWN_ACCOUNTS
        )
        peers = {peer for flows in traded for peer in flows.counterparties if peer != flows.summed_account}
        self.is_partial |= not (booked.has_all_shares and booked.books.keys() >= peers)
        if booked.charter.sharing in ALLOCATED:
            self.has_self_supply |= any(meter.billed_two_way_wh.any() for meter in booked.meters.values())
        self.unmetered_slots += booked.unmetered_slots()
        for name, books in booked.books.items():
            self._add_member(name, booked, books)
            for appliance, message in booked.shortfalls.get(name, ()):
                self.shortfalls.setdefault((name, appliance), []).append((booked.day.date, message))
        for plant in booked.books.keys() & booked.charter.plants:
            self.income.update(income_on(booked.day.date, booked.charter, plant, bill(booked.books[plant])))
        if meters := [meter for name, meter in booked.meters.items() if name != self.buyer]:
            self._add_indicators(booked)
        if meters and self.by_market:
            bound = trading_bound(meters, booked.fees)
            self.matchable_wh += bound.matchable_wh
            self.saving_bound += bound.saving

    def bill_rows(self) -> Iterator[tuple[str, str, str, str]]:
        """Each member's bill, bill alone and saving."""
        for name in sorted(self.bills):
            paid, alone = cents(self.bills[name]), cents(self.bills_alone[name])
            yield name, cents_text(paid), cents_text(alone), cents_text(self.saving_cents(name))

    def _add_indicators(self, booked: BookedDay) -> None:
        terms, days = (booked.day.slot_s, booked.charter.co2_g_per_kwh), []
        for name in booked.books.keys() - {self.buyer}:
            days.append(_energy_of(booked, name))
            self.own_indicators.setdefault(name, Indicators()).add(days[-1], *terms)
        self.indicators.add(EnergyDay._make(map(sum, zip(*days, strict=True))), *terms)

    def _add_member(self, name: str, booked: BookedDay, books: list[Flows]) -> None:
        meter = booked.meters[name]
        same_readings = meter.bill_alone()
        alone = meter.bill_by_own_plan() if meter.has_own_plan else same_readings
        before = self.put_off.get(name, booked.put_off_before.get(name, PutOff()))
        self.put_off[name] = before.after(meter, is_apart=name in booked.overnight)
        alone -= self.put_off[name].amount - before.amount
        gain = booked.battery_gains.get(name, 0)
        self.bills_alone[name] += alone
        self.battery_gains[name] += gain
        statement, month = self.statements.setdefault(name, {}), str(booked.day.date)[:7]
        for flows in books:
            line = statement.setdefault((month, flows.market), Turnover())
            bought_wh, paid, sold_wh, earned = turnover(flows)
            line.bought_wh += bought_wh
            line.paid += paid
            line.sold_wh += sold_wh
            line.earned += earned
            self.bills[name] += paid - earned
        first_level = 0
        if model := meter.battery.model:
            first_level, level, level_alone = booked.levels[name]
            self.stored[name] = model.spec.store.worth(level), model.spec.store.worth(level_alone)
        if not isinstance(meter.battery, NoBattery):
            self.batteries[name] = "measured" if isinstance(meter.battery, MeasuredBattery) else "modelled"
        if name != self.buyer and self.by_market:
            self.imports_alone += total(meter.sides_wh(meter.alone[0])[0] * meter.import_price)
            savings = _saving_by_market(meter, first_level, books, booked, same_readings)
            planned_for = "auction" if "retail" not in booked.charter.markets else "retail"
            steered_for = "storage" if isinstance(meter.battery, MeasuredBattery) else planned_for
            savings[steered_for] += alone - same_readings
            savings["storage" if "storage" in booked.charter.markets else "auction"] += gain
            self.savings.update(savings)
            self.premiums[name] += sum(savings[market] for market in BUYER_MARKETS)


def _energy_of(booked: BookedDay, name: str) -> EnergyDay:
    meter, outside = booked.meters[name], (UTILITY, *BUYER_MARKETS)
    flows_wh = np.concatenate([flows.energy_wh for flows in booked.books[name] if flows.market in outside])
    sums = meter.load_wh, meter.generation_wh, np.maximum(flows_wh, 0), np.maximum(-flows_wh, 0)
    load_wh, generation_wh, imported_wh, exported_wh = map(total, sums)
    net_wh = booked.net_at_grid_wh(name)
    return EnergyDay(load_wh, generation_wh, imported_wh, exported_wh, net_wh, meter.hides_own_use)


def _saving_by_market(
    meter: MeteredDay, level: int, books: list[Flows], booked: BookedDay, alone: int
) -> Counter[str]:
    traded = [flows for market in SETTLEMENT_ORDER for flows in books if flows.market == market]

    def bill_with(count: int) -> int:
        return bill(
            books if count == len(traded) else with_own_accounts(meter, traded[:count], booked.fees, level)
        )

    before = bill_with(0) if meter.battery.model else alone
    # A battery begins the day fuller or emptier than alone through earlier storage deals, or firm contracts.
    savings = Counter({"storage" if "storage" in booked.charter.markets else "auction": alone - before})
    for count, flows in enumerate(traded, start=1):
        after = bill_with(count)
        savings[flows.market] += before - after
        before = after
    return savings
