"""Hands every member its own part of the network operator's file. Nothing is written until all is checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from zoneinfo import ZoneInfo

from wattmesh_deploy.community.founder import Founder
from wattmesh_deploy.community.later_months import LaterMonths
from wattmesh_deploy.community.member_parts import MOST_NAMED, MemberParts, Part
from wattmesh_deploy.community.meter_numbers import numbers_in, read_meter_numbers, remember_meter_numbers
from wattmesh_deploy.community.meters import OnNotes
from wattmesh_deploy.community.parcel_delivery import deliver
from wattmesh_formats.meters.members import Member, understand_members
from wattmesh_formats.meters.meter_file import in_slots
from wattmesh_formats.tables.hints import Hints
from wattmesh_formats.tables.sheet import first_few, quoted
from wattmesh_formats.tables.spelling import member_finder
from wattmesh_node.ledger.store import LEDGER_FILE
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.runtime.private_files import make_folder
from wattmesh_node.settings.community import NODE_FILE, CommunitySettings, load_community
from wattmesh_node.settings.corrections import Corrections
from wattmesh_node.settings.keys import FOUNDING_KEY_FILE
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.sharing import ALLOCATED


@dataclass(slots=True)
class Handed:
    is_live: bool
    parts: dict[str, Part] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unreached: list[str] = field(default_factory=list)
    """Members whose nodes run elsewhere, and for which no node has taken the part."""
    has_all_folders: bool = True
    """Whether their parts are at least in the folders from which their nodes start."""


def hand_out(
    folder: Path,
    files: Mapping[Path, Hints],
    table: Mapping[str, str],
    known: date | None,
    on_notes: OnNotes,
    *,
    admit: bool = False,
) -> Handed:
    community, source = load_community(folder), next(iter(files))
    if admit and community.live:
        raise InputError("--admit is for a community with no daemons. In a live one, use `wattmesh invite`.")
    zone, remembered = ZoneInfo(community.charter.timezone), read_meter_numbers(folder)
    found = understand_members(files, zone, table, on_notes, remembered=remembered)
    founder = _founder(community)
    community = founder.community if founder else community
    charter = community.directory().charter if community.live else community.charter_for_runs()
    members, strangers = _matched(found, charter, source)
    slot_s = charter.slot_minutes * 60
    readings = {name: in_slots(own.readings, slot_s, zone, source) for name, own in found.items()}
    if not any(len(own.load_wh) for own in readings.values()):
        raise InputError(f"{source}: covers no whole slot of {charter.slot_minutes} minutes. Export more.")
    span = min(own.start for own in readings.values()), max(own.end for own in readings.values())
    first, last = charter.date_at(span[0]), charter.date_at(span[1] - 1)

    handed = Handed(is_live=bool(community.live))
    later = None if community.live else LaterMonths(community, charter, source, *span)
    if later and admit:
        for name in strangers:
            owners = (charter.roster.get(remembered.get(meter, "")) for meter in found[name].meters)
            later.admit(name, readings[name], [owner for owner in owners if owner])
            handed.parts[name] = Part(readings[name], Corrections(), is_new=True, state="a new member")
    elif strangers:
        is_allocated = any(charter.on(day).sharing in ALLOCATED for day in (first, last))
        fault = _about_strangers(strangers, found, is_live=later is None)
        if is_allocated or not members:
            why = " The operator shares energy with each, so the books need them all." * bool(members)
            raise InputError(f"{source}: {fault}{why} Nothing was changed.")
        handed.notes.append(f"The file {fault}")
    drafter = MemberParts(community, charter, *span, known, later, remembered)
    for name, label in members.items():
        handed.parts[name] = drafter.part_for(name, found[label], readings[label])
    if not any(part.state for part in handed.parts.values()):
        raise InputError(
            f"{source}: has readings from {first} to {last}, but none of those days can be corrected. "
            "They must have been traded, and lie within the community's correction_days."
        )
    for name in sorted(charter.roster.keys() - members):
        drafter.leave_out(name)
    handed.notes += drafter.notes()

    for part in handed.parts.values():
        if part.correction and part.serial is None and part.corrections.folder:
            make_folder(part.corrections.folder.parent)
            part.serial = part.corrections.add(part.correction)
    if later:
        handed.notes += later.write()
    labels = members | {name: name for name in strangers if admit}
    taken = {name: found[label] for name, label in labels.items()}
    remember_meter_numbers(folder, numbers_in(taken, {m: name for m, name in table.items() if not name}))
    if founder:
        _send(founder, handed)
    return handed


def _founder(community: CommunitySettings) -> Founder | None:
    """A live street whose nodes all run in this folder can do without the founding key."""
    if not community.live or not community.client_keys:
        return None
    if exists(community.folder / FOUNDING_KEY_FILE):
        return Founder.of(community.folder)
    if all(_runs_here(community, name) for name in community.directory().roster):
        return None
    raise InputError(
        f"{community.folder / FOUNDING_KEY_FILE}: is missing. Members on their own hosts take readings only "
        "under the founding key, so put it back for this command."
    )


def _runs_here(community: CommunitySettings, name: str) -> bool:
    return exists(community.node_folder(name) / LEDGER_FILE)


def _matched(found: Mapping[str, Member], charter: Charter, source: Path) -> tuple[dict[str, str], list[str]]:
    """Each member's name in the file, and the names there that are no member's."""
    find, members, strangers = member_finder(charter.names), dict[str, str](), []
    for label in found:
        if (name := find(label)) is None:
            strangers.append(label)
        elif (other := members.setdefault(name, label)) != label:
            raise InputError(
                f'{source}: {quoted(other)} and {quoted(label)} would both be "{name}". Say whose each meter '
                "is, with --members TABLE."
            )
    return members, strangers


def _about_strangers(strangers: list[str], found: Mapping[str, Member], *, is_live: bool) -> str:
    meters = [
        quoted(meter) + f" ({quoted(name)})" * (meter != name)
        for name in strangers
        for meter in found[name].meters
    ]
    joining = "A new member must join first." if is_live else "For new members, pass --admit."
    return (
        f"has meters that match no member: {first_few(meters, MOST_NAMED)}. Say whose they are with "
        f"--members TABLE, a table of meter and member. An empty member leaves a meter out. {joining}"
    )


def _send(founder: Founder, handed: Handed) -> None:
    parts = {name: part for name, part in handed.parts.items() if part.correction}
    sent = {n: (p.serial, p.correction) for n, p in parts.items() if p.correction and p.serial is not None}
    delivered = deliver(founder, sent)
    for name, part in parts.items():
        if name in delivered.taken:
            part.state += "; its node has it"
        elif _runs_here(founder.community, name):
            part.state += "; in its folder"
        elif keepers := delivered.keepers.get(name):
            part.state += f"; kept by {', '.join(keepers)} until it is back"
        else:
            part.state += "; not delivered"
            handed.unreached.append(name)
            handed.has_all_folders &= exists(founder.community.node_folder(name) / NODE_FILE)
    handed.notes += [f"{name} refused its part: {reason!r}." for name, reason in delivered.refusals.items()]
