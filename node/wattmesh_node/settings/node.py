"""node.toml: what is one member's own business."""

import shlex
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.meters.meter_file import in_slots, read_meter
from wattmesh_node.runtime.logs import LEVELS
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.settings.battery import is_planned, is_shared, read_battery
from wattmesh_node.settings.board import BOARD_KERNELS, BoardSettings, read_board
from wattmesh_node.settings.community import (
    COMMUNITY_FILE,
    DEFAULT_PORT,
    NODE_FILE,
    SETTINGS_FORMAT,
    CommunitySettings,
    read_address,
    read_own_address,
)
from wattmesh_node.settings.corrections import CORRECTIONS_FOLDER, Corrections
from wattmesh_node.settings.devices import BATTERY, Device, read_devices
from wattmesh_node.settings.functions import read_function
from wattmesh_node.settings.heat import read_heat_demand
from wattmesh_node.settings.household import heat_entries, read_household
from wattmesh_node.settings.keys import KEY_FILE, Keys, read_keys
from wattmesh_node.settings.live import Live
from wattmesh_node.settings.mqtt import BATTERY_FLOW, Broker, broker_section, channel_of, read_broker
from wattmesh_node.settings.page import PageSettings, read_page
from wattmesh_node.settings.price_sources import SourcedTariff, sourced_among
from wattmesh_node.settings.section import Section, nearest
from wattmesh_node.settings.selling import Buyer, Seller, read_buyer, read_seller
from wattmesh_node.settings.site import Site
from wattmesh_node.settings.tariff import read_charges, read_dated_tariff, read_nettings, tariff_section
from wattmesh_node.settings.weather import adds_generation, own_weather_file, with_added_generation
from wattmesh_node.settings.weather_source import SourcedForecaster, read_weather_forecaster
from wattmesh_orchestrator.accounts.forecasters import (
    FORECASTS,
    Forecaster,
    FromFile,
    FromFunction,
    named_forecaster,
)
from wattmesh_orchestrator.accounts.readings import NoLoad, Readings
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL, KERNELS
from wattmesh_orchestrator.auction.user_strategy import Strategy
from wattmesh_orchestrator.scheduling.household import Household
from wattmesh_protocol.charter import MAX_BIDDERS, Charter, Flag, Member
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.errors import InputError, users_input
from wattmesh_protocol.slots import DAY_S, Period
from wattmesh_protocol.units import AMOUNT_SCALE, MAX_WH, MILLI

METER_FILE = "meter.csv"
DEFAULT_DEADLINE_S = 10.0

OWN_SETTINGS = (
    *("name", "listen", "address", "metrics", "page", "backup", "deadline_s", "log_level"),
    *("forecast", "strategy", "kernel", "funds", "auctions_at_once"),
    *("meter", "weather", "mqtt", "board", "tariff", "battery", "household", "seller", "buyer"),
)
_ROSTER_FLAGS: dict[str, Flag] = {
    "battery": "battery",
    "household": "flexible",
    "buyer": "buyer",
    "weather": "producer",
}
ALL_KERNELS = (*KERNELS, *BOARD_KERNELS)

Meters: TypeAlias = Callable[[Path], Readings]


@dataclass(frozen=True, slots=True)
class NodeSettings:
    name: str
    keys: Keys
    site: Site
    listen: str = ""
    address: str | None = None
    """Where the others can find it, if that is no longer where the roster says."""
    metrics: str | None = None
    page: PageSettings | None = None
    broker: Broker | None = None
    kernel: str = DEFAULT_KERNEL
    board: BoardSettings | None = None
    funds: int | None = None
    auctions_at_once: int = MAX_BIDDERS
    deadline_s: float = DEFAULT_DEADLINE_S
    log_level: str = "info"
    strategy: Strategy | None = None
    seller: Seller = field(default_factory=Seller)
    buyer: Buyer = field(default_factory=Buyer)
    fingerprint: str = ""
    devices: dict[str, Device] = field(default_factory=dict)
    backup: Path | None = None
    """The folder for its daily backups."""

    def sourced_tariffs(self) -> list[SourcedTariff]:
        return sourced_among(
            [self.site.import_tariff, self.site.export_tariff, self.buyer.cooperative_tariff]
        )


@users_input()  # A running node takes up edits, and must outlast a bad one.
def load_node(folder: Path, community: CommunitySettings, *, live: bool = False) -> NodeSettings:
    horizon = _price_horizon(community.live or Live(), community.charter) if live else None
    return _load(
        folder, community, community.directory(), meter_reader(community.charter, live=live), horizon
    )


class OwnMeter(NamedTuple):
    recorded: Readings
    """The meter file."""
    added: Readings
    """The generation that [weather] adds to it in a replay."""
    channels: frozenset[str] | None
    """What a live node's sources measure. None in a replay."""


def load_own_meter(folder: Path, community: CommunitySettings) -> OwnMeter:
    top, live = read_own(folder), community.live is not None
    _, recorded = _recorded(top, meter_reader(community.charter, live=live), community.charter)
    nothing = recorded.with_columns(recorded.start, np.array(recorded.columns) * 0)
    if not live:
        return OwnMeter(recorded, with_added_generation(top, nothing), None)
    broker = read_broker(top, live=False)
    return OwnMeter(recorded, nothing, frozenset(map(channel_of, broker.feeds if broker else ())))


def _price_horizon(live: Live, charter: Charter) -> float:
    """A week from now, or the end of trading if that comes first."""
    horizon = max(live.opening, live.instant_at(time.time())) + 7 * DAY_S
    if live.start and live.days:
        return min(horizon, charter.day(Period(live.start, live.days).last).end)
    return horizon


def backup_in(folder: Path) -> Path | None:
    return _backup(read_own(folder))


def _backup(top: Section) -> Path | None:
    if "backup" not in top:
        return None
    section = top.section("backup", ("folder",))
    if section.text("folder").startswith("~"):
        raise section.error("folder", "begins with ~, which only a shell knows. Write the whole path.")
    if (folder := section.file("folder").absolute()).resolve().is_relative_to(top.path.parent.resolve()):
        raise section.error("folder", "lies within the folder that it is to save. Name one on another disk.")
    return folder


def name_in(folder: Path) -> str:
    return read_own(folder).text("name")


def read_own(folder: Path) -> Section:
    top = Section.read(folder / NODE_FILE, (*OWN_SETTINGS, "owners"), newest_format=SETTINGS_FORMAT)
    if "owners" in top:
        raise top.error("owners", f"concerns all members. Move it to this one's entry in {COMMUNITY_FILE}.")
    return top


def load_nodes(community: CommunitySettings, meters: Meters | None = None) -> list[NodeSettings]:
    meters, directory = meters or meter_reader(community.charter), community.directory()
    nodes = []
    for member in community.charter.members:
        folder = community.node_folder(member.name)
        nodes.append(_load(folder, community, directory, meters))
        if nodes[-1].name != member.name:
            raise InputError(f'{folder / NODE_FILE}: name is "{nodes[-1].name}". It must be "{member.name}".')
    return nodes


def meter_reader(charter: Charter, *, live: bool = False) -> Meters:
    """Reads each file once, however many resampled members share it."""
    zone, slot_s = ZoneInfo(charter.timezone), charter.slot_minutes * 60

    @cache
    def read(path: Path) -> Readings:
        try:
            return in_slots(read_meter(path, zone), slot_s, zone, path)
        except InputError:
            if not live:
                raise
        # A live node's file may be new, or damaged. Its forecast then starts from less.
        return Readings(0, slot_s, np.zeros(0, np.int64), np.zeros(0, np.int64))

    return lambda path: read(path.resolve())


def _load(
    folder: Path,
    community: CommunitySettings,
    directory: Directory,
    meters: Meters,
    horizon: float | None = None,
) -> NodeSettings:
    top = read_own(folder)
    name = top.text("name")
    if name not in directory.roster:
        raise top.error("name", f"is not in {COMMUNITY_FILE}. {nearest(name, directory.roster)}")
    member, latest = directory.roster[name], directory.charter.eras[-1]
    for table, flag in flags_needed(top).items():
        if not any(getattr(era.roster[name], flag) for era in directory.charter.eras):
            amend = shlex.join(["--member", name, "--set", f"{flag}=true"])
            raise top.error(
                table,
                f"is not in the roster. Add {flag} = true to {name} in {COMMUNITY_FILE}. "
                f"Once trading has begun, use `wattmesh amend DIR --start DATE {amend}` instead.",
            )
    address = read_own_address(top, relay=directory.has_relays) if "address" in top else None
    listed = address or directory.addresses.get(name) or community.addresses.get(name)
    # Without an address it listens only for `status`, where other members on this host do not.
    port = listed.rpartition(":")[2] if listed else DEFAULT_PORT + [*community.addresses, name].index(name)
    keys = read_keys(folder / KEY_FILE, member.link_key, name)
    if keys.signing_key != member.signing_key:
        raise InputError(f"{folder / KEY_FILE}: its signing key is not the roster's for {name}. Restore it.")
    metrics = top.section("metrics", ("host", "port"))
    broker = read_broker(top, live=horizon is not None)
    node = read_node(top, keys, latest.roster[name], latest, meters, horizon)
    return replace(
        node,
        site=replace(node.site, corrections=Corrections(folder / CORRECTIONS_FOLDER)),
        fingerprint=top.fingerprint(),
        address=address,
        metrics=f"{metrics.text('host', '127.0.0.1')}:{metrics.whole('port', 1, 65535)}"
        if "metrics" in top
        else None,
        page=read_page(top),
        backup=_backup(top),
        broker=broker,
        devices=_devices(broker_section(top), node.site),
        listen=read_address(top, "listen", f"127.0.0.1:{port}"),
    )


def flags_needed(top: Section) -> dict[str, Flag]:
    """For each of its tables that the others must know of, the flag in the roster."""
    return {
        table: flag
        for table, flag in _ROSTER_FLAGS.items()
        if (adds_generation(top) if table == "weather" else table in top)
    }


def read_node(
    top: Section, keys: Keys, member: Member, charter: Charter, meters: Meters, horizon: float | None = None
) -> NodeSettings:
    """What a member trades by. Its folder adds its corrections, its addresses and its devices."""
    return NodeSettings(
        name=member.name,
        keys=keys,
        site=_site(top, member, charter, meters, horizon),
        kernel=top.choice("kernel", ALL_KERNELS, DEFAULT_KERNEL),
        board=read_board(top),
        funds=top.units("funds", AMOUNT_SCALE, 0, 10**21) if "funds" in top else None,
        auctions_at_once=top.whole("auctions_at_once", 1, MAX_BIDDERS, MAX_BIDDERS),
        deadline_s=top.units("deadline_s", 1000, 100, 3_600_000, int(DEFAULT_DEADLINE_S * 1000)) / 1000,
        log_level=top.choice("log_level", LEVELS, "info"),
        strategy=_strategy(top, member.name) if "strategy" in top else None,
        seller=read_seller(top, charter),
        buyer=read_buyer(top, charter, horizon),
    )


def _strategy(top: Section, name: str) -> Strategy:
    source = f"{name}'s strategy" if top.ready("strategy") else f"{top.path}: strategy"
    return Strategy(source, read_function(top, "strategy"))


def _devices(broker: Section, site: Site) -> dict[str, Device]:
    home = site.household or Household()
    names = [task.name for task in home.tasks] + [car.name for car in home.vehicles]
    devices = read_devices(broker, [BATTERY] * bool(site.battery) + names, home.heaters)
    battery = devices.get(BATTERY)
    if battery and battery.control and not (battery.charge and BATTERY_FLOW in broker):
        needs = f"mqtt.{BATTERY_FLOW}, its flow, and its charge"
        raise broker.error("devices.battery.control", f"needs {needs}. Add both, or leave it out.")
    return devices


def _site(top: Section, member: Member, charter: Charter, meters: Meters, horizon: float | None) -> Site:
    zone = ZoneInfo(charter.timezone)
    tariffs = tariff_section(top)
    path, recorded = _recorded(top, meters, charter)
    readings = with_added_generation(top, recorded)
    import_tariff = read_dated_tariff(tariffs, "import", zone, charter.currency, horizon)
    export_tariff = read_dated_tariff(tariffs, "export", zone, charter.currency, horizon)
    forecaster: Forecaster
    if function := top.ready("forecast"):
        forecaster = FromFunction(f"{member.name}'s forecast", function)
    elif top.is_section("forecast"):
        forecaster = _own_forecaster(top, meters, readings, zone, member, live=horizon is not None)
    else:
        method = top.choice("forecast", FORECASTS, FORECASTS[0])
        forecaster = named_forecaster(method, str(path), readings, generates=member.producer)
    battery, level = read_battery(top, import_tariff, export_tariff)
    forecast_file = forecaster.source if isinstance(forecaster, SourcedForecaster) else None
    weather = own_weather_file(top) or (forecast_file if isinstance(forecast_file, Path) else None)
    charges = read_charges(tariffs, charter.slot_minutes * 60)
    if is_shared(top) and any(own.peak and not own.peak.least_w for own in charges.values()):
        raise tariffs.error(
            "peak.least_kw", "is 0, and a shared battery charges with no more power. Raise it."
        )
    return Site(
        str(path),
        readings,
        import_tariff,
        export_tariff,
        forecaster,
        battery,
        level,
        read_household(top),
        Corrections(),
        is_planned(top),
        charges,
        read_nettings(tariffs),
        is_shared(top),
        tuple(read_heat_demand(heat, zone, weather, live=horizon is not None) for heat in heat_entries(top)),
    )


def _own_forecaster(
    top: Section,
    meters: Meters,
    readings: Readings,
    zone: ZoneInfo,
    member: Member,
    *,
    live: bool,
) -> Forecaster:
    given = top.section("forecast", ("file", "function", "weather"))
    if "weather" in given:
        if "file" in given or "function" in given:
            raise given.error("weather", "is given beside a file or a function. Keep one of them.")
        return read_weather_forecaster(given, readings, zone, generates=member.producer, live=live)
    if "function" in given:
        section = top.section("forecast", ("function",))
        return FromFunction(f"{top.path}: {section.text('function')}", read_function(section, "function"))
    path = top.section("forecast", ("file",)).file("file")
    return FromFile(str(path), meters(path).to_learn_from())


def _recorded(top: Section, meters: Meters, charter: Charter) -> tuple[Path, Readings]:
    meter = top.section("meter", ("file", "shift_days", "scale"))
    if ready := meter.ready("file"):
        zone, slot_s = ZoneInfo(charter.timezone), charter.slot_minutes * 60
        if isinstance(ready, NoLoad):
            return top.path, NoLoad.of(zone, slot_s)
        return top.path, _resampled(in_slots(ready, slot_s, zone, top.path), meter)
    path = meter.file("file", METER_FILE)
    if is_shared(top) and "meter" not in top and not exists(path):
        return path, NoLoad.of(ZoneInfo(charter.timezone), charter.slot_minutes * 60)
    return path, _resampled(meters(path), meter)


def read_readings(top: Section, meters: Meters, charter: Charter) -> Readings:
    """Its meter file, with what [weather] adds."""
    return with_added_generation(top, _recorded(top, meters, charter)[1])


def _resampled(readings: Readings, meter: Section) -> Readings:
    shift = meter.whole("shift_days", -366, 366, 0) * DAY_S // readings.slot_s
    scale = meter.units("scale", MILLI, 0, 1000 * MILLI, MILLI)
    if (shift, scale) == (0, MILLI):
        return readings
    *energies_wh, quality = (np.roll(column, shift) for column in readings.columns)
    energies_wh = [energy_wh * scale // MILLI for energy_wh in energies_wh]
    if np.max(energies_wh, initial=0) > MAX_WH:
        raise meter.error("scale", f"puts over {MAX_WH // 1000} kWh in a slot. Lower it.")
    return readings.with_columns(readings.start, [*energies_wh, quality])
