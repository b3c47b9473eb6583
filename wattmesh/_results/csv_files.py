"""The text of flows.csv and bills.csv."""

import csv
import io
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from wattmesh._audit.booked import BookedDay
from wattmesh._results.totals import Totals
from wattmesh_orchestrator.accounts.books import UTILITY
from wattmesh_orchestrator.arithmetic.machine_code import jit
from wattmesh_protocol.units import Ints

FLOWS_HEADER = b"slot_start,node,market,counterparty,energy_kwh,amount\n"

_Bytes = NDArray[np.uint8]
_MINUS, _POINT, _ZERO, _COMMA, _NEWLINE = b"-.0,\n"
_NUMBERS_BYTES = 48


@lru_cache(maxsize=16384)
def text_cell(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula. An apostrophe keeps it text."""
    cell = io.StringIO()
    csv.writer(cell, lineterminator="").writerow([f"'{text}" if text.lstrip()[:1] in set("=+-@'") else text])
    return cell.getvalue()


def bills_text(totals: Totals) -> bytes:
    """Where the audit has findings, a last column says whose bills they touch."""
    rows = [["node", "bill", "bill_alone", "saving", "audit"]]
    for name, *amounts in totals.bill_rows():
        rows.append([text_cell(name), *amounts, "finding" if name in totals.marked else "passed"])
    return "".join(",".join(row if totals.marked else row[:-1]) + "\n" for row in rows).encode()


def flows_text(booked: BookedDay) -> bytes:
    """A day's rows, slot by slot. Only the utility has a row where nothing flows."""
    books = [(name, flows) for name, own in booked.books.items() for flows in own]
    if not books:
        return b""
    accounts = [(name, flows.market, peer) for name, flows in books for peer in flows.counterparties]
    energy_wh = np.concatenate([flows.energy_wh for _, flows in books]).T
    amount = np.concatenate([flows.amount for _, flows in books]).T
    is_utility = np.array([market == peer == UTILITY for _, market, peer in accounts])
    slot, account = ((energy_wh != 0) | (amount != 0) | is_utility).nonzero()

    texts = [f",{text_cell(name)},{market},{text_cell(peer)},".encode() for name, market, peer in accounts]
    texts += [booked.day.slot_name(number).encode() for number in range(booked.day.slots)]
    starts = np.cumsum([0, *map(len, texts)])
    rows = np.column_stack([len(accounts) + slot, account, energy_wh[slot, account], amount[slot, account]])
    out = np.empty(np.diff(starts)[rows[:, :2]].sum() + _NUMBERS_BYTES * len(rows), np.uint8)
    return out[: _put_rows(out, rows, np.frombuffer(b"".join(texts), np.uint8), starts)].tobytes()


# Compiled, since a large run has millions of rows. Each function returns where its text ends.
@jit()
def _put_decimal(out: _Bytes, end: int, units: int, places: int, least_places: int) -> int:
    """As `kwh_text` and `amount_text` write it."""
    if units < 0:
        out[end], end = _MINUS, end + 1
    # Without a sign, a division by ten is one multiplication.
    size, ten = np.uint64(abs(units)), np.uint64(10)
    while places > least_places and size % ten == 0:
        size, places = size // ten, places - 1
    digits, rest = 0, size
    while rest or digits <= places:
        digits, rest = digits + 1, rest // ten
    for position in range(digits, -1, -1):
        if position == digits - places:
            out[end + position] = _POINT
        else:
            out[end + position], size = np.uint64(_ZERO) + size % ten, size // ten
    return end + digits + 1


@jit()
def _put_rows(out: _Bytes, rows: Ints, texts: _Bytes, starts: Ints) -> int:
    """Each row names two texts, and holds an energy and an amount."""
    end = 0
    for row in range(len(rows)):
        for text in (rows[row, 0], rows[row, 1]):
            for index in range(starts[text], starts[text + 1]):
                out[end], end = texts[index], end + 1
        end = _put_decimal(out, end, rows[row, 2], 3, 3)
        out[end] = _COMMA
        end = _put_decimal(out, end + 1, rows[row, 3], 9, 2)
        out[end], end = _NEWLINE, end + 1
    return end
