"""What a user can say about a file, where the file itself cannot."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from wattmesh_protocol.errors import InputError

CHOICES = {
    "date_order": ("day-first", "month-first"),
    "decimal": ("point", "comma"),
    "stamps": ("start", "end"),
    "unit": ("kWh", "Wh", "MWh", "kW", "W", "MW"),
    "direction": ("import", "export"),
    "values": ("interval", "cumulative"),
    "gaps": ("zero", "day-before", "refuse"),
    "duplicates": ("first", "last", "refuse"),
    "checks": ("warn", "refuse"),
    "price_unit": ("per-kWh", "per-MWh", "cents-per-kWh"),
    "price_gaps": ("previous", "refuse"),
}
COLUMN_HINTS = ("load_column", "generation_column")

_Read = TypeVar("_Read")


@dataclass(frozen=True, slots=True)
class Hints:
    """A field is None to leave the matter to the file. One that CHOICES lists takes only those values."""

    file_timezone: ZoneInfo | None = None
    date_order: str | None = None
    decimal: str | None = None
    stamps: str | None = None
    unit: str | None = None
    direction: str | None = None
    values: str | None = None
    gaps: str | None = None
    duplicates: str | None = None
    checks: str | None = None
    load_column: tuple[str, ...] = ()
    generation_column: tuple[str, ...] = ()
    each_meter: bool = False
    by_meter: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Hints for single meters of the file, by name."""
    area: str | None = None
    price_unit: str | None = None
    price_gaps: str | None = None
    fallback: "Hints | None" = None
    """Hints for a whole folder. They answer what a meter file leaves open, and overrule nothing it says."""

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f'{name} cannot be "{value}". Choose from: {", ".join(choices)}.')

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.load_column, *self.generation_column)


NO_HINTS = Hints()


class UnsettledError(InputError):
    """The file leaves a matter open. The message names the flags that settle it, and any other way out."""

    def __init__(self, fault: str, *hints: str, otherwise: str = "") -> None:
        super().__init__(f"{fault} Pass {' and '.join(map(flag_text, hints))}. {otherwise}".rstrip())
        self.fault = fault
        self.hints = hints


def flag_text(hint: str) -> str:
    values = "|".join(choice for choice in CHOICES.get(hint, ()) if choice != "refuse")
    other = {"timezone": "TZ", "factor": "RATE"}.get(hint.rpartition("_")[2], "NAME")
    return f"--{hint.replace('_', '-')} {values or other}"


def with_fallback(hints: Hints, read: Callable[[Hints], _Read]) -> _Read:
    """Reads again for as long as `fallback` answers what is asked."""
    fallback = hints.fallback or NO_HINTS
    while True:
        try:
            return read(hints)
        except UnsettledError as error:
            answers = {name: getattr(fallback, name, None) for name in error.hints}
            if not (new := {name: one for name, one in answers.items() if one and not getattr(hints, name)}):
                raise
            hints = replace(hints, **new)
