"""Options that several commands share, and the checks on their values."""

import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal, InvalidOperation
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from wattmesh_node.runtime.optional_files import exists
from wattmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from wattmesh_node.settings.community import CommunitySettings
    from wattmesh_protocol.slots import Period


def existing_folder(folder: Path) -> Path:
    try:
        # Searches pass over a folder that may not be entered, as if it were empty.
        os.stat(f"{folder}/.")  # noqa: PTH116 - A Path drops the dot.
    except NotADirectoryError:
        raise InputError(f"{folder}: is no folder. Name the folder that holds it.") from None
    except FileNotFoundError:
        from wattmesh_node.settings.section import nearest

        beside = [path.name for path in folder.parent.glob("*/")]
        hint = nearest(folder.name, beside) if beside else ""
        raise InputError(
            f"{folder}: there is no such folder. {hint if hint.endswith('?') else 'Check its name.'}"
        ) from None
    return folder


def folder_with_ledgers(folder: Path) -> Path:
    """Tells the likely mistakes apart. Whatever else is wrong, the ledgers' reader says."""
    from wattmesh_node.ledger.store import LEDGER_FILE
    from wattmesh_node.settings.community import COMMUNITY_FILE, NODE_FILE

    def holds(pattern: str) -> bool:
        return any(folder.glob(pattern))

    existing_folder(folder)
    if holds(LEDGER_FILE) or holds(f"nodes/*/{LEDGER_FILE}"):
        return folder
    fetch = "If it is deployed, `wattmesh deploy DIR fetch` copies the ledgers here."
    if holds(NODE_FILE):
        raise InputError(f"{folder}: has no {LEDGER_FILE}, as its node has not run here. {fetch}")
    if holds(COMMUNITY_FILE):
        raise InputError(
            f"{folder}: is a community with no ledgers. Name the --out folder of one of its runs. {fetch}"
        )
    return folder


CommunityFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder that `init` made.")]
NodeFolder = Annotated[
    Path, typer.Argument(metavar="DIR/nodes/NAME", callback=existing_folder, help="The member's folder.")
]
RunFolder = Annotated[
    Path,
    typer.Argument(
        metavar="RUN", callback=folder_with_ledgers, help="A run's folder, a community's or a member's."
    ),
]
Ledgers = Annotated[
    Path,
    typer.Argument(
        metavar="RUN|DIR/nodes/NAME", callback=folder_with_ledgers, help="All ledgers, or one member's."
    ),
]
Start = Annotated[
    str | None, typer.Option(metavar="DATE", help="The first day. [default: from community.toml]")
]
Days = Annotated[int | None, typer.Option(metavar="N", help="How many days. [default: to the last there]")]
Out = Annotated[Path, typer.Option(metavar="RUN", help="A new folder for the run.")]
Seed = Annotated[int | None, typer.Option(metavar="S", min=0, max=2**63 - 1, help="Decides ties and faults.")]
Faults = Annotated[bool, typer.Option("--faults", help="Inject seeded faults, and check the promises.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with an interrupted run in --out.")]
Dask = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler. [default: all cores of this machine]")
]
Month = Annotated[str | None, typer.Option(metavar="YYYY-MM", help="Only this month. [default: all]")]
Hosts = Annotated[Path | None, typer.Option(metavar="FILE", help="A line for each member: NAME user@host.")]
SshConfig = Annotated[Path | None, typer.Option(metavar="FILE", help="In place of ~/.ssh/config.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]


def refuse_unused(reason: str, **flags: object) -> None:
    """Raises for the first of these flags that is given. `reason` follows "has no effect"."""
    for name, value in flags.items():
        if value not in (None, []):
            raise InputError(f"--{name.replace('_', '-')} has no effect {reason}. Leave it out.")


def new_folder(name: str) -> Path:
    """runs/NAME, or the first of runs/NAME-2 and so on that is free."""
    folders = (Path("runs", name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if not exists(folder))


def parse_date(flag: str, text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise InputError(f'{flag} is "{text}". Write a date, such as 2017-04-03.') from None


def parse_time(flag: str, text: str, *, takes_a_day: bool = False) -> datetime:
    """Naive, unless the text has an offset."""
    from wattmesh_protocol.slots import FIRST_DATE, LAST_DATE

    with suppress(ValueError):
        time = datetime.fromisoformat(text.strip())
        if FIRST_DATE < time.date() < LAST_DATE and (takes_a_day or ":" in text):
            return time
    wanted = "a date or a local time" if takes_a_day else "a date and a time"
    raise InputError(f'{flag} is "{text}". Write {wanted}, such as "2027-01-05 13:00".')


def instant_of(flag: str, time: datetime, zone: ZoneInfo) -> int:
    """Refuses a local time that a change of the clocks skips or repeats."""
    first, second = (time.replace(tzinfo=time.tzinfo or zone, fold=fold) for fold in (0, 1))
    given = f"{flag} is {time:%Y-%m-%d %H:%M}"
    if first.timestamp() > second.timestamp():
        raise InputError(f"{given}, which the clocks skip in {zone.key}. Choose another time.")
    if first.timestamp() < second.timestamp():
        choices = " or ".join(f'"{one.isoformat(" ", "minutes")}"' for one in (first, second))
        raise InputError(f"{given}, which comes twice in {zone.key}. Write {choices}.")
    return int(first.timestamp())


def parse_month(text: str) -> "Period":
    from wattmesh_protocol.slots import named_month

    return named_month("--month", text)


def parse_period(community: "CommunitySettings", start: str | None, days: int | None) -> "Period":
    from wattmesh_node.settings.community import period_of

    first = community.replay.first if start is None else parse_date("--start", start)
    return period_of(first, max(1, (community.replay.last - first).days + 1) if days is None else days)


def replay_command(folder: Path, period: "Period", seed: int, *, faults: bool, sign: bool = False) -> str:
    command = shlex.join(["wattmesh", "simulate", str(folder), "--start", str(period.first)])
    return f"{command} --days {period.days} --seed {seed}{' --faults' * faults}{' --sign' * sign} --out NEW"


def parse_units(flag: str, text: str, scale: int, lowest: int, highest: int, advice: str = "") -> int:
    from wattmesh_protocol.units import scaled

    try:
        value = Decimal(text)
    except InvalidOperation:
        raise InputError(f'{flag} is "{text}". Write a number, such as 0.25.{advice}') from None
    low, high = Decimal(lowest) / scale, Decimal(highest) / scale
    if not value.is_finite() or not low <= value <= high:
        raise InputError(f"{flag} is {text}. It must lie from {low:f} to {high:f}.{advice}")
    return scaled(value, scale)


def parse_price(flag: str, text: str) -> int:
    from wattmesh_protocol.units import MAX_PRICE, PRICE_SCALE

    return parse_units(flag, text, PRICE_SCALE, -MAX_PRICE, MAX_PRICE)


def parse_choice(flag: str, text: str, choices: Sequence[str]) -> str:
    from wattmesh_node.settings.section import nearest

    if text not in choices:
        raise InputError(f'{flag} cannot be "{text}". {nearest(text, choices)}')
    return text


def parse_zone(flag: str, name: str) -> ZoneInfo:
    from wattmesh_node.settings.section import zone_fault

    if fault := zone_fault(name):
        raise InputError(f'{flag} is "{name}". {fault}')
    return ZoneInfo(name)


def today_in(community: "CommunitySettings") -> date:
    from wattmesh_node.live.clock import LiveClock

    return LiveClock(community.live).checked_today(community.charter)
