"""Turns the flags of `logs` into a filter, and refuses what is misspelt."""

from collections.abc import Collection
from contextlib import suppress
from datetime import date
from pathlib import Path
from zoneinfo import ZoneInfo

from wattmesh._cli.options import instant_of, parse_choice, parse_date, parse_time
from wattmesh_node.ledger.records import read_directory, read_opening
from wattmesh_node.ledger.store import LEDGER_FILE, LedgerError, LedgerReader
from wattmesh_node.runtime.events import EVENTS
from wattmesh_node.runtime.log_reader import Filter, Moment, log_paths
from wattmesh_node.runtime.logs import LEVELS
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.settings.community import COMMUNITY_FILE, load_community
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import instant_text, trading_day
from wattmesh_protocol.timetable import STAGES


def charter_near(folder: Path) -> Charter | None:
    """For its time zone and names. Logs matter most when something else is damaged, so it may be missing."""
    for log in log_paths(folder):
        with suppress(LedgerError, InputError), LedgerReader(log.with_name(LEDGER_FILE)) as ledger:
            return read_directory(ledger, Directory(read_opening(ledger).charter)).charter
    for place in (folder, folder.resolve().parent.parent):
        with suppress(InputError):
            if exists(place / COMMUNITY_FILE):
                return load_community(place).directory().charter
    return None


def parse_filter(
    charter: Charter | None, level: str, event: str | None, deal: str | None, **times: str | None
) -> Filter:
    """`times` are --at, --since and --until."""
    if event is not None:
        parse_choice("--event", event, list(EVENTS))
    if deal is not None:
        _check_deal(deal, charter.roster if charter else ())
    at, since, until = (
        None if (text := times[name]) is None else _moment(f"--{name}", text, charter)
        for name in ("at", "since", "until")
    )
    if since and until and since.start >= until.end:
        raise InputError(f"--since is after --until, which is {times['until']}. Swap them.")
    level = parse_choice("--level", level.lower(), LEVELS)
    return Filter(level, event, deal, since.start if since else None, until.end if until else None, at)


def _check_deal(deal: str, names: Collection[str]) -> None:
    stage, day, wave, convener = [*deal.rstrip("/").split("/", 3), "", "", ""][:4]
    parse_choice("The stage in --deal", stage.partition("+")[0], STAGES)
    if day and str(parse_date("The day in --deal", day)) != day:
        raise InputError(f'The day in --deal is "{day}". Write it as {date.fromisoformat(day)}.')
    if wave and not wave.isdecimal():
        raise InputError(
            f'The wave in --deal is "{wave}". A deal is named STAGE/DAY/WAVE/CONVENER, with waves from 1.'
        )
    if convener and names:
        parse_choice("The convener in --deal", convener, list(names))


def _moment(flag: str, text: str, charter: Charter | None) -> Moment:
    """A date is its whole day. A time is its slot for --at, and otherwise its minute or second."""
    timezone, slot_minutes = (charter.timezone, charter.slot_minutes) if charter else ("UTC", 15)
    zone, given = ZoneInfo(timezone), parse_time(flag, text, takes_a_day=True)
    day = trading_day((given.astimezone(zone) if given.tzinfo else given).date(), timezone, slot_minutes)
    if len(text.strip()) <= len("2027-01-05") and not given.hour:
        start, end = day.start, day.end
    elif flag == "--at":
        start = day.start + (instant_of(flag, given, zone) - day.start) // day.slot_s * day.slot_s
        end = start + day.slot_s
    else:
        end = (start := instant_of(flag, given, zone)) + (1 if given.second else 60)
    # Without the Z, a bound sorts before every line of its second.
    return Moment(str(day.date), instant_text(start)[:-1], instant_text(end)[:-1])
