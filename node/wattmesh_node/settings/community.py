"""community.toml: the charter, each member's address, and the days that a daemon replays."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import cast
from unicodedata import normalize
from urllib.parse import quote
from zoneinfo import ZoneInfo

import msgspec

from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.settings.bands import read_banded_price
from wattmesh_node.settings.certificates import read_certificates
from wattmesh_node.settings.group_terms import read_association_terms, read_cooperative_terms
from wattmesh_node.settings.keys import ClientKeys
from wattmesh_node.settings.live import Live, read_gates, read_live
from wattmesh_node.settings.migration import as_signed, migrated
from wattmesh_node.settings.owners import read_owners
from wattmesh_node.settings.retail import read_retail_terms
from wattmesh_node.settings.section import Section
from wattmesh_orchestrator.accounts.books import SUMMED_ACCOUNTS
from wattmesh_protocol.charter import (
    MAX_BIDDERS,
    MAX_CO2_G_PER_KWH,
    MAX_ROUNDS,
    MAX_WAVES,
    SECTION_SIZE,
    WHOLE_KEY,
    AuctionTerms,
    Charter,
    Member,
    Sharing,
)
from wattmesh_protocol.defaults import DEFAULTS, default_auction
from wattmesh_protocol.directory import ADDRESS_PATTERN, Directory
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.markets import BUYER_MARKETS, HORIZONS, MARKETS
from wattmesh_protocol.messages import MAX_CORRECTION_DAYS, MAX_NAME_LENGTH, Certificate, digest
from wattmesh_protocol.owners import owners_fault
from wattmesh_protocol.sharing import SHARING, keys_fault, sharing_fault
from wattmesh_protocol.slots import FIRST_DATE, LAST_DATE, MAX_DAYS, SLOT_MINUTES, Period

COMMUNITY_FILE = "community.toml"
NODE_FILE = "node.toml"
SETTINGS_FORMAT = 2
DEFAULT_PORT = 7400
MAX_MEMBERS = 10_000
"""Trading would scale further, but every member holds the whole roster, and an audit opens every ledger."""
MAX_SEED = 2**63 - 1

SHARED_SETTINGS = (
    *("id", "timezone", "slot_minutes", "currency", "network_fee"),
    *("markets", "seed", "relay", "correction_days", "sharing", "co2_g_per_kwh"),
    *("auction", "storage", "retail", "association", "cooperative"),
    *("gates", "replay", "live", "keys", "members"),
)

_KEYS = ("founding", "operator", "guest")
MEMBER_TERMS = ("joins", "leaves", "fixed_key", "owners")
_MEMBER_SETTINGS = (
    *("name", "address", "signing_key", "link_key"),
    *("producer", "battery", "flexible", "buyer", *MEMBER_TERMS),
)


@dataclass(frozen=True, slots=True)
class CommunitySettings:
    folder: Path
    charter: Charter
    addresses: dict[str, str]
    replay: Period
    live: Live | None = None
    client_keys: ClientKeys | None = None
    certificates: tuple[Certificate, ...] = ()
    """Those that `join` and `revoke` have left in the folder."""

    def directory(self) -> Directory:
        return Directory(self.charter, self.certificates)

    def charter_for_runs(self) -> Charter:
        """The founders as they now stand, and the amendments. A run has no folder for those who joined."""
        now, founders = self.directory().charter, self.charter.roster
        members = tuple(msgspec.structs.replace(now.roster[name], former_keys=()) for name in founders)
        amendments = tuple(
            held if held.member in founders else msgspec.structs.replace(held, member="")
            for held in now.amendments
        )
        return msgspec.structs.replace(self.charter, members=members, amendments=amendments)

    def node_folder(self, name: str) -> Path:
        return node_folder(self.folder, name)


def node_folder(root: Path, name: str) -> Path:
    """Where a member's files lie. A name is text, so what would act in a path is escaped."""
    plain = re.sub(r'^\.|[/\\%:*?"<>|]', lambda match: f"%{ord(match[0]):02X}", name)
    if len(plain.encode()) > 200:
        plain = quote(name, safe="")[:100].replace(".", "_") + digest(name.encode()).hex()[:16]
    return root / "nodes" / plain


def name_fault(name: str, *, is_new: bool = True) -> str | None:
    if is_new and name in SUMMED_ACCOUNTS:
        return f'Flows and statements use "{name}" for a counterparty that is no member. Choose another name.'
    # Python holds a no-break space to be unprintable. NFKC makes a plain one of it.
    if not 1 <= len(name) <= MAX_NAME_LENGTH or not normalize("NFKC", name).isprintable():
        return f"A member's name has 1 to {MAX_NAME_LENGTH} printable characters."
    return None


def period_of(first: date, days: int) -> Period:
    if not FIRST_DATE <= first <= LAST_DATE or not 1 <= days <= MAX_DAYS:
        raise InputError(
            f"Cannot trade {days} days from {first}. "
            f"Choose 1 to {MAX_DAYS} days, from a year between {FIRST_DATE.year} and {LAST_DATE.year}."
        )
    return Period(first, days)


def load_community(folder: Path) -> CommunitySettings:
    if not exists(folder / COMMUNITY_FILE):
        raise InputError(f"{folder}: has no {COMMUNITY_FILE}. Name a folder that `wattmesh init` made.")
    top = read_shared(folder)
    members, addresses = _roster(top)
    charter = read_charter(top, members)
    buyers = sum(member.buyer for member in charter.members)
    if buyers > 1 or (not buyers and BUYER_MARKETS.intersection(charter.markets)):
        raise top.error("members", f"has {buyers} with buyer = true. Associations and cooperatives need one.")
    if fault := keys_fault(charter):
        raise top.error("sharing", f'is "{charter.sharing}". {fault} See fixed_key under each member.')
    if fault := owners_fault(charter):
        raise top.error("members", f"has owners that cannot be: {fault}")
    certificates = read_certificates(folder, charter)
    if not Directory(charter, certificates).has_relays:
        for entry in top.sections("members", _MEMBER_SETTINGS):
            read_own_address(entry, relay=False)
    replay, keys = top.section("replay", ("start", "days")), top.section("keys", _KEYS)
    return CommunitySettings(
        folder=folder,
        charter=charter,
        addresses=addresses,
        replay=period_of(replay.day("start"), replay.whole("days", 1, MAX_DAYS)),
        live=read_live(top, ZoneInfo(charter.timezone)),
        client_keys=ClientKeys(keys.key("operator"), keys.key("guest")) if "keys" in top else None,
        certificates=certificates,
    )


def read_shared(folder: Path) -> Section:
    return Section.read(folder / COMMUNITY_FILE, SHARED_SETTINGS, newest_format=SETTINGS_FORMAT)


def read_charter(written: Section, members: tuple[Member, ...]) -> Charter:
    top = migrated(written)
    timezone = top.zone("timezone").key
    slot_minutes = top.whole("slot_minutes", 1, 1440)
    if slot_minutes not in SLOT_MINUTES:
        raise top.error("slot_minutes", f"is {slot_minutes}. It must be 15, 30 or 60.")
    keys, storage = top.section("keys", _KEYS), top.section("storage", ("cluster_size",))
    markets = top.choices("markets", MARKETS, DEFAULTS.markets)
    fee, fee_bands = read_banded_price(top, "network_fee", DEFAULTS.fee)
    charter = Charter(
        community=top.text("id"),
        run="",
        signed=True,
        seed=top.whole("seed", 0, MAX_SEED, DEFAULTS.seed),
        timezone=timezone,
        slot_minutes=slot_minutes,
        currency=top.text("currency", DEFAULTS.currency),
        fee=fee,
        fee_bands=fee_bands,
        markets=markets,
        auction=_auction_terms(top, default_auction(markets, len(members))),
        cluster_size=storage.whole("cluster_size", 1, SECTION_SIZE, DEFAULTS.cluster_size),
        members=members,
        retail=read_retail_terms(top),
        association=read_association_terms(top),
        cooperative=read_cooperative_terms(top),
        gates=read_gates(top),
        founding_key=keys.key("founding") if "keys" in top else b"",
        relay=top.flag("relay", DEFAULTS.relay),
        correction_days=top.whole("correction_days", 0, MAX_CORRECTION_DAYS, DEFAULTS.correction_days),
        sharing=cast(Sharing, top.choice("sharing", list(SHARING))) if "sharing" in top else "",
        co2_g_per_kwh=_co2(top) if "co2_g_per_kwh" in top else None,
    )
    if fault := sharing_fault(charter):
        raise top.error("sharing", f'is "{charter.sharing}". {fault}')
    return as_signed(charter, written)


def _co2(top: Section) -> int:
    if 0 < top.units("co2_g_per_kwh", 1000, 0, 1000 * MAX_CO2_G_PER_KWH) < 2000:
        raise top.error("co2_g_per_kwh", "looks like kilograms. Write 0.38 kg as 380.")
    return top.units("co2_g_per_kwh", 1, 0, MAX_CO2_G_PER_KWH)


def community_of(member_folder: Path) -> CommunitySettings:
    if not exists(member_folder / NODE_FILE):
        raise InputError(
            f"{member_folder}: has no {NODE_FILE}. Name a member's folder, such as DIR/nodes/NAME."
        )
    return load_community(member_folder.resolve().parent.parent)


def is_address(text: str) -> bool:
    match = re.match(ADDRESS_PATTERN, text)
    return bool(match and 0 < int(match[2]) < 65536)


def read_address(section: Section, key: str, default: str | None = None) -> str:
    address = section.text(key, default)
    if not is_address(address):
        raise section.error(key, f'is "{address}". Write a host and a port, such as "127.0.0.1:7400".')
    return address


def read_own_address(section: Section, *, relay: bool) -> str:
    """Empty for a member that only dials out."""
    if "address" in section and section.text("address"):
        return read_address(section, "address")
    if not relay:
        raise section.error(
            "address", f"is missing. A member needs one, unless {COMMUNITY_FILE} has relay = true."
        )
    return ""


def _auction_terms(top: Section, usual: AuctionTerms) -> AuctionTerms:
    section = top.section("auction", ("rounds", "waves", "neighbours", "horizons", "firm", "in_proportion"))
    return AuctionTerms(
        rounds=section.whole("rounds", 1, MAX_ROUNDS, usual.rounds),
        waves=section.whole("waves", 1, MAX_WAVES, usual.waves),
        neighbours=section.whole("neighbours", 1, MAX_BIDDERS, usual.neighbours),
        horizons=section.choices("horizons", list(HORIZONS), usual.horizons),
        firm=section.flag("firm", usual.firm),
        in_proportion=section.flag("in_proportion", usual.in_proportion),
    )


def _roster(top: Section) -> tuple[tuple[Member, ...], dict[str, str]]:
    entries = top.sections("members", _MEMBER_SETTINGS)
    if not 1 <= len(entries) <= MAX_MEMBERS:
        raise top.error("members", f"lists {len(entries)}. A community has 1 to {MAX_MEMBERS} members.")
    members, addresses, names = [], {}, {entry.text("name") for entry in entries}
    taken: set[str | bytes] = set()
    for entry in entries:
        member = _member(entry, names)
        for key in ("name", "signing_key", "link_key"):
            if getattr(member, key) in taken:
                raise entry.error(key, "is also another member's. Give each member its own.")
            taken.add(getattr(member, key))
        members.append(member)
        addresses[member.name] = read_own_address(entry, relay=True)
    if not any(addresses.values()):
        raise top.error("members", "has none with an address. At least one member needs an open port.")
    return tuple(sorted(members, key=lambda member: member.name)), addresses


def _member(entry: Section, names: Collection[str]) -> Member:
    name = entry.text("name")
    if fault := name_fault(name, is_new=False):
        raise entry.error("name", f"is {name[:80]!r}. {fault}")
    member = Member(
        name=name,
        signing_key=entry.key("signing_key"),
        link_key=entry.key("link_key"),
        producer=entry.flag("producer", False),
        battery=entry.flag("battery", False),
        flexible=entry.flag("flexible", False),
        buyer=entry.flag("buyer", False),
    )
    return with_terms(member, entry, names)


def with_terms(member: Member, entry: Section, names: Collection[str]) -> Member:
    """With those of `MEMBER_TERMS` that the entry gives."""
    joins, leaves = (entry.day(key) if key in entry else getattr(member, key) for key in ("joins", "leaves"))
    if joins and leaves and leaves <= joins:
        raise entry.error("leaves", f"is {leaves}. It must be after it joins, on {joins}.")
    fixed_key = entry.units("fixed_key", WHOLE_KEY, 0, WHOLE_KEY, member.fixed_key)
    member = msgspec.structs.replace(member, joins=joins, leaves=leaves, fixed_key=fixed_key)
    return msgspec.structs.replace(member, owners=read_owners(entry, names)) if "owners" in entry else member
