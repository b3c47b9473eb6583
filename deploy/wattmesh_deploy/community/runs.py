"""What a run trades, and the folder that it writes to."""

import secrets
import stat
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec

from wattmesh_deploy.community.folders import check_unused
from wattmesh_formats.tables.text import read_bytes
from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.ledger.records import read_opening
from wattmesh_node.ledger.roster_file import keep_beside
from wattmesh_node.ledger.store import LEDGER_FILE, LedgerError, LedgerReader
from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.runtime.private_files import make_folder, make_private
from wattmesh_node.settings.assignment import Assignment
from wattmesh_node.settings.community import node_folder
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.settings.price_sources import SourcedTariff
from wattmesh_node.settings.weather_source import SourcedForecaster
from wattmesh_orchestrator.accounts.tariffs import Dated
from wattmesh_orchestrator.accounts.weather import WeatherSeries
from wattmesh_orchestrator.deal.neighbours import Neighbourhood
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.directory import Claim, Revocation
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.messages import Certificate
from wattmesh_protocol.sharing import ALLOCATED
from wattmesh_protocol.slots import LAST_DATE, Period

RUN_FILE = "run.json"
UNDO_FILE = "undo.json"
FORMAT = 1


class _Manifest(msgspec.Struct, frozen=True):
    format: int
    id: str
    community: str
    start: date
    days: int
    seed: int
    signed: bool
    faults: bool = False
    settings: dict[str, str] = {}
    """A hash of each member's node.toml, to tell of an edit."""
    whole_file: bool = False
    """Whether the network operator allocates the energy, and the run goes to the end of its readings."""


@dataclass(frozen=True)
class Run:
    folder: Path
    charter: Charter
    period: Period
    nodes: list[NodeSettings]
    certificates: tuple[Certificate, ...] = ()
    """Beside the charter's amendments. In a run they need no signature."""
    edited: tuple[str, ...] = ()
    """The members whose settings have changed since it began."""

    def assignment(self, settings: NodeSettings, addresses: Mapping[str, str] | None = None) -> Assignment:
        """A run has addresses of its own, and none of the real community's services."""
        amendments = map(_unsigned, self.charter.amendments)
        settings = replace(settings, address=None, metrics=None, page=None)
        roster = (*self.certificates, *amendments)
        return Assignment(settings, self._founding, self.period, addresses or {}, roster)

    @cached_property
    def _founding(self) -> Charter:
        """All members share it, and so its roster."""
        return msgspec.structs.replace(self.charter, amendments=())

    @property
    def member_days(self) -> int:
        return sum(member.days_in(self.period).days for member in self.charter.members)

    def shares(self, count: int) -> list[list[NodeSettings]]:
        """Stretches of the ring, so that most deals stay within one. Each has its part of the producers."""
        if count == 1:
            return [self.nodes]
        place = {name: index for index, name in enumerate(Neighbourhood(self.charter.members, 0).ring)}
        ranked = sorted(self.nodes, key=lambda node: place.get(node.name, -1))
        return [ranked[len(ranked) * n // count : len(ranked) * (n + 1) // count] for n in range(count)]

    def node_folder(self, name: str) -> Path:
        return node_folder(self.folder, name)


def check_covers(charter: Charter, nodes: Iterable[NodeSettings], period: Period) -> None:
    """Also fetches the period's prices and weather, once from each feed, as a replay waits for none."""
    fetch = cache(lambda feed: feed.fetch(charter.day(period.first).start, charter.day(period.last).end))
    weathers: dict[str, WeatherSeries] = {}
    for node in nodes:
        if isinstance(forecaster := node.site.forecaster, SourcedForecaster) and period.days:
            forecaster.prepare_replay(charter.day(period.first).start, charter.day(period.last).end, weathers)
        own = charter.roster[node.name].days_in(period)
        for tariff in node.sourced_tariffs():
            # A sweep opens many runs with the same nodes.
            if any(tariff.lacks(charter.day(day)) for day in own.dates()):
                tariff.known = fetch(tariff.source)
        tariffs = node.site.import_tariff, node.site.export_tariff
        with_gaps = [tariff for tariff in tariffs if isinstance(tariff, Dated | SourcedTariff)]
        for checked in filter(None, (*with_gaps, node.buyer.cooperative_tariff)):
            for day in own.dates():
                checked.prices(charter.day(day))
        SiteMeter(node.site).check_covers(charter, own)


def open_run(
    folder: Path,
    charter: Charter,
    nodes: list[NodeSettings],
    period: Period,
    *,
    resume: bool = False,
    faults: bool = False,
) -> Run:
    """Checks all that can be checked before it makes the folder, or reopens an interrupted run's."""
    check_covers(charter, nodes, period)
    terms = period.first, period.days, charter.seed, charter.signed, faults
    settings = {node.name: node.fingerprint for node in nodes if node.fingerprint}
    is_whole = _ends_with_operators_file(charter, nodes, period)
    manifest = _Manifest(FORMAT, secrets.token_hex(8), charter.community, *terms, settings, is_whole)
    if resume:
        manifest = _earlier(folder, manifest)
    else:
        _claim(folder, manifest)
    _make_private(folder)
    edited = tuple(name for name, now in settings.items() if manifest.settings.get(name, now) != now)
    run = Run(folder, msgspec.structs.replace(charter, run=manifest.id), period, nodes, edited=edited)
    for node in nodes:
        make_folder(run.node_folder(node.name))
    run = _with_roster_as_begun(run) if resume else run
    keep_beside((run.node_folder(node.name) / LEDGER_FILE for node in nodes), run.charter)
    return run


def last_shared_day(folder: Path) -> date | None:
    """A run that has billed a network operator's whole file waits for no more days of its last month."""
    manifest = _manifest_at(folder / RUN_FILE) if exists(folder / RUN_FILE) else None
    return Period(manifest.start, manifest.days).last if manifest and manifest.whole_file else None


def _ends_with_operators_file(charter: Charter, nodes: list[NodeSettings], period: Period) -> bool:
    zone, staying = ZoneInfo(charter.timezone), (n for n in nodes if not charter.roster[n.name].leaves)
    return charter.on(period.last).sharing in ALLOCATED and any(
        node.site.readings.whole_days(zone).last <= period.last for node in staying
    )


def _with_roster_as_begun(run: Run) -> Run:
    """A leave that its ledgers began without comes as a certificate, as it would in a real community."""
    members, revocations = dict(run.charter.roster), []
    for path in sorted(run.folder.glob(f"nodes/*/{LEDGER_FILE}"))[:1]:
        with suppress(LedgerError), LedgerReader(path) as ledger:
            for old in read_opening(ledger).charter.members:
                leaves = members[old.name].leaves if old.name in members else None
                if leaves and leaves < (old.leaves or date.max):
                    members[old.name] = msgspec.structs.replace(members[old.name], leaves=old.leaves)
                    revocations.append(Revocation(old.name, leaves, run.charter.day(LAST_DATE).end))
    charter = msgspec.structs.replace(run.charter, members=tuple(members.values()))
    return replace(run, charter=charter, certificates=tuple(map(_unsigned, revocations)))


def _unsigned(claim: Claim) -> Certificate:
    return Certificate(msgspec.msgpack.encode(claim), b"")


def _claim(folder: Path, manifest: _Manifest) -> None:
    if exists(folder / RUN_FILE):
        check_unused(folder, "Name a new folder, or add --resume to go on with that run.")
    check_unused(folder)
    make_folder(folder)
    # Of two runs that find the folder empty, only one can make this file.
    write_atomically(folder / RUN_FILE, msgspec.json.format(msgspec.json.encode(manifest)) + b"\n", new=True)


def _make_private(folder: Path) -> None:
    """The folder that the user works in, or one that all share as they do /tmp, is not the run's alone."""
    is_shared = False
    with suppress(OSError):
        is_shared = bool(folder.stat().st_mode & stat.S_ISVTX) or folder.samefile(".")
    for path in [folder / "nodes", folder / RUN_FILE] if is_shared else [folder.resolve()]:
        make_private(path)


def _manifest_at(path: Path) -> _Manifest:
    try:
        return msgspec.json.decode(read_bytes(path), type=_Manifest)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is damaged ({error}). Begin a new run.") from None


def _earlier(folder: Path, asked: _Manifest) -> _Manifest:
    path = folder / RUN_FILE
    if not exists(path):
        raise InputError(f"{folder}: holds no run to resume. Leave out --resume to begin one.")
    earlier = _manifest_at(path)
    for name in ("format", "community", "start", "days", "seed", "signed", "faults"):
        if getattr(earlier, name) != getattr(asked, name):
            raise InputError(
                f"{path}: that run has {name} = {getattr(earlier, name)}, not {getattr(asked, name)}. "
                "Resume it with the command that began it."
            )
    return earlier
