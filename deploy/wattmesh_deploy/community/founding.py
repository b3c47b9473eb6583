"""Makes a community's folder from meter files."""

import json
import random
import secrets
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import cycle
from pathlib import Path
from zoneinfo import ZoneInfo

from wattmesh_deploy.community.buyer import demand_for
from wattmesh_deploy.community.fixed_keys import in_units, read_keys
from wattmesh_deploy.community.folders import check_unused
from wattmesh_deploy.community.meters import Stay, common_days
from wattmesh_deploy.community.templates import PRICE_FILE, NewMember, Terms, community_text, node_text
from wattmesh_formats.meters.meter_file import meter_text
from wattmesh_formats.tables.text import read_text
from wattmesh_node.runtime.atomic_files import atomic_folder
from wattmesh_node.settings.community import COMMUNITY_FILE, MAX_MEMBERS, NODE_FILE, node_folder
from wattmesh_node.settings.heat import FILE_SETTINGS, read_heat_demand
from wattmesh_node.settings.household import heat_entries, read_household
from wattmesh_node.settings.keys import FOUNDING_KEY_FILE, KEY_FILE, OPERATOR_KEY_FILE, Keys, key_file_content
from wattmesh_node.settings.node import METER_FILE
from wattmesh_node.settings.section import Section
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.markets import BUYER_MARKETS
from wattmesh_protocol.messages import MAX_NAME_LENGTH
from wattmesh_protocol.slots import Period, midnight

STORE = "store"
_LAST_PORT = 65535


@dataclass(frozen=True, slots=True)
class Founded:
    members: list[NewMember]
    slot_minutes: int
    period: Period


def found(
    folder: Path,
    meters: dict[str, Readings],
    terms: Terms,
    nodes: int | None = None,
    households: Sequence[Path] = (),
    stays: Mapping[str, Stay] | None = None,
) -> Founded:
    """Writes the whole folder, or nothing."""
    check_unused(folder)
    count = len(meters) if nodes is None else nodes
    most = MAX_MEMBERS - bool(terms.shared_battery_wh)
    if not 1 <= count <= most:
        raise InputError(f"Cannot make {count} members. Choose 1 to {most}.")
    meters = dict(list(meters.items())[:count])
    slot_minutes = next(iter(meters.values())).slot_s // 60
    stays = {name: (stays or {}).get(name, Stay()) for name in meters}
    founded = Founded(
        _first_members(meters, stays, count), slot_minutes, common_days(meters, terms.timezone, stays)
    )
    files = _add_households(founded, households, ZoneInfo(terms.timezone))
    if terms.keys:
        _add_keys(founded, terms.keys)
    if terms.shared_battery_wh:
        name = unused_name(STORE, (member.name for member in founded.members))
        founded.members.append(NewMember(name, Keys.generate(), producer=False, is_store=True))
    if BUYER_MARKETS.intersection(terms.markets):
        _add_buyer(founded, meters, ZoneInfo(terms.timezone))
    if terms.port + len(founded.members) - 1 > _LAST_PORT:
        raise InputError(
            f"{len(founded.members)} ports from {terms.port} run past {_LAST_PORT}. Lower --port."
        )
    with atomic_folder(folder) as draft:
        _write(draft, founded, meters, terms)
        for path, name in files.items():
            (draft / name).parent.mkdir(exist_ok=True)
            shutil.copyfile(path, draft / name)
    return founded


def _first_members(meters: dict[str, Readings], stays: dict[str, Stay], count: int) -> list[NewMember]:
    founders = [
        NewMember(name, Keys.generate(), bool(r.generation_wh.any()), stay=stays[name])
        for name, r in meters.items()
    ]
    taken = {name.casefold() for name in meters}
    # Seeded, so that the same files always give the same community.
    draw = random.Random(0)
    for index in range(len(meters), count):
        original, copy = founders[index % len(meters)], index // len(meters)
        stem = original.name[: MAX_NAME_LENGTH - 8]
        while (name := f"{stem}-r{copy}").casefold() in taken:
            copy += 1
        taken.add(name.casefold())
        shift_days, scale = draw.choice([-1, 1]) * draw.randint(1, 14), draw.randint(70, 130) / 100
        resampled = NewMember(name, Keys.generate(), original.producer, original.name, shift_days, scale)
        founders.append(replace(resampled, stay=original.stay))
    return founders


def _add_households(founded: Founded, paths: Sequence[Path], zone: ZoneInfo) -> dict[Path, str]:
    """They are dealt out to the members in turn. Returns the files that they name, and where each goes."""
    described, files = [], dict[Path, str]()
    for path in paths:
        top, text = Section.read(path, ("household",), versioned=False), read_text(path)
        if (household := read_household(top)) is None:
            raise InputError(f"{path}: has no [household] table. See docs/households.md for its settings.")
        for heat in heat_entries(top):
            read_heat_demand(heat, zone, None, live=False)
            for key in filter(heat.__contains__, FILE_SETTINGS):
                file = heat.file(key).resolve()
                copy = json.dumps(
                    "../../" + files.setdefault(file, f"heat/{len(files) + 1}-{file.name}"),
                    ensure_ascii=False,
                )
                text = text.replace(f'"{heat.text(key)}"', copy).replace(f"'{heat.text(key)}'", copy)
        described.append((text, household.panels is not None))
    for index, (text, has_panels) in zip(range(len(founded.members)), cycle(described), strict=False):
        member = founded.members[index]
        founded.members[index] = replace(member, household=text, producer=member.producer or has_panels)
    return files


def _add_keys(founded: Founded, path: Path) -> None:
    if not (keys := in_units(read_keys(path, [member.name for member in founded.members]))):
        raise InputError(f"{path}: gives no member a key above zero, so nothing would be shared.")
    founded.members[:] = [replace(member, fixed_key=keys.get(member.name, 0)) for member in founded.members]


def unused_name(name: str, names: Iterable[str]) -> str:
    taken = {other.casefold() for other in names}
    while name in taken:
        name += "_"
    return name


def _add_buyer(founded: Founded, meters: dict[str, Readings], zone: ZoneInfo) -> None:
    name = unused_name("buyer", (member.name for member in founded.members))
    homes = sum(not member.is_store for member in founded.members)
    start, end = midnight(founded.period.first, zone), midnight(founded.period.last + timedelta(days=1), zone)
    demand = demand_for(meters.values(), homes / len(meters), start, end, zone)
    meters[name] = demand.readings
    founded.members.append(NewMember(name, Keys.generate(), producer=False, request_w=demand.request_w))


def _write(folder: Path, founded: Founded, meters: dict[str, Readings], terms: Terms) -> None:
    for founder in founded.members:
        home = node_folder(folder, founder.name)
        home.mkdir(parents=True)
        (home / KEY_FILE).write_bytes(key_file_content(founder.keys))
        meter = METER_FILE
        if founder.resampled_from:
            meter = f"../{node_folder(folder, founder.resampled_from).name}/{METER_FILE}"
        elif not founder.is_store:
            (home / meter).write_text(meter_text(meters[founder.name], ZoneInfo(terms.timezone)), "utf-8")
        (home / NODE_FILE).write_text(node_text(founder, meter, terms), "utf-8")
    if terms.prices:
        (folder / PRICE_FILE).write_text(terms.prices, "utf-8")
    keys = Keys.generate(), Keys.generate()
    (folder / FOUNDING_KEY_FILE).write_bytes(key_file_content(keys[0], "change the community"))
    (folder / OPERATOR_KEY_FILE).write_bytes(key_file_content(keys[1], "see all statuses and balances"))
    text = community_text(
        secrets.token_hex(16), terms, founded.slot_minutes, founded.period, founded.members, *keys
    )
    (folder / COMMUNITY_FILE).write_text(text, "utf-8")
