"""The charter: the settings and roster that all members of a community share."""

from datetime import date
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from wattmesh_protocol.group_terms import AssociationTerms, CooperativeTerms
from wattmesh_protocol.messages import Name, digest
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.slots import Period, TradingDay, trading_day

Key = Annotated[bytes, Meta(min_length=32, max_length=32)]

MAX_BIDDERS = 100
MAX_ROUNDS = 255
MAX_WAVES = 5
SECTION_SIZE = 32
"""A larger group deals in sections, so that no convener's traffic grows with the community."""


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

    def trades_on(self, day: date) -> bool:
        return (self.joins or day) <= day and not (self.leaves and self.leaves <= day)

    def days_in(self, period: Period) -> Period:
        first = max(period.first, self.joins or period.first)
        days = (period.last - first).days + 1
        return Period(first, max(0, min(days, (self.leaves - first).days) if self.leaves else days))


class AuctionTerms(Struct, frozen=True, omit_defaults=True):
    rounds: Annotated[int, Meta(ge=1, le=MAX_ROUNDS)]
    waves: Annotated[int, Meta(ge=1, le=MAX_WAVES)]
    neighbours: Annotated[int, Meta(ge=1, le=MAX_BIDDERS)]
    horizons: tuple[str, ...] = ("day-ahead",)
    firm: bool = False


# Fields added later need a default, which is left out of the encoding: old signatures then still verify.
class Charter(Struct, frozen=True, omit_defaults=True):
    community: str
    run: str
    """Sets an emulation apart, so that what it signs is worth nothing in the real community."""
    signed: bool
    seed: int
    timezone: str
    slot_minutes: int
    currency: str
    fee: int
    markets: tuple[str, ...]
    auction: AuctionTerms
    members: tuple[Member, ...]
    cluster_size: Annotated[int, Meta(ge=1, le=SECTION_SIZE)] = 5
    retail: RetailTerms = RetailTerms()
    association: AssociationTerms = AssociationTerms()
    cooperative: CooperativeTerms = CooperativeTerms()

    @property
    def risky_rules(self) -> list[str]:
        """The rules chosen under which a member may pay more than alone."""
        chosen = {
            "firm contracts": "auction" in self.markets and self.auction.firm,
            "the pool's zero-cost rule": "retail" in self.markets and self.retail.zero_cost,
            "the cooperative's payment by accuracy": "cooperative" in self.markets,
        }
        return [rule for rule, is_chosen in chosen.items() if is_chosen]

    def member(self, name: str) -> Member:
        return next(member for member in self.members if member.name == name)

    def day(self, day: date) -> TradingDay:
        return trading_day(day, self.timezone, self.slot_minutes)

    def context(self) -> bytes:
        """What every signature is bound to. The roster is left out, so that it can change."""
        usual = {field.name: field.default for field in msgspec.structs.fields(self)}
        settings = msgspec.structs.asdict(self) | {"members": ()}
        return digest(msgspec.msgpack.encode({name: v for name, v in settings.items() if v != usual[name]}))
