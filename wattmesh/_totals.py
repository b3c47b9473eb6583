"""A run's bills and savings, added up from its audited days."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from wattmesh._audit.day import BookedDay
from wattmesh_orchestrator.books import Page, bill
from wattmesh_orchestrator.bound import trading_bound
from wattmesh_orchestrator.metering import MeteredDay
from wattmesh_protocol.charter import BUYER_MARKETS, Charter
from wattmesh_protocol.units import cents, cents_text, kwh_text, money_text, total

# The order in which markets take from the meter.
_SETTLEMENT = ("auction", "association", "storage", "retail", "cooperative")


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

    charter: Charter | None = None
    buyer: str | None = None
    bills: Counter[str] = field(default_factory=Counter)
    bills_alone: Counter[str] = field(default_factory=Counter)
    statements: dict[str, dict[tuple[str, str], Turnover]] = field(default_factory=dict)
    """By member, and then by month and market."""
    stored: dict[str, tuple[int, int]] = field(default_factory=dict)
    """What each battery holds at the end, and would hold alone, at its owner's export price."""
    savings: Counter[str] = field(default_factory=Counter)
    """By market, how far it lowers the bills beyond the markets that settle before it."""
    imports_alone: int = 0
    """What members alone would pay the utility, before what it pays them."""
    matchable_wh: int = 0
    saving_bound: int = 0

    @property
    def currency(self) -> str:
        return self.charter.currency if self.charter else ""

    @property
    def traded_wh(self) -> Counter[str]:
        return +Counter({market: self.bought([market]).bought_wh for market in _SETTLEMENT})

    @property
    def neighbours(self) -> list[str]:
        return [name for name in self.bills if name != self.buyer]

    @property
    def better_off(self) -> int:
        return sum(cents(self.bills[name]) < cents(self.bills_alone[name]) for name in self.neighbours)

    @property
    def worse_off(self) -> int:
        return sum(cents(self.bills[name]) > cents(self.bills_alone[name]) for name in self.neighbours)

    @property
    def stored_value(self) -> int:
        return sum(held - alone for held, alone in self.stored.values())

    @property
    def saving(self) -> int:
        return self.savings.total()

    @property
    def premium(self) -> int:
        """The part of the saving that the buyer pays."""
        return sum(self.savings[market] for market in BUYER_MARKETS)

    def bought(self, markets: Collection[str], members: Iterable[str] | None = None) -> Turnover:
        statements = (self.statements[name] for name in members or self.statements)
        turnovers = [
            turnover for own in statements for (_, market), turnover in own.items() if market in markets
        ]
        return Turnover(
            sum(turnover.bought_wh for turnover in turnovers), sum(turnover.paid for turnover in turnovers)
        )

    def of_neighbours(self, amounts: Counter[str]) -> int:
        return sum(amount for name, amount in amounts.items() if name != self.buyer)

    def add(self, booked: BookedDay) -> None:
        if self.charter is None:
            self.charter = booked.charter
            self.buyer = next((member.name for member in booked.charter.members if member.buyer), None)
        for name, pages in booked.books.items():
            self._add_member(name, booked, pages)
        if meters := [meter for name, meter in booked.meters.items() if name != self.buyer]:
            bound = trading_bound(meters, booked.charter.fee)
            self.matchable_wh += bound.matchable_wh
            self.saving_bound += bound.saving

    def bill_rows(self) -> Iterator[tuple[str, str, str, str]]:
        """In cents. The saving is the difference of the two rounded bills."""
        for name in sorted(self.bills):
            paid, alone = cents(self.bills[name]), cents(self.bills_alone[name])
            yield name, cents_text(paid), cents_text(alone), cents_text(alone - paid)

    def summary(self) -> list[str]:
        """The answer in a few sentences."""
        gain, unit = self.saving - self.premium, self.currency
        bound = f"{money_text(self.saving_bound)} {unit}, on {kwh_text(self.matchable_wh)} kWh"
        share = f" ({gain / self.saving_bound:.1%} of that)" if self.saving_bound and not self.stored else ""
        lines = [
            f"Trading within each slot could save at most {bound}.",
            f"Trading among neighbours saved {money_text(gain)} {unit}{share}.",
        ]
        if self.stored:
            lines.append(
                "Bills alone and the bound include each member's own battery. Shared storage can pass the "
                "bound."
            )
        if cents(self.stored_value):
            lines.append(
                f"Energy left in batteries, beyond alone, is worth {money_text(self.stored_value)} {unit}. "
                "It is in no bill."
            )
        if self.buyer:
            lines.append(
                f"The buyer paid {money_text(self.premium)} {unit} above the export price. That is no gain "
                "from trading."
            )
        if self.charter and self.charter.risky_rules:
            lines.append(
                f"Opt-in rules, under which a member can lose: {', '.join(self.charter.risky_rules)}."
            )
        return lines

    def _add_member(self, name: str, booked: BookedDay, pages: list[Page]) -> None:
        meter = booked.meters[name]
        alone_wh, _ = meter.alone
        amounts_alone = meter.utility_amounts(alone_wh)
        self.bills_alone[name] += total(amounts_alone)
        statement, month = self.statements.setdefault(name, {}), str(booked.day.date)[:7]
        for market, _, energy_wh, amount in pages:
            turnover, sells = statement.setdefault((month, market), Turnover()), energy_wh < 0
            net, earned, sold_wh = total(amount), -total(amount[sells]), -int(energy_wh[sells].sum())
            turnover.bought_wh += int(energy_wh.sum()) + sold_wh
            turnover.paid += net + earned
            turnover.sold_wh += sold_wh
            turnover.earned += earned
            self.bills[name] += net
        first_level = 0
        if meter.charged:
            first_level, *last = booked.levels[name]
            self.stored[name] = (
                meter.charged.battery.store.worth(last[0]),
                meter.charged.battery.store.worth(last[1]),
            )
        if name != self.buyer:
            self.imports_alone += total(amounts_alone[alone_wh > 0])
            self._split_saving(meter, first_level, pages, booked.charter.fee, total(amounts_alone))

    def _split_saving(self, meter: MeteredDay, level: int, pages: list[Page], fee: int, alone: int) -> None:
        bought_wh, paid = np.zeros_like(meter.load_wh), 0

        def bill_so_far() -> int:
            left_wh = meter.net_wh - bought_wh - meter.battery_wh(level, bought_wh)[0]
            return paid + total(meter.utility_amounts(left_wh))

        before = bill_so_far() if meter.charged else alone
        # A battery that begins the day fuller or emptier than alone does so through earlier storage deals.
        self.savings["storage"] += alone - before
        for market in _SETTLEMENT:
            if own := [page for page in pages if page.market == market]:
                energy_wh = np.concatenate([page.energy_wh for page in own])
                bought_wh = bought_wh + energy_wh.sum(axis=0)
                paid += bill(own) + fee * total(np.maximum(energy_wh, 0))
                after = bill_so_far()
                self.savings[market] += before - after
                before = after
