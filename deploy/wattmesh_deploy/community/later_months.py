"""For a community with no daemons: a later file adds days to its readings, and members to its roster."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_deploy.community.meters import Stay
from wattmesh_deploy.community.templates import NewMember, Terms, member_text, newcomer_text
from wattmesh_formats.meters.meter_file import meter_text
from wattmesh_formats.tables.sheet import quoted
from wattmesh_formats.tables.spelling import folded
from wattmesh_formats.tables.text import read_text
from wattmesh_node.ledger.store import LEDGER_FILE
from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.runtime.private_files import make_folder
from wattmesh_node.settings.community import (
    COMMUNITY_FILE,
    DEFAULT_PORT,
    MAX_MEMBERS,
    NODE_FILE,
    CommunitySettings,
    name_fault,
    period_of,
)
from wattmesh_node.settings.keys import KEY_FILE, Keys, key_file_content
from wattmesh_node.settings.node import METER_FILE, OwnMeter
from wattmesh_node.settings.section import parse_toml
from wattmesh_orchestrator.accounts.readings import BOTH_REGISTERS, NoLoad, Readings
from wattmesh_protocol.charter import Charter, Member
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.sharing import FIXED_KEYS

_LONGEST_GAP_DAYS = 62
_DAYS = re.compile(r"(?m)(^[ \t]*\[replay\].*\n(?:(?![ \t]*\[).*\n)*?[ \t]*days[ \t]*=[ \t]*)[0-9_]+")


@dataclass(slots=True)
class LaterMonths:
    """Gathers what changes for a file that runs from `start` to `end`. Only `write` changes anything."""

    community: CommunitySettings
    charter: Charter
    source: Path
    start: int
    end: int
    _files: dict[Path, bytes] = field(default_factory=dict)
    _newcomers: list[NewMember] = field(default_factory=list)
    _settings: str = ""
    _tariff: str = ""

    def __post_init__(self) -> None:
        replay, path = self.community.replay, self.community.folder / COMMUNITY_FILE
        if self._gap_days > _LONGEST_GAP_DAYS:
            raise InputError(
                f"{self.source}: begins on {self.charter.date_at(self.start)}, but the community's days "
                f"end on {replay.last}. Hand in the months between them first."
            )
        days = period_of(replay.first, (self._last - replay.first).days + 1).days
        self._settings, count = _DAYS.subn(rf"\g<1>{days}", read_text(path), count=1)
        if not count and days != replay.days:
            raise InputError(f"{path}: needs days = {replay.days} on a line of its own, under [replay].")

    @property
    def _last(self) -> date:
        """The last whole day."""
        return max(self.community.replay.last, self.charter.date_at(self.end) - timedelta(1))

    @property
    def _gap_days(self) -> int:
        return (self.charter.date_at(self.start) - self.community.replay.last).days - 1

    def goes_on(self, name: str, last: date) -> bool:
        return self._last > last and self.charter.roster[name].trades_on(last + timedelta(1))

    def extend(self, name: str, own: OwnMeter, better: Readings | None) -> bool:
        """Tells whether the file adds readings. Days that it has none for are unknown."""
        recorded, member = own.recorded, self.charter.roster[name]
        end = max(self.charter.day(self._last).end, better.end if better else 0)
        end = min(end, self.charter.day(member.leaves).start) if member.leaves else end
        is_due = better is not None or self._last > self.community.replay.last
        if isinstance(recorded, NoLoad) or end <= recorded.end or not is_due:
            return False
        home = self.community.node_folder(name)
        if parse_toml(read_text(home / NODE_FILE), home / NODE_FILE).get("meter", {}) not in (
            {},
            {"file": METER_FILE},
        ):
            raise InputError(
                f"{home / NODE_FILE}: does not take its readings from its own {METER_FILE} as they are, so "
                "no days can be added to them. Change its [meter], or add the days to that file yourself."
            )
        added = (better or recorded).padded(recorded.end, end)
        registers = recorded.registers if added.registers == recorded.registers else BOTH_REGISTERS
        whole = replace(
            recorded.with_columns(recorded.start, np.hstack([recorded.columns, added.columns])),
            registers=registers,
        )
        self._files[home / METER_FILE] = meter_text(whole, ZoneInfo(self.charter.timezone)).encode()
        return bool(added.is_known.any())

    def admit(self, name: str, readings: Readings, earlier_owners: Sequence[Member]) -> None:
        """It joins with its readings, or as its meters' earlier owners leave. It gets the usual tariff."""
        charter, home = self.charter, self.community.node_folder(name)
        taken = folded(name) in (folded(other.name) for other in self._newcomers)
        if fault := name_fault(name) or (taken and "Another new member's is too much like it."):
            raise InputError(f"{quoted(name)} cannot name a member. {fault} Give it another with --members.")
        if len(charter.members) + len(self._newcomers) >= MAX_MEMBERS:
            raise InputError(f"{self.source}: would make over {MAX_MEMBERS} members.")
        if not self._tariff:
            self._tariff = self._usual_tariff()
        if staying := [owner.name for owner in earlier_owners if not owner.leaves]:
            raise InputError(
                f"{quoted(name)} would get a meter of {quoted(staying[0])}, who is still a member. Say when "
                "that one leaves, with `wattmesh revoke DIR NAME --start DATE`."
            )
        left = (owner.leaves for owner in earlier_owners if owner.leaves)
        joins = max(charter.date_at(readings.start), self.community.replay.first, *left)
        member = NewMember(name, Keys.generate(), bool(readings.generation_wh.any()), stay=Stay(joins))
        readings = readings.padded(
            charter.day(joins).start, max(readings.end, charter.day(max(joins, self._last)).end)
        )
        self._newcomers.append(member)
        self._files[home / KEY_FILE] = key_file_content(member.keys)
        self._files[home / METER_FILE] = meter_text(readings, ZoneInfo(charter.timezone)).encode()
        self._files[home / NODE_FILE] = newcomer_text(name, self._tariff).encode()

    def write(self) -> list[str]:
        """Returns what the treasurer should know. community.toml comes last, so a second try completes it."""
        for path, content in self._files.items():
            make_folder(path.parent)
            write_atomically(path, content)
        community, sharing, notes = self.community, self.charter.on(self._last).sharing, []
        ports = (int(address.rpartition(":")[2]) for address in community.addresses.values() if address)
        port, terms = max(ports, default=DEFAULT_PORT), Terms(self.charter.timezone, 0, 0)
        for number, member in enumerate(self._newcomers, 1):
            self._settings += member_text(member, min(port + number, 65535), terms)
            keyless = " It has no key until you give new ones with `amend --keys`." * (sharing == FIXED_KEYS)
            notes.append(
                f"{quoted(member.name)} joins on {member.stay.joins}, with the tariff that most members "
                f"have. Look over {community.node_folder(member.name) / NODE_FILE}.{keyless}"
            )
        if self._newcomers or self._last > community.replay.last:
            write_atomically(community.folder / COMMUNITY_FILE, self._settings.encode(), public=True)
        if self._last > community.replay.last:
            if self._gap_days > 0:
                notes.append(f"No file has the {self._gap_days} days after {community.replay.last} yet.")
            notes.append(f"The community's days now run from {community.replay.first} to {self._last}.")
        return notes

    def _usual_tariff(self) -> str:
        tariffs = Counter[str]()
        for member in (member for member in self.charter.members if not member.buyer):
            home = self.community.node_folder(member.name)
            if exists(home / LEDGER_FILE):
                raise InputError(f"{home}: holds a ledger, so the roster is signed. Use `wattmesh invite`.")
            tables = re.split(r"(?m)^(?=[ \t]*\[)", read_text(home / NODE_FILE))
            tariffs["".join(table for table in tables if re.match(r"\s*\[+tariff\b", table)).strip()] += 1
        return tariffs.most_common(1)[0][0]
