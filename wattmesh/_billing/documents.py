"""Turns a member's statement into an invoice and a credit note, in whole cents."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Literal, NamedTuple

from stdnum.iso7064 import mod_97_10

from wattmesh._billing.settings import Billing, Mandate, Payer
from wattmesh_node.explain.figures import NOTHING, Figures, sum_of
from wattmesh_node.explain.statement import CENT, Statement, apportion, line_cents
from wattmesh_orchestrator.accounts.charges import EXPORTS, PARTS
from wattmesh_protocol.units import PPM

Kind = Literal["invoice", "credit"]
BOUGHT, SOLD, FEES, MEMBERSHIP = "bought", "sold", "fees", "membership"
INCOME, PAYOUT = "income", "payout to owners"
ROUNDING = "rounding"
EURO = "EUR"


class Item(NamedTuple):
    """A line of a document. A negative one takes back some of what the document bills, or credits."""

    what: str
    is_correction: bool
    energy_wh: int
    cents: int
    price: int | None
    """The mean over its energy, from the amount before it was rounded."""
    vat_ppm: int | None
    """None on the utility's part, whose prices have their VAT already, and on a plant's income."""

    def turned(self) -> "Item":
        """As the other document would show it."""
        return self._replace(energy_wh=-self.energy_wh, cents=-self.cents)


@dataclass(frozen=True, slots=True)
class Document:
    number: int
    kind: Kind
    items: list[Item]

    @property
    def energy_wh(self) -> int:
        return sum(item.energy_wh for item in self.items)

    @property
    def net(self) -> int:
        return sum(item.cents for item in self.items)

    @property
    def taxes(self) -> dict[int, tuple[int, int]]:
        """For each rate, the amount that it is on, and the VAT."""
        taxed = Counter[int]()
        for item in self.items:
            if item.vat_ppm is not None:
                taxed[item.vat_ppm] += item.cents
        return {rate: (net, line_cents(net * rate * CENT // PPM)) for rate, net in sorted(taxed.items())}

    @property
    def vat(self) -> int:
        return sum(vat for _, vat in self.taxes.values())

    @property
    def gross(self) -> int:
        return self.net + self.vat


@dataclass(frozen=True, slots=True)
class Bill:
    """All that a member gets for a month. One payment settles it."""

    statement: Statement
    payer: Payer
    documents: list[Document]
    issued: date
    due: date

    @property
    def balance(self) -> int:
        """What the member pays."""
        return sum(own.gross if own.kind == "invoice" else -own.gross for own in self.documents)

    @property
    def costs_of_joining(self) -> int:
        """What it pays beyond its books. A producer's own VAT is not its to keep."""
        invoices = [own for own in self.documents if own.kind == "invoice"]
        fee = sum(item.cents for own in invoices for item in own.items if item.what == MEMBERSHIP)
        return fee + sum(own.vat for own in invoices)

    @property
    def currency(self) -> str:
        """The community's is any text, and the bank needs the euro's code."""
        return EURO if self.statement.currency.upper() in (EURO, "EURO", "€") else self.statement.currency

    @property
    def is_sepa(self) -> bool:
        return self.currency == EURO

    @property
    def mandate(self) -> Mandate | None:
        """The one under which it is debited, if it is."""
        return self.payer.mandate if self.is_sepa and self.balance > 0 else None

    @property
    def reference(self) -> str:
        """A creditor reference of ISO 11649."""
        digits = f"{self.statement.month:%Y%m}{self.documents[0].number:06}"
        return f"RF{mod_97_10.calc_check_digits(digits + 'RF')}{digits}"


def documents_of(
    statement: Statement, billing: Billing, payer: Payer, numbers: Iterator[int], *, pays_membership: bool
) -> list[Document]:
    sides: dict[Kind, list[Item]] = {"invoice": [], "credit": []}
    exact = [
        (is_correction, *line)
        for is_correction, figures in ((False, statement.own), (True, statement.corrections))
        for line in _lines_of(figures, statement.member)
    ]
    rates = {BOUGHT: billing.vat_ppm, FEES: billing.vat_ppm, SOLD: payer.vat_ppm}
    for (is_correction, what, energy_wh, amount), whole in zip(
        exact, _rounded(statement, exact), strict=True
    ):
        price = amount // energy_wh if energy_wh and not is_correction else None
        item = Item(what, is_correction, energy_wh, whole, price, rates.get(what))
        if what in (SOLD, EXPORTS, INCOME):
            sides["credit"].append(item.turned())
        else:
            sides["invoice"].append(item)
    rounding = Item(ROUNDING, False, 0, statement.rounding, None, billing.vat_ppm)
    if sides["credit"] and not sides["invoice"]:
        sides["credit"].append(rounding._replace(vat_ppm=payer.vat_ppm).turned())
    else:
        sides["invoice"].append(rounding)
    if pays_membership:
        sides["invoice"].append(Item(MEMBERSHIP, False, 0, billing.membership_cents, None, billing.vat_ppm))
    _make_positive(sides["invoice"], sides["credit"])
    _make_positive(sides["credit"], sides["invoice"])
    documents = []
    for kind, items in sides.items():
        if shown := [item for item in items if item.energy_wh or item.cents]:
            documents.append(
                Document(next(numbers), kind, sorted(shown, key=lambda item: item.is_correction))
            )
    return documents


def _rounded(statement: Statement, lines: list[tuple[bool, str, int, int]]) -> list[int]:
    """In cents that add up to the statement's own lines."""
    groups = {FEES: "fees", BOUGHT: "neighbours", SOLD: "neighbours", INCOME: "income", PAYOUT: "income"}
    rounded = dict[int, int]()
    for group, whole in statement.shares._asdict().items():
        own = {at: line[-1] for at, line in enumerate(lines) if groups.get(line[1], "passed_on") == group}
        rounded |= zip(own, apportion(list(own.values()), whole), strict=True)
    return [rounded[at] for at in range(len(lines))]


def _lines_of(figures: Figures, member: str) -> Iterator[tuple[str, int, int]]:
    """Each with the energy that the member got, and the amount that it pays."""
    traded = sum_of(figures.neighbours.values())
    passed_on = ((name, figures.passed_on[name]) for name in PARTS if name in figures.passed_on)
    lines = (
        (BOUGHT, traded.bought_wh, traded.paid),
        (SOLD, -traded.sold_wh, -traded.earned),
        (FEES, 0, figures.fees),
        (INCOME, 0, sum(line.amount for plant, line in figures.income.items() if plant != member)),
        (PAYOUT, 0, figures.income.get(member, NOTHING).amount),
        *((name, line.bought_wh - line.sold_wh, line.amount) for name, line in passed_on),
    )
    return (line for line in lines if any(line[1:]))


def _make_positive(items: list[Item], others: list[Item]) -> None:
    """If refunds, rewards or negative prices outweigh the rest, they go on the other document."""
    whole = Document(0, "invoice", items)
    moves_money, moves_energy = min(whole.net, whole.vat) < 0, whole.energy_wh < 0
    for at, item in enumerate(items):
        if (moves_money and item.cents < 0) or (moves_energy and item.energy_wh < 0):
            moved = item._replace(energy_wh=min(item.energy_wh, 0), cents=min(item.cents, 0))
            items[at] = item._replace(energy_wh=max(item.energy_wh, 0), cents=max(item.cents, 0))
            others.append(moved.turned())
