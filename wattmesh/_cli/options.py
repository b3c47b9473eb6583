"""Options that several commands share, and the checks on their values."""

from collections.abc import Sequence
from datetime import date
from decimal import Decimal, InvalidOperation
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from wattmesh_protocol.errors import InputError

CommunityFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder that `init` made.")]
NodeFolder = Annotated[Path, typer.Argument(metavar="DIR/nodes/NAME", help="The member's folder.")]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder, or a community's.")]
Start = Annotated[
    str | None, typer.Option(metavar="DATE", help="The first day. [default: from community.toml]")
]
Days = Annotated[int | None, typer.Option(metavar="N", help="How many days. [default: to the last there]")]
Out = Annotated[Path, typer.Option(metavar="RUN", help="A new folder for the run.")]
Seed = Annotated[int | None, typer.Option(metavar="S", min=0, max=2**63 - 1, help="Decides ties and faults.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with an interrupted run in --out.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]


def new_folder(name: str) -> Path:
    """runs/NAME, or the first of runs/NAME-2 and so on that is free."""
    folders = (Path("runs", name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if not folder.exists())


def parse_date(flag: str, text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise InputError(f'{flag} is "{text}". Write a date, such as 2017-04-03.') from None


def parse_units(flag: str, text: str, scale: int, lowest: int, highest: int) -> int:
    from wattmesh_protocol.units import scaled

    try:
        value = Decimal(text)
    except InvalidOperation:
        raise InputError(f'{flag} is "{text}". Write a number, such as 0.25.') from None
    low, high = Decimal(lowest) / scale, Decimal(highest) / scale
    if not value.is_finite() or not low <= value <= high:
        raise InputError(f"{flag} is {text}. It must lie from {low:f} to {high:f}.")
    return scaled(value, scale)


def parse_price(flag: str, text: str) -> int:
    from wattmesh_protocol.units import MAX_PRICE, PRICE_SCALE

    return parse_units(flag, text, PRICE_SCALE, -MAX_PRICE, MAX_PRICE)


def parse_choice(flag: str, text: str, choices: Sequence[str]) -> str:
    from wattmesh_node.settings.section import nearest

    if text not in choices:
        raise InputError(f'{flag} cannot be "{text}". {nearest(text, choices)}')
    return text
