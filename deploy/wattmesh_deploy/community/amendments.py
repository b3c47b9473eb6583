"""Turns `--set` into an amendment, which is checked as community.toml itself would be."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import cast, get_args

import msgspec

from wattmesh_deploy.community.fixed_keys import in_units, read_keys
from wattmesh_deploy.community.founder import check_member, earliest_change
from wattmesh_node.settings.community import (
    COMMUNITY_FILE,
    CommunitySettings,
    period_of,
    read_charter,
    read_shared,
)
from wattmesh_node.settings.migration import RETIRED
from wattmesh_node.settings.owners import read_owners
from wattmesh_node.settings.section import Section, nearest, parse_toml
from wattmesh_protocol.charter import (
    FIXED_FIELDS,
    FIXED_KEYS_CHANGE,
    OWNERS_CHANGE,
    Amendment,
    Charter,
    Flag,
    NewFixedKeys,
    NewOwners,
)
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.markets import BUYER_MARKETS
from wattmesh_protocol.messages import MAX_CLAIM_BYTES
from wattmesh_protocol.owners import owners_fault
from wattmesh_protocol.sharing import FIXED_KEYS, keys_fault, sharing_fault

_FIXED = ("id", "format", "timezone", "slot_minutes", "keys", "members")
_LOCAL = ("replay", "live")
_LISTS = ("markets", "auction.horizons", "association.regions", "cooperative.kinds")
_Shares = tuple[tuple[str, int], ...]


def draft_with_keys(
    community: CommunitySettings, start: date, texts: Sequence[str], member: str | None, file: Path
) -> list[Amendment]:
    """The file's fixed keys take the place of all earlier ones."""
    charter, start = community.directory().charter, period_of(start, 1).first
    keys = in_units(read_keys(file, [one.name for one in charter.on(start).members if not one.buyer]))
    held = {one.name: one.fixed_key for one in charter.on(start).members if one.fixed_key}

    def changes(is_first: bool, part: _Shares) -> object:
        return {FIXED_KEYS_CHANGE: NewFixedKeys(is_first, dict(part))}

    drafts = [] if keys == held else _in_parts(charter, start, "", keys.items(), changes)
    drafts.append(draft(community, start, texts, member, drafts))
    if _with(charter, drafts).on(start).sharing != FIXED_KEYS:
        raise InputError(f"--keys needs the sharing {FIXED_KEYS}. Add --set sharing={FIXED_KEYS}.")
    return drafts


def sets_owners(texts: Sequence[str]) -> bool:
    return any(text.partition("=")[0].strip() == OWNERS_CHANGE for text in texts)


def draft_owners(
    community: CommunitySettings, start: date, texts: Sequence[str], plant: str | None
) -> list[Amendment]:
    """The new owners take the place of all earlier ones."""
    charter, start = community.directory().charter, period_of(start, 1).first
    if plant is None or len(texts) > 1:
        raise InputError("owners takes an amendment of its own. Pass --member PLANT, and no other --set.")
    check_member(plant, charter.roster)
    entry = Section(Path("--set"), "", parse_toml(" = ".join(_setting(texts[0])), "--set"), [OWNERS_CHANGE])
    if (owners := read_owners(entry, charter.roster)) == charter.on(start).roster[plant].owners:
        raise InputError(f"That changes nothing: it is already so on {start}.")

    def changes(is_first: bool, part: _Shares) -> object:
        return {OWNERS_CHANGE: NewOwners(is_first, part or owners)}

    drafts = _in_parts(charter, start, plant, () if isinstance(owners, str) else owners, changes)
    _check_eras(community, _with(charter, drafts), start)
    return drafts


def _in_parts(
    charter: Charter,
    start: date,
    member: str,
    shares: Iterable[tuple[str, int]],
    changes: Callable[[bool, _Shares], object],
) -> list[Amendment]:
    """A long list takes several amendments. The first replaces the old list, and the others add to it."""
    serial, parts = next_serial(charter), list[_Shares]([()])

    def amendment(number: int, part: _Shares) -> Amendment:
        encoded = msgspec.msgpack.encode(changes(not number, part))
        return Amendment(start, serial + number, encoded, member, (), ())

    for share in shares:
        if len(msgspec.msgpack.encode(amendment(len(parts), (*parts[-1], share)))) > MAX_CLAIM_BYTES:
            parts.append(())
        parts[-1] += (share,)
    return [amendment(number, part) for number, part in enumerate(parts)]


def next_serial(charter: Charter) -> int:
    return max((held.serial for held in charter.amendments), default=0) + 1


def draft(
    community: CommunitySettings,
    start: date,
    texts: Sequence[str],
    member: str | None,
    unsigned: Sequence[Amendment] = (),
) -> Amendment:
    charter, settings = _with(community.directory().charter, unsigned), dict(map(_setting, texts))
    if len(settings) < len(texts):
        raise InputError("--set names one setting twice. Give each once.")
    flags = _flags(charter, member, settings)
    start = period_of(start, 1).first
    wording = tuple(f"{key} = {text}" for key, text in settings.items() if key not in dict(flags))
    earlier = [line for held in charter.amendments if held.start <= start for line in held.wording]
    changes = dict(differences(charter.on(start), _read(community, [*earlier, *wording])))
    is_so = all(getattr(charter.on(start).roster[member or ""], f) == value for f, value in flags)
    if is_so and not (changes or unsigned):
        raise InputError(f"That changes nothing: it is already so on {start}.")
    if "currency" in changes and start.day != 1:
        raise InputError("A statement has one currency, so change it on the first of a month.")
    amendment = Amendment(
        start, next_serial(charter), msgspec.msgpack.encode(changes), member or "", flags, wording
    )
    if len(msgspec.msgpack.encode(amendment)) > MAX_CLAIM_BYTES:
        raise InputError("That is too much for one amendment. Make several, with the same --start.")
    amended = _with(charter, [amendment])
    _read(community, [line for held in amended.amendments for line in held.wording])
    _check_eras(community, amended, start)
    return amendment


def _with(charter: Charter, amendments: Sequence[Amendment]) -> Charter:
    return msgspec.structs.replace(charter, amendments=tuple(sorted((*charter.amendments, *amendments))))


def _setting(text: str) -> tuple[str, str]:
    """The value as TOML."""
    key, is_split, value = (part.strip() for part in text.partition("="))
    if not (is_split and key and value):
        raise InputError(f'--set is "{text[:80]}". Write KEY=VALUE, such as network_fee=0.03.')
    if key in ("keys", "fixed_key", "fixed_keys") and not value.startswith("{"):
        raise InputError(f"{key} cannot be amended so. Pass --set sharing=fixed-keys --keys FILE.")
    if (table := key.partition(".")[0]) in _FIXED:
        raise InputError(
            f"{table} cannot be amended. For members, see --member, `invite`, `revoke` and `rekey`."
        )
    if key in RETIRED:
        raise InputError(f"{key} is no longer a setting. {RETIRED[key]}")
    if table in _LOCAL or key == "address":
        raise InputError(f"{key} needs no amendment. Edit it in {COMMUNITY_FILE}.")
    return key, toml_text(key, value)


def toml_text(key: str, value: str) -> str:
    """The shell takes quotes away, so words and lists of words may come bare."""
    is_list = key in _LISTS or (key.endswith(OWNERS_CHANGE) and value[0] != "{" and value.strip('"') != "all")
    if _is_toml(value) and not (is_list and value[0] != "["):
        return value
    words = [msgspec.json.encode(word.strip(" '\"")).decode() for word in value.strip("[]").split(",")]
    return f"[{', '.join(words)}]" if is_list else msgspec.json.encode(value).decode()


def _is_toml(value: str) -> bool:
    try:
        return len(parse_toml(f"value = {value}", "--set")) == 1
    except InputError:
        return False


def _flags(charter: Charter, member: str | None, settings: dict[str, str]) -> tuple[tuple[Flag, bool], ...]:
    flags = {key: text for key, text in settings.items() if key in get_args(Flag)}
    if member is None:
        if flags:
            raise InputError(f"{next(iter(flags))} is a member's flag. Say whose, with --member NAME.")
        return ()
    check_member(member, charter.roster)
    if not flags:
        raise InputError(f"--member needs a flag to set. {nearest(next(iter(settings)), get_args(Flag))}")
    if wrong := [key for key, text in flags.items() if text not in ("true", "false")]:
        raise InputError(f"{wrong[0]} is {flags[wrong[0]]}. It must be true or false.")
    return tuple((cast(Flag, key), text == "true") for key, text in flags.items())


def as_worded(shared: Section, wording: Sequence[str]) -> Section:
    """community.toml, with these lines of amendments."""
    for key, _, value in (line.partition(" = ") for line in wording):
        shared = shared.changed({key: parse_toml(f"value = {value}", "--set")["value"]})
    return shared


def _read(community: CommunitySettings, wording: Sequence[str]) -> Charter:
    try:
        return read_charter(as_worded(read_shared(community.folder), wording), community.charter.members)
    except InputError as error:
        raise InputError(
            f"--set {str(error).removeprefix(f'{community.folder / COMMUNITY_FILE}: ')}"
        ) from None


def differences(
    before: msgspec.Struct, after: msgspec.Struct, table: str = ""
) -> Iterator[tuple[str, object]]:
    for name in before.__struct_fields__:
        old, new = getattr(before, name), getattr(after, name)
        if name == "limits":
            continue
        if isinstance(new, msgspec.Struct) and not table:
            yield from differences(old, new, f"{name}.")
        elif old != new and table + name not in FIXED_FIELDS:
            yield table + name, new


def _check_eras(community: CommunitySettings, amended: Charter, start: date) -> None:
    if community.live:
        earliest_change(community, amended, start)
    days = sorted({held.start for held in amended.amendments if held.start >= start})
    for day, following in zip(days, [*days[1:], date.max], strict=True):
        era, before = amended.on(day), amended.on(day - timedelta(1))
        if fault := sharing_fault(era):
            raise InputError(f'From {day}, sharing would be "{era.sharing}". {fault}')
        if fault := keys_fault(era, day, following):
            raise InputError(f'From {day}, sharing would be "{era.sharing}". {fault} Pass --keys FILE.')
        if fault := owners_fault(era):
            raise InputError(f"From {day}: {fault}")
        buyers = sum(member.buyer for member in era.members)
        if buyers > 1 or (not buyers and BUYER_MARKETS.intersection(era.markets)):
            raise InputError(
                f"From {day}, {buyers} members would be the buyer. Associations and cooperatives need one."
            )
        for key, old, new in (
            ("association.regions", before.association.regions, era.association.regions),
            ("cooperative.kinds", before.cooperative.kinds, era.cooperative.kinds),
        ):
            if new[: len(old)] != old:
                raise InputError(f"{key} can only gain names at its end, as orders name them by their place.")
        if (
            not era.relay
            and before.relay
            and not all((community.addresses | community.directory().addresses).values())
        ):
            raise InputError("relay cannot be switched off while a member has no address.")
