"""Keeps what was assumed and checked while one meter was read."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum

from wattmesh_formats.tables.hints import Hints, UnsettledError

TOLERANCE = 0.02
"""The share by which two accounts of the same energy may differ."""
_AS_THEY_STAND = "That reads the rows as they stand. If they are wrong, mend the file instead."


class Use(StrEnum):
    """What becomes of a number in a file."""

    USED = "used"
    TOTAL = "totals"
    REPEAT = "repeats"
    PART = "parts of those used"
    ZERO = "columns of zeros"
    OTHER = "other quantities and codes"
    UNDATED = "rows and sheets with no times of day"
    DECLINED = "left out as you chose"


def uses_text(values: Counter[Use]) -> str:
    rest = ", ".join(f"{use} ({values[use]:,})" for use in Use if use != Use.USED and values[use] > 0)
    return f"{values[Use.USED]:,} used" + (f". The rest: {rest}" if rest else "")


@dataclass(frozen=True, slots=True)
class Review:
    hints: Hints
    notes: list[str] = field(default_factory=list)
    agreed: list[str] = field(default_factory=list)
    """The file's own arithmetic that bears the reading out."""
    values: Counter[Use] = field(default_factory=Counter)

    def contradiction(self, place: object, fault: str, otherwise: str = _AS_THEY_STAND) -> None:
        if self.hints.checks != "warn":
            raise UnsettledError(f"{place}: {fault}", "checks", otherwise=otherwise)
        self.notes.append(fault[0].upper() + fault[1:])
