"""What an operator's message says, whatever its format."""

from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path
from typing import NamedTuple

from wattmesh_orchestrator.accounts.readings import Quality

UNITS = {
    "KWH": "kWh",
    "MWH": "MWh",
    "WHR": "Wh",
    "WH": "Wh",
    "KWT": "kW",
    "KW": "kW",
    "MAW": "MW",
    "WTT": "W",
}
"""By their codes in UN/ECE Recommendation 20, and as some senders shorten them."""


class Register(NamedTuple):
    """One quantity of one metering point."""

    point: str
    code: str
    role: str | None = None
    unit: str | None = None
    is_electricity: bool = True
    """False for reactive energy, gas, and whatever else is not billed by the kWh."""
    tariff: int = 0
    is_share: bool = False
    """Of what was measured, as the operator has divided it between a community and the supplier."""


class Value(NamedTuple):
    start: int
    length_s: int
    amount: float
    quality: Quality

    @classmethod
    def of(cls, start: int, length_s: int, text: str, quality: Quality) -> "Value":
        """Raises ValueError. No amount is an unknown one."""
        amount = float(text.replace(",", ".") or 0)
        if not (10**8 < start < 2**33 and 0 <= length_s < 2**33 and isfinite(amount) and abs(amount) < 1e15):
            raise ValueError
        is_known = text and quality != Quality.UNKNOWN
        return cls(start, length_s, amount, quality) if is_known else cls(start, length_s, 0, Quality.UNKNOWN)


@dataclass(slots=True)
class Message:
    path: Path
    document: str = ""
    created: float = 0
    is_cancellation: bool = False
    cancelled_document: str = ""
    values: dict[Register, list[Value]] = field(default_factory=dict)
