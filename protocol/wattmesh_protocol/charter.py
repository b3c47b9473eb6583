"""The charter: the settings and roster that all members of a community share.

The default of a field, here and in the terms that a charter holds, belongs to the encoding and never changes.
It is left out of the stored and signed bytes, so another would replay stored days under the wrong rule.
What a new community gets is in `defaults.py`.
"""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from datetime import date, datetime
from functools import cached_property, lru_cache
from typing import Annotated, Any, Generic, Literal, TypeVar
from zoneinfo import ZoneInfo

import msgspec
from msgspec import Meta, Struct

from wattmesh_protocol.bands import MAX_BANDS, Band, banded_extremes, banded_prices
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.group_terms import AssociationTerms, CooperativeTerms
from wattmesh_protocol.messages import MAX_CORRECTION_DAYS, Name, WireStruct, digest
from wattmesh_protocol.network_limits import NetworkLimits
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.slots import Period, TradingDay, trading_day
from wattmesh_protocol.units import Ints

_T = TypeVar("_T")
_Terms = TypeVar("_Terms", bound=Struct)
Key = Annotated[bytes, Meta(min_length=32, max_length=32)]
Flag = Literal["producer", "battery", "flexible", "buyer"]
Sharing = Literal["", "one-meter", "own-keys", "pro-rata", "fixed-keys"]


MAX_BIDDERS = 100
MAX_ROUNDS = 255
MAX_WAVES = 5
SECTION_SIZE = 32
"""A larger group deals in sections, so that no convener's traffic grows with the community."""
MAX_CO2_G_PER_KWH = 2000
WHOLE_KEY = 10**9
FixedKey = Annotated[int, Meta(ge=0, le=WHOLE_KEY)]
FIXED_KEYS_CHANGE = "fixed_keys"
OWNERS_CHANGE = "owners"
Owners = tuple[tuple[Name, Annotated[int, Meta(ge=1, le=WHOLE_KEY)]], ...] | Literal["all"]
"""Names with their weights, or all the members of each day, equally."""


class FormerKey(Struct, frozen=True):
    signing_key: Key
    until: date
    """The last day that it may have signed for."""
    link_key: Key


class Member(Struct, frozen=True, omit_defaults=True):
    name: Name
    signing_key: Key
    link_key: Key
    producer: bool
    battery: bool = False
    flexible: bool = False
    """Whether it has loads to schedule. With no such member, no prices are iterated."""
    buyer: bool = False
    """The one member that buys from associations and the cooperative. It is in no other market."""
    joins: date | None = None
    leaves: date | None = None
    """The first day on which it no longer trades."""
    former_keys: tuple[FormerKey, ...] = ()
    fixed_key: FixedKey = 0
    """Its share of all that the members export, under the sharing `fixed-keys`."""
    owners: Owners = ()
    """Of a plant. They share its whole bill: see `owners.py`."""

    def trades_on(self, day: date) -> bool:
        return (self.joins or day) <= day and not (self.leaves and self.leaves <= day)

    def days_in(self, period: Period) -> Period:
        own = period.since(self.joins or period.first)
        return (
            Period(own.first, max(0, min(own.days, (self.leaves - own.first).days))) if self.leaves else own
        )


class AuctionTerms(Struct, frozen=True, omit_defaults=True):
    rounds: Annotated[int, Meta(ge=1, le=MAX_ROUNDS)]
    waves: Annotated[int, Meta(ge=1, le=MAX_WAVES)]
    neighbours: Annotated[int, Meta(ge=1, le=MAX_BIDDERS)]
    horizons: tuple[str, ...] = ("day-ahead",)
    firm: bool = False
    in_proportion: bool = False
    """Whether a contract delivers only that share of it which its member had of all that it offered."""


class Gates(Struct, frozen=True, omit_defaults=True):
    """Minutes of a day of 24 hours. The other stages keep their distance from these two."""

    day_ahead_minute: int = 22 * 60
    metering_minute: int = 10


class Amendment(WireStruct, frozen=True, tag="amendment", order=True):
    """By the founding key. Amendments hold in the order of their first two fields."""

    start: date
    serial: int
    changes: bytes
    """A msgpack map from a field of the charter, such as "auction.rounds", to its value."""
    member: str
    flags: tuple[tuple[Flag, bool], ...]
    wording: tuple[str, ...]
    """The changes as they would stand in community.toml."""


class NewFixedKeys(WireStruct, frozen=True):
    """One of an amendment's changes. A long table of keys takes several amendments."""

    is_first: bool
    """The keys of all others then end."""
    keys: dict[str, FixedKey]


class NewOwners(WireStruct, frozen=True):
    """One of an amendment's changes, for its member. A long list takes several amendments."""

    is_first: bool
    """The earlier owners then end."""
    owners: Owners

    def after(self, earlier: Owners) -> Owners:
        if self.is_first or isinstance(earlier, str) or isinstance(self.owners, str):
            return self.owners
        return (*earlier, *self.owners)


class Charter(Struct, frozen=True, omit_defaults=True, cache_hash=True, dict=True):
    """What follows from the roster is cached, so that the nodes of one process share it."""

    community: str
    run: str
    """Sets an emulation apart, so that what it signs is worth nothing in the real community."""
    signed: bool
    seed: int
    timezone: str
    slot_minutes: int
    currency: str
    fee: int
    """Outside its bands. `fees` gives a day's."""
    markets: tuple[str, ...]
    auction: AuctionTerms
    members: tuple[Member, ...]
    cluster_size: Annotated[int, Meta(ge=1, le=SECTION_SIZE)] = 5
    retail: RetailTerms = RetailTerms()
    association: AssociationTerms = AssociationTerms()
    cooperative: CooperativeTerms = CooperativeTerms()
    gates: Gates = Gates()
    founding_key: bytes = b""
    """Signs invitations and revocations. Without one, the roster is fixed."""
    relay: bool = False
    """Whether members pass frames on for each other, so that one needs no open port."""
    correction_days: Annotated[int, Meta(ge=0, le=MAX_CORRECTION_DAYS)] = 60
    measured: bool = False
    """Only settings of format 1 set it. All their clusters then settle as if they held a measured battery."""
    limits: NetworkLimits = NetworkLimits()
    """Only amendments set them."""
    fee_bands: Annotated[tuple[Band, ...], Meta(max_length=MAX_BANDS)] = ()
    amendments: tuple[Amendment, ...] = ()
    """Still to be applied, by `on`."""
    amended: bytes = b""
    """The hash of those that have been, which binds each signature to them."""
    sharing: Sharing = ""
    """How trades take effect on the real bills. Empty where the community has not said. See `sharing.py`."""
    co2_g_per_kwh: Annotated[int, Meta(ge=0, le=MAX_CO2_G_PER_KWH)] | None = None
    """Of the utility's energy. Only results use it."""

    def on(self, day: date) -> "Charter":
        """As amended for that day."""
        return self.eras[bisect_right(self._starts, day)] if self.amendments else self

    @cached_property
    def eras(self) -> list["Charter"]:
        """As founded, and after each amendment."""
        return _eras(self) if self.amendments else [self]

    @cached_property
    def _starts(self) -> list[date]:
        return [amendment.start for amendment in self.amendments]

    @property
    def risky_rules(self) -> list[str]:
        """The rules chosen under which a member may pay more than alone."""
        chosen = {
            "firm contracts": "auction" in self.markets and self.auction.firm,
            "the pool's zero-cost rule": "retail" in self.markets and self.retail.zero_cost,
            "the cooperative's payment by accuracy": "cooperative" in self.markets,
            "the network operator's allocation at one price": self.sharing in ("pro-rata", "fixed-keys"),
        }
        return [rule for rule, is_chosen in chosen.items() if is_chosen]

    @cached_property
    def roster(self) -> Mapping[str, Member]:
        return {member.name: member for member in self.members}

    @cached_property
    def leavers(self) -> list[Member]:
        return [member for member in self.members if member.leaves]

    @cached_property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    @cached_property
    def names_by_link_key(self) -> Mapping[bytes, str]:
        return {member.link_key: member.name for member in self.members}

    @cached_property
    def has_flexible_loads(self) -> bool:
        return any(member.flexible for era in self.eras for member in era.members)

    @cached_property
    def plants(self) -> list[str]:
        """The members that have owners, now or by an amendment."""
        return sorted({member.name for era in self.eras for member in era.members if member.owners})

    @cached_property
    def roster_digest(self) -> bytes:
        return digest(msgspec.msgpack.encode(self.members))

    def date_at(self, instant: float) -> date:
        return datetime.fromtimestamp(instant, ZoneInfo(self.timezone)).date()

    def day(self, day: date) -> TradingDay:
        return trading_day(day, self.timezone, self.slot_minutes)

    def fees(self, day: date) -> Ints:
        """What a buyer pays the network for a kWh in each slot. A negative fee is a reward."""
        return banded_prices(self.fee, self.fee_bands, self.day(day))

    @property
    def fee_range(self) -> tuple[int, int]:
        return banded_extremes([self.fee], self.fee_bands)

    @cached_property
    def context(self) -> bytes:
        """What every signature is bound to. The roster is left out, so that it can change."""
        usual = {field.name: field.default for field in msgspec.structs.fields(self)}
        settings = msgspec.structs.asdict(self) | {"members": (), "amendments": ()}
        return digest(msgspec.msgpack.encode({name: v for name, v in settings.items() if v != usual[name]}))


def canonical(terms: _Terms) -> _Terms:
    """Equal terms then give equal bytes: msgspec leaves a default out only if it is that very object."""
    values = ((field, getattr(terms, field.name)) for field in msgspec.structs.fields(terms))
    return type(terms)(
        **{
            field.name: canonical(value) if isinstance(value, Struct) else value
            for field, value in values
            if value != field.default
        }
    )


FIXED_FIELDS = frozenset(
    {
        "community",
        "run",
        "signed",
        "timezone",
        "slot_minutes",
        "members",
        "founding_key",
        "amendments",
        "amended",
    }
)


@lru_cache(maxsize=8)
def _eras(charter: Charter) -> list[Charter]:
    eras = [msgspec.structs.replace(charter, amendments=())]
    for amendment in charter.amendments:
        eras.append(_amended(eras[-1], amendment))
    return eras


# A running node takes a year of limits one by one, and would work out all earlier ones again for each.
@lru_cache(maxsize=8192)
def _amended(charter: Charter, amendment: Amendment) -> Charter:
    fields = msgspec.msgpack.decode(msgspec.msgpack.encode(msgspec.structs.replace(charter, members=())))
    members = charter.members
    try:
        changes = msgspec.msgpack.decode(amendment.changes, type=dict[str, Any])
        if FIXED_KEYS_CHANGE in changes:
            new = msgspec.convert(changes.pop(FIXED_KEYS_CHANGE), NewFixedKeys)
            keys = (new.keys.get(m.name, 0 if new.is_first else m.fixed_key) for m in members)
            members = tuple(
                member if key == member.fixed_key else msgspec.structs.replace(member, fixed_key=key)
                for member, key in zip(members, keys, strict=True)
            )
        if OWNERS_CHANGE in changes:
            owned = msgspec.convert(changes.pop(OWNERS_CHANGE), NewOwners)
            members = tuple(
                msgspec.structs.replace(m, owners=owned.after(m.owners)) if m.name == amendment.member else m
                for m in members
            )
        for path, value in changes.items():
            table, _, name = path.rpartition(".")
            if (
                path in FIXED_FIELDS
                or name not in (getattr(charter, table) if table else charter).__struct_fields__
            ):
                raise AttributeError(path)
            (fields.setdefault(table, {}) if table else fields)[name] = value
        changed = msgspec.convert(fields, Charter)
    except (AttributeError, ValueError) as error:
        raise PeerError(f"an amendment that this version cannot follow ({error}). Upgrade wattmesh") from None
    members = tuple(
        msgspec.structs.replace(member, **dict(amendment.flags))
        if member.name == amendment.member
        else member
        for member in members
    )
    amended = digest(charter.amended + msgspec.msgpack.encode(amendment))
    return msgspec.structs.replace(changed, members=members, amended=amended)


class ByRoster(Generic[_T]):
    """Something that follows from a day's members, worked out once for each time that they change."""

    def __init__(self, charter: Charter, work_out: Callable[[list[Member]], _T]) -> None:
        self._members = charter.members
        self._work_out = work_out
        self._changes = sorted({day for m in charter.members for day in (m.joins, m.leaves) if day})
        self._eras: dict[int, _T] = {}

    def on(self, day: date) -> _T:
        era = bisect_right(self._changes, day)
        if era not in self._eras:
            self._eras[era] = self._work_out([member for member in self._members if member.trades_on(day)])
        return self._eras[era]
