"""A member's monthly statement, and the file that keeps it once the month is invoiced."""

from collections.abc import Iterable, Sequence
from datetime import date
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta, Raw, Struct, field

from wattmesh_formats.tables.text import read_bytes
from wattmesh_node.explain.figures import Figures, Lines, sum_of
from wattmesh_node.explain.wording import days_text, listed, slots_text
from wattmesh_node.runtime.atomic_files import make_members_folder, write_atomically
from wattmesh_node.runtime.optional_files import exists, paths_in
from wattmesh_orchestrator.accounts.charges import EXPORTS, IMPORTS, PARTS
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import AMOUNT_SCALE, cents, cents_text, money_text, saving_cents

INVOICED_FOLDER = "invoiced"
FORMAT = 1
CENT = AMOUNT_SCALE // 100
OF_A_RUN = " run"

UNSAID_SHARING = (
    "This community has not said how its sharing takes effect, so your utility may bill the whole meter. "
    "See `sharing` in docs/operating.md."
)
_MOST_BYTES = 16 * 2**20


class StatedDay(Struct, frozen=True, array_like=True, gc=False):
    """A day as a statement has it. Later statements hold what has changed since."""

    closing: str
    """Tells whether the member's ledger has closed it otherwise since."""
    packed: Raw
    """A year of days is kept at hand, and few are looked at again."""

    @classmethod
    def of(cls, closing: str, figures: Figures) -> "StatedDay":
        return cls(closing, Raw(msgspec.json.encode(figures)))

    @property
    def figures(self) -> Figures:
        try:
            return msgspec.json.decode(self.packed, type=Figures)
        except ValueError as error:
            raise InputError(f"A final statement in {INVOICED_FOLDER}/ is damaged ({error}).") from None


class Shares(NamedTuple):
    """A statement's amounts with the community, in cents that add up to their sum as it is rounded once."""

    fees: int
    passed_on: int
    neighbours: int
    income: int


class Statement(Struct):
    """It holds no name, address or account, but only what the member's ledger tells."""

    format: Annotated[int, Meta(ge=1)]
    origin: str
    """The community's id, and whether the ledger is that of a run."""
    member: str
    number: int
    month: date
    currency: str
    sharing: str
    own: Figures = field(default_factory=Figures)
    corrections: Figures = field(default_factory=Figures)
    """What has changed on days whose own statements are final."""
    days: dict[date, StatedDay] = {}
    corrected_days: list[date] = []
    revised: dict[date, int] = {}
    """The month's own days that were settled again, each with the change to its bill."""
    unbilled_days: list[date] = []
    """Corrected too, but billed in another currency, so that no figure here holds them."""
    is_modelled: bool = False
    """Whether batteries were billed by their model, and not by what they did."""
    carried: int = 0
    """The part of a cent that earlier invoices have left, so that rounding never adds up."""
    rounds_each_line: bool = False
    """As release 0.1.0 did, in the months that it ended."""
    is_draft: bool = False
    is_final: bool = False
    invoiced: date | None = None
    serial: int = 0
    """Counts the member's invoiced months, in the order in which they were invoiced."""
    income_days: dict[str, dict[date, int]] = {}
    """By plant, the member's whole income for each day on which this statement gives or changes it."""
    plants_left_out: list[str] = []
    guessed_days: list[date] = []
    """The month's own days that are billed on guessed prices."""

    @property
    def figures(self) -> Figures:
        return self.own.plus(self.corrections)

    @property
    def own_days(self) -> list[date]:
        return sorted(day for day in self.days if day >= self.month)

    @property
    def unknown_slots(self) -> int:
        return self.own.unknown_slots + max(self.corrections.unknown_slots, 0)

    @property
    def filled_slots(self) -> int:
        return max(-self.corrections.unknown_slots, 0)

    @property
    def caveats(self) -> list[str]:
        """What its readings and its community's settings leave open."""
        lines = []
        if self.unknown_slots:
            lines.append(
                f"This bill is incomplete: it leaves out {slots_text(self.unknown_slots)} with no reading. "
                "Hand in the readings with `wattmesh correct`."
            )
        if self.own.estimated_slots:
            lines.append(f"It rests on estimates for {slots_text(self.own.estimated_slots)}.")
        if self.guessed_days:
            lines.append(
                f"Some prices of {days_text(self.guessed_days)} were missing, so the last known price was "
                "used. True prices correct the bill if they come within the community's correction_days."
            )
        if self.filled_slots:
            lines.append(f"It makes up for {slots_text(self.filled_slots)} that earlier statements left out.")
        return [*lines, *self.left_to_treasurer]

    @property
    def correction_notes(self) -> list[str]:
        """For this month's own days, and then for those of earlier months."""
        own = sorted(self.revised), sum(self.revised.values())
        return [
            f"These figures include {money_text(amount)} for corrections to {days_text(days)}"
            for days, amount in (own, (self.corrected_days, self.corrections.amount))
            if days
        ]

    @property
    def left_to_treasurer(self) -> list[str]:
        lines = [UNSAID_SHARING] * (self.is_live and not self.sharing)
        lines += (
            f"This leaves out the income of {plant}, whose statement is not at hand. "
            f"The owners' invoices bring it once {plant} has been billed."
            for plant in self.plants_left_out
        )
        if days := self.unbilled_days:
            lines.append(
                f"Days from {days[0]} to {days[-1]} were billed in another currency, and corrected since. "
                "That difference is left out, and must be settled by hand."
            )
        return lines

    @property
    def is_live(self) -> bool:
        return not self.origin.endswith(OF_A_RUN)

    @property
    def utility(self) -> int:
        if self.rounds_each_line:
            return line_cents(sum_of(self.figures.utility_parts.values()).amount)
        return self.shares.passed_on + cents(self.exact) - sum(self.shares)

    @property
    def shares(self) -> Shares:
        figures = self.figures
        groups = figures.passed_on, figures.neighbours, figures.income
        amounts = [figures.fees, *(sum_of(lines.values()).amount for lines in groups)]
        return Shares(*apportion(amounts, cents(figures.to_community)))

    def _rounded(self, lines: Lines, total_cents: int) -> dict[str, int]:
        amounts = [lines[name].amount for name in sorted(lines)]
        whole = map(line_cents, amounts) if self.rounds_each_line else apportion(amounts, total_cents)
        return dict(zip(sorted(lines), whole, strict=True))

    @property
    def parts(self) -> dict[str, int]:
        """Of the utility's bill, in cents that add up to it."""
        lines = self.figures.utility_parts
        amounts = {name: lines[name].amount for name in PARTS if name in lines}
        return dict(zip(amounts, apportion(list(amounts.values()), self.utility), strict=True))

    @property
    def has_charges(self) -> bool:
        """Whether the utility bills more than energy."""
        return bool(self.figures.utility_parts.keys() - {IMPORTS, EXPORTS})

    @property
    def fees(self) -> int:
        return line_cents(self.figures.fees) if self.rounds_each_line else self.shares.fees

    @property
    def neighbours(self) -> dict[str, int]:
        return self._rounded(self.figures.neighbours, self.shares.neighbours)

    @property
    def income(self) -> dict[str, int]:
        """By plant. As on the other lines, what the member gets is negative."""
        return self._rounded(self.figures.income, self.shares.income)

    def income_label(self, plant: str) -> str:
        return "To the owners" if plant == self.member else f"Income of {plant}"

    @property
    def total(self) -> int:
        return self.utility + self.fees + sum(self.neighbours.values()) + sum(self.income.values())

    @property
    def exact(self) -> int:
        return self.figures.amount

    @property
    def saving(self) -> int:
        figures = self.figures
        return saving_cents(
            figures.alone, self.exact - sum_of(figures.income.values()).amount, figures.battery_gain
        )

    @property
    def battery_notes(self) -> list[str]:
        """Why the saving is not just the difference of the two bills."""
        gain = cents(self.figures.battery_gain)
        side, effect = ("more", "is part of") if gain > 0 else ("less", "is taken off")
        held = f"Trading has left energy worth {cents_text(abs(gain))} {side} in your battery"
        return [f"{held}, which {effect} the saving."] * bool(gain)

    @property
    def community(self) -> int:
        """In cents, what the member settles with the community, before VAT and the membership fee."""
        return cents(self.figures.to_community + self.carried) if self.figures.to_community else 0

    @property
    def rounding(self) -> int:
        """The cent, if any, that the rounding of earlier invoices has added up to."""
        return self.community - sum(self.shares)

    @property
    def settling(self) -> tuple[str, str]:
        """Whom the member pays."""
        utility = "Your utility bills its part itself."
        if self.figures.passed_on:
            is_part = (
                "for the days behind one meter" if self.figures.utility else "too, as you share one meter"
            )
            utility = f"That holds your utility's part {is_part}."
        amount = cents_text(self.community)
        amount += f" (with {cents_text(self.rounding)} for earlier months' rounding)" * bool(self.rounding)
        if self.plants_left_out:
            utility = f"That is without your share of {listed(self.plants_left_out)}. {utility}"
        if self.is_draft:
            return f"Your balance with the community is {amount} so far. Do not pay a draft.", utility
        return f"You settle {amount} with the community, before its VAT and membership fee.", utility

    @property
    def left_over(self) -> int:
        return self.figures.to_community + self.carried - self.community * CENT


def line_cents(amount: int) -> int:
    """Halves go away from zero, so that an amount and its refund cancel."""
    return cents(amount) if amount >= 0 else -cents(-amount)


def apportion(amounts: Sequence[int], total_cents: int) -> list[int]:
    """Rounds each up or down to a cent, so that they add up. The largest remainders go up."""
    whole = [amount // CENT for amount in amounts]
    for turn, at in enumerate(sorted(range(len(amounts)), key=lambda at: -(amounts[at] % CENT))):
        whole[at] += -((sum(whole) - total_cents) // (len(amounts) - turn))
    return whole


def encode_final(statement: Statement) -> bytes:
    return msgspec.json.encode(statement) + b"\n"


class _Versioned(Struct):
    format: int


def decode_final(content: bytes, source: object) -> Statement:
    try:
        if (version := msgspec.json.decode(content, type=_Versioned).format) > FORMAT:
            raise InputError(f"{source}: has format {version}, not {FORMAT}. Upgrade wattmesh.")
        statement = msgspec.json.decode(content, type=Statement)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source}: is no final statement ({error}). Ask the treasurer for it again."
        ) from None
    if not statement.invoiced or statement.month.day != 1:
        raise InputError(f"{source}: is the statement of no invoiced month. Ask the treasurer for it again.")
    return statement


def read_final(path: Path) -> Statement:
    return decode_final(read_bytes(path, _MOST_BYTES), path)


def finals_in(folder: Path, member: str) -> dict[date, Statement]:
    """Those that lie in a member's folder, by month."""
    finals = {}
    for path in paths_in(folder / INVOICED_FOLDER):
        if path.suffix == ".json" and not path.name.startswith("."):
            if (final := read_final(path)).member != member:
                raise InputError(f'{path}: is the statement of "{final.member}", not {member}. Remove it.')
            finals[final.month] = final
    return finals


def keep_finals(folder: Path, finals: Iterable[Statement]) -> None:
    """Not synced, as the treasurer's record has them all, and the next invoice writes them again."""
    for final in finals:
        path, content = folder / INVOICED_FOLDER / f"{final.month:%Y-%m}.json", encode_final(final)
        if not exists(path) or read_bytes(path) != content:
            if not exists(path.parent):
                make_members_folder(path.parent)
            write_atomically(path, content, durable=False)
