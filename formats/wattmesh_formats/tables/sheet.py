"""Rows of text from a file of any kind, and how a message quotes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

MAX_ROWS = 4_000_000
MAX_CELLS = 40_000_000
TITLE_ROWS = 200
LONGEST_NAME = 70

Row: TypeAlias = tuple[str, ...]
"""The garbage collector stops searching a tuple of text. With lists, it takes a third of the reading."""


@dataclass(frozen=True, slots=True)
class Sheet:
    """The rows that hold anything, each with its line in the file. A workbook has no separator."""

    path: Path
    rows: list[Row]
    lines: list[int]
    separator: str
    name: str = ""

    def beginning(self) -> str:
        if not self.rows:
            return "it is empty"
        return f'it begins with "{shown((self.separator or ",").join(self.rows[0]), 60)}"'


def shown(text: str, most: int = 40) -> str:
    """A user's text, fit for a message."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:most])


def quoted(name: str) -> str:
    return f'"{shown(name, LONGEST_NAME)}"'


def first_few(items: Sequence[str], most: int, count: int | None = None) -> str:
    """Such as "a, b and 3 more". With `count`, `items` need only hold the first of so many."""
    more = (len(items) if count is None else count) - most
    return ", ".join(items[:most]) + (f" and {more:,} more" if more > 0 else "")
