"""A community's settings in memory, where any of them can be changed. The files' own readers check them."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from wattmesh_deploy.community.amendments import as_worded, differences
from wattmesh_node.settings.community import (
    COMMUNITY_FILE,
    MAX_MEMBERS,
    MEMBER_TERMS,
    SETTINGS_FORMAT,
    SHARED_SETTINGS,
    CommunitySettings,
    name_fault,
    read_charter,
    read_shared,
    with_terms,
)
from wattmesh_node.settings.keys import Keys
from wattmesh_node.settings.node import (
    METER_FILE,
    OWN_SETTINGS,
    Meters,
    NodeSettings,
    flags_needed,
    load_nodes,
    meter_reader,
    read_node,
    read_own,
    read_readings,
)
from wattmesh_node.settings.section import Ready, Section, TextFrom, nearest
from wattmesh_orchestrator.accounts.readings import NoLoad, Readings
from wattmesh_protocol.charter import OWNERS_CHANGE, Amendment, Charter, Member
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.markets import BUYER_MARKETS
from wattmesh_protocol.owners import owners_fault
from wattmesh_protocol.sharing import keys_fault, sharing_fault

_UNUSED_IN_RUNS = (
    *("id", "replay", "live", "keys", "members"),
    *("name", "listen", "address", "metrics", "page", "mqtt"),
)
_SHARED = [key for key in SHARED_SETTINGS if key not in _UNUSED_IN_RUNS]
_OWN = [key for key in (*OWN_SETTINGS, *MEMBER_TERMS) if key not in _UNUSED_IN_RUNS]
_OPTIONAL_TABLES = ("battery", "household", "weather", "seller", "buyer")


@dataclass(frozen=True, slots=True)
class Street:
    """No change touches a file, or the street that it was made from.

    A value is one that TOML could hold, a float, a path, a function, or something `Ready`.
    """

    charter: Charter
    shared: Section
    own: Mapping[str, Section] = field(default_factory=dict)
    by_name: Mapping[str, NodeSettings] = field(default_factory=dict)
    _meters: dict[tuple[str, int], Meters] = field(default_factory=dict)

    @classmethod
    def new(cls, settings: Mapping[str, object]) -> "Street":
        """With no members yet. It needs `timezone` and `slot_minutes`."""
        usual = {"format": SETTINGS_FORMAT, "id": "in memory"}
        shared = Section(Path(COMMUNITY_FILE), "", usual, ("format", *SHARED_SETTINGS))
        with _named(shared):
            shared = shared.changed(as_written(settings, Path.cwd()))
            return cls(msgspec.structs.replace(read_charter(shared, ()), signed=False), shared)

    @classmethod
    def of(cls, community: CommunitySettings) -> "Street":
        charter = msgspec.structs.replace(community.charter_for_runs(), signed=False)
        street = cls(charter, read_shared(community.folder))
        nodes = {node.name: node for node in load_nodes(community, street._meter_reader())}
        own = {name: read_own(community.node_folder(name)) for name in nodes}
        return replace(street, own=own, by_name=nodes)

    @property
    def nodes(self) -> list[NodeSettings]:
        return [self.by_name[name] for name in self.charter.names]

    def changed(self, settings: Mapping[str, object], member: str | None = None) -> "Street":
        """Keys are dotted, and None takes a setting out. Files' names start from the working folder.

        A shared setting then holds on all days, whatever was amended. An own one is for `member`, or for the
        member whose name it begins with, or else for all whom it concerns. A battery of 0 kWh is none.
        """
        shared, own = dict[str, object](), dict[str, dict[str, object]]()
        for key, value in as_written(settings, Path.cwd()).items():
            names, rest = ([self.named(member)], key) if member is not None else self._whose(key)
            if not names:
                shared[key] = value
            for name in names:
                own.setdefault(name, {})[_checked(rest, _OWN)] = value
        street = self._with_shared(shared) if shared else self
        for name, changes in own.items():
            street = street._with_own(name, changes)
        return street

    def extended(self, member: str, tables: Mapping[str, object]) -> "Street":
        """Tables join those that the member has, and lists grow."""
        held, added = self.own[self.named(member)].values, as_written(tables, Path.cwd())
        return self._with_own(member, {key: _joined(held.get(key), added[key]) for key in added})

    def with_member(self, name: str, readings: Readings, settings: Mapping[str, object]) -> "Street":
        """`settings` are its own, with at least its tariff."""
        if fault := "Each member needs a name of its own." if name in self.own else name_fault(name):
            raise InputError(f"Cannot add {name!r}. {fault}")
        if len(self.own) >= MAX_MEMBERS:
            raise InputError(f"Cannot add {name!r}. A community has at most {MAX_MEMBERS:,} members.")
        keys = Keys.generate()
        member = Member(name, keys.signing_key, keys.link_key, bool(readings.generation_wh.any()))
        members = tuple(sorted((*self.charter.members, member), key=lambda one: one.name))
        blank = Section(Path(name), "", {"meter": {"file": Ready(readings)}}, OWN_SETTINGS)
        street = replace(
            self,
            charter=msgspec.structs.replace(self.charter, members=members),
            own={**self.own, name: blank},
        )
        # The auction's usual terms follow the number of members.
        return street._with_shared({})._with_own(name, as_written(settings, Path.cwd()), keys)

    def written(self, member: str) -> dict[str, Any]:
        """Its own settings, in a form that another member can take."""
        top = self.own[member]
        return as_written(_joined({"meter": {"file": METER_FILE}}, dict(top.values)), top.path.parent)

    def readings_of(self, tables: Mapping[str, object]) -> Readings:
        """What a member with these [meter] and [weather] tables would have."""
        top = Section(Path(), "", dict(tables), OWN_SETTINGS)
        with _named(top):
            return read_readings(top, self._meter_reader(), self.charter)

    def named(self, name: str) -> str:
        if name not in self.own:
            raise InputError(f'There is no member "{name}". {nearest(str(name), self.own)}')
        return name

    def check(self) -> None:
        """What only a whole community can get wrong."""
        for era in self.charter.eras:
            if fault := sharing_fault(era):
                raise InputError(f'sharing is "{era.sharing}". {fault}')
            if fault := owners_fault(era):
                raise InputError(fault)
            if BUYER_MARKETS.intersection(era.markets) and not any(one.buyer for one in era.members):
                raise InputError(
                    "Associations and cooperatives need a buyer. Use `wattmesh init`, and then load."
                )
        if not self.charter.amendments and (fault := keys_fault(self.charter)):
            raise InputError(f'sharing is "{self.charter.sharing}". {fault}')

    def _whose(self, key: str) -> tuple[list[str], str]:
        """The members that a key is for, and the key without a name. A shared one is for none."""
        for name in sorted(self.own, key=len, reverse=True):
            if key.startswith(f"{name}.") and _table_of(rest := key[len(name) + 1 :]) in _OWN:
                return [name], rest
        table, _, rest = key.partition(".")
        if table in self.own and table not in (*_SHARED, *_OWN):
            if rest:
                _checked(rest, _OWN)
            raise InputError(f"{key} is a member. Add its setting, as in {key}.battery.capacity_kwh.")
        if _table_of(_checked(key, [*_SHARED, *_OWN, *self.own])) in _SHARED:
            return [], key
        names = [one.name for one in self.charter.members if one.buyer == (table == "buyer")]
        homes = [name for name in names if not isinstance(self.by_name[name].site.readings, NoLoad)]
        if table in _OPTIONAL_TABLES:
            depths = {name: _depth(self.own[name].values, key) for name in names}
            names = [name for name in names if depths[name] == max(1, *depths.values())] or [
                name for name in homes if table != "battery" or self.charter.roster[name].producer
            ]
        if table == OWNERS_CHANGE:
            names = [name for name in names if name in self.charter.plants or name not in homes]
        if not (names := homes if table == "meter" else names):
            raise InputError(f"{key} concerns no member. Name one, as in NAME.{key}.")
        return names, key

    def _with_shared(self, settings: Mapping[str, object]) -> "Street":
        members, wording, amendments = self.charter.members, list[str](), []
        with _named(self.shared):
            shared = self.shared.changed(settings)
            founded = last = read_charter(shared, members)
            for amendment in self.charter.amendments:
                if amendment.wording:
                    kept = [line for line in amendment.wording if not _is_within(line, settings)]
                    amended = as_worded(shared, wording := wording + kept).changed(settings)
                    changes = dict(differences(last, last := read_charter(amended, members)))
                    amendment = _reworded(amendment, changes, kept)
                amendments.append(amendment)
        charter = msgspec.structs.replace(founded, signed=False, amendments=tuple(amendments))
        street = replace(self, charter=charter, shared=shared)
        if _read_by_members(charter) != _read_by_members(self.charter):
            for name in self.by_name:
                street = street._with_own(name, {})
        return street

    def _with_own(self, name: str, settings: Mapping[str, object], keys: Keys | None = None) -> "Street":
        old = self.by_name.get(name)
        terms = {key: value for key, value in settings.items() if _table_of(key) in MEMBER_TERMS}
        with _named(self.own[name], name):
            top = self.own[name].changed({key: v for key, v in settings.items() if key not in terms})
            if top.given("battery.capacity_kwh") == 0:
                top = top.changed({"battery": None})
            entry = Section(top.path, "", {}, MEMBER_TERMS).changed(terms)
            charter = _with_flags(
                self.charter, with_terms(self.charter.roster[name], entry, self.own), top, self.own[name]
            )
            if OWNERS_CHANGE in entry:
                kept = (held for held in charter.amendments if not _gives_owners(held, name))
                charter = msgspec.structs.replace(charter, amendments=tuple(kept))
            latest = charter.eras[-1]
            node = read_node(
                top, keys or self.by_name[name].keys, latest.roster[name], latest, self._meter_reader()
            )
        if old:
            node = replace(node, site=replace(node.site, corrections=old.site.corrections))
        return replace(
            self, charter=charter, own={**self.own, name: top}, by_name={**self.by_name, name: node}
        )

    def _meter_reader(self) -> Meters:
        """All streets that stem from one read each file once."""
        slots = self.charter.timezone, self.charter.slot_minutes
        return self._meters.setdefault(slots, meter_reader(self.charter))


def _with_flags(charter: Charter, member: Member, top: Section, before: Section) -> Charter:
    """The roster follows the tables that a member has gained or lost."""
    needed, had = _flags_of(top), _flags_of(before)
    flags = {flag: flag in needed for flag in needed ^ had if flag in needed or flag != "producer"}
    members = (
        msgspec.structs.replace(member, **flags) if one.name == member.name else one
        for one in charter.members
    )
    amendments = (
        msgspec.structs.replace(held, flags=tuple(pair for pair in held.flags if pair[0] not in flags))
        if held.member == member.name
        else held
        for held in charter.amendments
    )
    return msgspec.structs.replace(charter, members=tuple(members), amendments=tuple(amendments))


def _flags_of(top: Section) -> set[str]:
    meter = top.given("meter.file")
    generates = top.given("household.pv") or (isinstance(meter, Ready) and meter.value.generation_wh.any())
    return {*flags_needed(top).values(), *["producer"] * bool(generates)}


def _gives_owners(amendment: Amendment, plant: str) -> bool:
    return amendment.member == plant and OWNERS_CHANGE in msgspec.msgpack.decode(amendment.changes)


def _reworded(amendment: Amendment, changes: Mapping[str, object], wording: list[str]) -> Amendment:
    return msgspec.structs.replace(amendment, changes=msgspec.msgpack.encode(changes), wording=tuple(wording))


def _read_by_members(charter: Charter) -> tuple[object, ...]:
    last = charter.eras[-1]
    return last.timezone, last.slot_minutes, last.currency, last.association.regions, last.cooperative.kinds


def _is_within(line: str, keys: Collection[str]) -> bool:
    return any(line.startswith((f"{key} = ", f"{key}.")) for key in keys)


def _table_of(key: str) -> str:
    return key.partition(".")[0]


def _checked(key: str, known: Collection[str]) -> str:
    if (table := _table_of(key)) in _UNUSED_IN_RUNS:
        raise InputError(f"{key} has no part in a simulated run, so it cannot be changed for one.")
    if table not in known and table in _SHARED:
        raise InputError(f"{key} is shared by all members, so it takes no member's name.")
    if table not in known:
        raise InputError(f"{key} is not a setting. {nearest(table, known)}")
    return key


def _depth(held: object, key: str) -> int:
    """How many of the tables on a key's way are there."""
    table, _, rest = key.partition(".")
    if isinstance(held, list):
        return max((_depth(entry, key) for entry in held), default=0)
    if isinstance(held, Mapping) and rest and (inner := held.get(table.partition("[")[0])) is not None:
        return 1 + _depth(inner, rest)
    return 0


def _joined(held: object, added: object) -> Any:
    if isinstance(held, dict) and isinstance(added, dict):
        return held | {key: _joined(held.get(key), value) for key, value in added.items()}
    return held + added if isinstance(held, list) and isinstance(added, list) else added


def as_written(settings: Mapping[str, object], folder: Path) -> dict[str, Any]:
    """As the TOML reader would have given them."""

    def convert(value: object) -> object:
        match value:
            case np.generic() | np.ndarray():
                return convert(value.tolist())
            case float():
                return Decimal(repr(value))
            case TextFrom():
                return value
            case str() | PathLike():
                text = TextFrom(value)
                text.folder = folder
                return text
            case Mapping():
                return {str(key): convert(inner) for key, inner in value.items()}
            case list() | tuple():
                return list(map(convert, value))
        return Ready(value) if callable(value) else value

    return {str(key): convert(value) for key, value in settings.items()}


@contextmanager
def _named(section: Section, member: str = "") -> Iterator[None]:
    """The mistake is in no file, though the readers would blame one."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith(prefix := f"{section.path}: "):
            raise
        raise InputError(f"{member}: " * bool(member) + str(error).removeprefix(prefix)) from None
