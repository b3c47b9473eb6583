"""A member's PDF: a page for its invoice, and one for its credit note."""

import re
from calendar import monthrange
from collections.abc import Iterable
from decimal import Decimal
from itertools import count

import segno
from reportlab.lib.colors import HexColor, black
from reportlab.lib.units import mm
from segno.helpers import make_epc_qr

from wattmesh._billing.bank_files import bank_name
from wattmesh._billing.documents import INCOME, PAYOUT, SOLD, Bill, Document, Kind
from wattmesh._billing.settings import Billing, Party
from wattmesh._billing.sheet import LEFT, QUIET, RIGHT, SIZE, TOP, Sheet
from wattmesh._billing.words import Words
from wattmesh_node.explain.figures import Figures, sum_of

_COLUMNS = (RIGHT - 66 * mm, RIGHT - 43 * mm, RIGHT - 27 * mm, RIGHT)
_COLOURS = {"community": HexColor("#1f8a70"), "grid": HexColor("#b8c0cc")}
_CHART_HEIGHT, _CODE_SIZE = 30 * mm, 28 * mm
_ADDRESS_TOP = TOP - 32 * mm
"""Where the window of an envelope begins."""


def pdf_of(billing: Billing, bill: Bill, *, is_preview: bool = False) -> bytes:
    return _Pages(billing, bill, is_preview=is_preview).draw()


class _Pages:
    def __init__(self, billing: Billing, bill: Bill, *, is_preview: bool) -> None:
        self._billing, self._bill, self._statement = billing, bill, bill.statement
        self._is_preview, self._words = is_preview, Words(bill.payer.language, bill.currency)
        title = ", ".join(map(self._title, bill.documents))
        self._sheet = Sheet(title, billing.party.name, bill.payer.language)
        self._days = {day: bill.statement.days[day].figures for day in bill.statement.own_days}

    def draw(self) -> bytes:
        for document in self._bill.documents:
            self._head(document)
            self._table(document)
            self._remarks(document)
            self._chart(document.kind)
            self._payment(has_code=document is self._bill.documents[0])
            self._sheet.turn()
        return self._sheet.finish()

    def _title(self, document: Document) -> str:
        words = self._words
        return words("preview" if self._is_preview else "number", words(document.kind), document.number)

    def _party(self, party: Party, size: float, right: float) -> None:
        self._sheet.write(party.name, size, right=right)
        for line in party.address:
            self._sheet.write(line, right=right)
        if party.vat_id:
            self._sheet.write(self._words("vat_id", party.vat_id), colour=QUIET, right=right)

    def _head(self, document: Document) -> None:
        sheet, words, statement = self._sheet, self._words, self._statement
        self._party(self._billing.party, 13, RIGHT)
        top = sheet.y = min(sheet.y - 6 * mm, _ADDRESS_TOP)
        self._party(self._bill.payer.party, 10, LEFT + 85 * mm)
        below, sheet.y = sheet.y, top
        period = words.days(statement.own_days) or words.month(statement.month)
        for label, value in (
            ("date", words.day(self._bill.issued)),
            ("period", period),
            ("member", statement.member),
        ):
            sheet.put(RIGHT - 72 * mm, sheet.y - SIZE * 1.4, words(label), colour=QUIET)
            sheet.write(value, left=RIGHT - 52 * mm)
        sheet.y = min(below, sheet.y, top - 20 * mm) - 5 * mm
        sheet.write(self._title(document), 16)
        sheet.write(words.month(statement.month), 10, QUIET)
        sheet.y -= 3 * mm

    def _table(self, document: Document) -> None:
        sheet, words = self._sheet, self._words
        y = sheet.next_line()
        sheet.put(LEFT, y, words("item"), 8, QUIET)
        for right, key in zip(_COLUMNS, ("energy", "price", "rate", "amount"), strict=True):
            sheet.put(right, y, words(key), 8, QUIET, "right")
        sheet.rule()
        for item in document.items:
            label = words.item(item.what)
            label = words("correction", label) if item.is_correction else label
            sheet.write(label, right=_COLUMNS[0] - 20 * mm)
            cells = (
                words.kwh(item.energy_wh) if item.energy_wh else "",
                "" if item.price is None else words.price(item.price),
                "" if item.vat_ppm is None else words.rate(item.vat_ppm),
                words.money(item.cents),
            )
            for right, cell in zip(_COLUMNS, cells, strict=True):
                if cell:
                    sheet.put(right, sheet.y, cell, align="right")
        sheet.rule()
        self._sum(words("net"), document.net)
        for rate, (net, vat) in document.taxes.items():
            self._sum(words("vat", words.rate(rate), words.money(net)), vat)
        sheet.rule(_COLUMNS[0] - 10 * mm)
        self._sum(words("gross"), document.gross, 11)
        sheet.y -= 3 * mm

    def _sum(self, label: str, cents: int, size: float = SIZE) -> None:
        y = self._sheet.next_line(size)
        self._sheet.put(_COLUMNS[0] - 10 * mm, y, label, size)
        self._sheet.put(RIGHT, y, self._words.money(cents), size, align="right")

    def _remarks(self, document: Document) -> None:
        words, statement, remarks = self._words, self._statement, []
        if any(item.is_correction for item in document.items):
            remarks.append(words("corrected", words.days(statement.corrected_days)))
        if document.kind == "credit" and any(item.what == SOLD for item in document.items):
            remarks.append(words("self_billed"))
        if any(item.vat_ppm is None and item.what not in (INCOME, PAYOUT) for item in document.items):
            remarks.append(words("passed_on"))
        if statement.own.utility:
            rest = sum_of(statement.own.utility.values())
            remarks.append(words("utility", words.kwh(rest.bought_wh), words.kwh(rest.sold_wh)))
        if statement.own.estimated_slots:
            remarks.append(words("estimated", statement.own.estimated_slots))
        if statement.guessed_days:
            remarks.append(words("guessed", words.days(statement.guessed_days)))
        for remark in (*remarks, *[words("modelled")] * statement.is_modelled):
            self._sheet.write(remark, 8, QUIET)
        self._sheet.y -= 2 * mm
        self._sheet.write(words("saving", words.money(statement.saving)))
        if costs := self._bill.costs_of_joining:
            self._sheet.write(words("saving_left", words.money(statement.saving - costs)))

    def _chart(self, kind: Kind) -> None:
        sheet, words, canvas, month = self._sheet, self._words, self._sheet.canvas, self._statement.month
        bars = {day.day: _sides_wh(figures, kind) for day, figures in self._days.items()}
        if not (highest_wh := max(map(sum, bars.values()), default=0)):
            return
        sheet.make_room(_CHART_HEIGHT + 20 * mm)
        sheet.y -= 4 * mm
        sheet.write(words(f"chart_{kind}"))
        for left, (key, colour) in zip((RIGHT - 58 * mm, RIGHT - 24 * mm), _COLOURS.items(), strict=True):
            canvas.setFillColor(colour)
            canvas.rect(left, sheet.y, 2 * mm, 2 * mm, stroke=0, fill=1)
            sheet.put(left + 3 * mm, sheet.y, words(key), 8, QUIET)
        step_wh = next(
            step for power in count() for lead in (1, 2, 5) if 4 * (step := lead * 10**power) >= highest_wh
        )
        steps, left, foot = -(-highest_wh // step_wh), LEFT + 11 * mm, sheet.y - 4 * mm - _CHART_HEIGHT
        scale, days = _CHART_HEIGHT / (steps * step_wh), monthrange(month.year, month.month)[1]
        width = (RIGHT - left) / days
        for level_wh in range(0, steps * step_wh + 1, step_wh):
            sheet.line(left, RIGHT, y := foot + level_wh * scale)
            sheet.put(left - 1.5 * mm, y - 2.5, words.kwh(level_wh, "#,##0.###"), 7, QUIET, "right")
        for side, colour in enumerate(_COLOURS.values()):
            canvas.setFillColor(colour)
            boxes = (
                (left + (day - 0.85) * width, foot + side * own[0] * scale, 0.7 * width, own[side] * scale)
                for day, own in bars.items()
            )
            self._fill(boxes)
        for day in (1, *range(5, days + 1, 5)):
            sheet.put(left + (day - 0.5) * width, foot - 3.5 * mm, str(day), 7, QUIET, "centre")
        sheet.y = foot - 5 * mm

    def _payment(self, *, has_code: bool) -> None:
        """Each page tells of the payment, and only the first has the code, so that nobody pays twice."""
        sheet, words, bill, billing = self._sheet, self._words, self._bill, self._billing
        amount, due = words.money(abs(bill.balance)), words.day(bill.due)
        own_account = _spaced(bill.payer.party.iban)
        sheet.make_room(_CODE_SIZE + 14 * mm)
        sheet.y -= 2 * mm
        sheet.rule()
        top, right = sheet.y, RIGHT - _CODE_SIZE - 12 * mm
        sheet.y -= 2 * mm
        sheet.write(words("to_pay" if bill.balance > 0 else "to_get" if bill.balance else "even", amount), 12)
        sheet.y -= 1 * mm
        if bill.documents[1:]:
            sheet.write(words("offset", *(words.money(own.gross) for own in bill.documents)), right=right)
        if bill.mandate:
            sheet.write(
                words("debit", due, own_account, bill.mandate.reference, billing.creditor_id), right=right
            )
        elif bill.balance > 0:
            sheet.write(words("transfer", due, _spaced(billing.party.iban)), right=right)
        elif bill.balance:
            sheet.write(words("payout", due, own_account), right=right)
        sheet.y -= 1 * mm
        sheet.write(words("reference", "-" if self._is_preview else bill.reference), right=right)
        if has_code:
            self._code(RIGHT - _CODE_SIZE - 3 * mm, top - 4 * mm)

    def _code(self, left: float, top: float) -> None:
        """A transfer for a banking app, where the member has something to pay. Else only the reference."""
        bill, own, canvas = self._bill, self._billing.party, self._sheet.canvas
        if bill.is_sepa and bill.balance > 0 and not self._is_preview:
            code = make_epc_qr(
                bank_name(own.name), own.iban, Decimal(bill.balance) / 100, reference=bill.reference
            )
            caption = "scan_debit" if bill.mandate else "scan"
        else:
            code, caption = segno.make_qr("PREVIEW" if self._is_preview else bill.reference), "scan_reference"
        canvas.saveState()
        canvas.transform(unit := _CODE_SIZE / len(code.matrix), 0, 0, -unit, left, top)
        canvas.setFillColor(black)
        runs = ((y, run) for y, row in enumerate(code.matrix) for run in re.finditer(b"\x01+", row))
        self._fill((run.start(), y, len(run[0]), 1) for y, run in runs)
        canvas.restoreState()
        self._sheet.put(
            left + _CODE_SIZE / 2, top - _CODE_SIZE - 5.5 * mm, self._words(caption), 7, QUIET, "centre"
        )

    def _fill(self, boxes: Iterable[tuple[float, float, float, float]]) -> None:
        """As one path, which leaves no seams between them."""
        self._sheet.canvas.addLiteral(
            " ".join("{:g} {:g} {:g} {:g} re".format(*(round(n, 2) for n in box)) for box in boxes) + " f"
        )


def _sides_wh(figures: Figures, kind: Kind) -> tuple[int, int]:
    """With the community, and with the utility."""
    near, far = (sum_of(lines.values()) for lines in (figures.neighbours, figures.utility_parts))
    return (near.bought_wh, far.bought_wh) if kind == "invoice" else (near.sold_wh, far.sold_wh)


def _spaced(number: str) -> str:
    """In fours, which no line breaks."""
    return "\N{NO-BREAK SPACE}".join(re.findall(".{1,4}", number))
