"""Everything that travels between peers. protocol/README.md says when each is sent."""

from datetime import date, timedelta
from hashlib import blake2b
from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

MAX_NAME_LENGTH = 64
MAX_RECEIPTS = 100
MAX_SUMS_BYTES = 8192
MAX_SUM_ROUNDS = 4
MAX_EARLIER_SUMS = 255
MAX_CERTIFICATES = 50
MAX_CLAIM_BYTES = 1024
MAX_FORMER_KEYS = 16
MAX_CORRECTION_DAYS = 180
_LATER = {str(days): days for days in range(MAX_CORRECTION_DAYS + 1)}

Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
Count = Annotated[int, Meta(ge=0, le=255)]
SpareKey = Annotated[bytes, Meta(max_length=96)]
Want: TypeAlias = Literal["call", "offer", "outcome"]


def digest(content: bytes) -> bytes:
    return blake2b(content, digest_size=32).digest()


class WireStruct(Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """Travels as an array of exactly its fields."""


class Step(WireStruct, frozen=True, cache_hash=True, order=True):
    """One line of the timetable: a wave of one stage, for one trading day."""

    stage: Name
    day: date
    wave: Annotated[int, Meta(ge=1, le=255)]

    def __str__(self) -> str:
        return f"{self.stage}/{self.day}/{self.wave}"

    @property
    def kind(self) -> str:
        """`pool+17` is the pool again, in the night that follows the day's own by 17 days."""
        kind, _, later = self.stage.partition("+")
        return kind if later in _LATER else self.stage

    @property
    def later(self) -> int | None:
        return _LATER.get(self.stage.partition("+")[2])

    @property
    def night(self) -> date:
        """The day after whose end this day is settled."""
        return self.day + timedelta(later) if (later := self.later) else self.day


def stage_name(kind: str, later: int | None) -> str:
    return kind if later is None else f"{kind}+{later}"


class DealId(WireStruct, frozen=True, cache_hash=True):
    step: Step
    convener: Name

    def __str__(self) -> str:
        return f"{self.step}/{self.convener}"

    def tie_key(self, seed: int, member: str) -> bytes:
        """Lower keys win ties. It differs from deal to deal, so no name always comes first."""
        # By its kind, and not its stage: a day that is settled again keeps its ties.
        deal = f"{self.step.kind}/{self.step.day}/{self.step.wave}/{self.convener}"
        return digest(f"{seed}\n{deal}\n{member}".encode())


class Call(WireStruct, frozen=True, tag="call"):
    """The convener opens a deal with its own orders."""

    deal: DealId
    orders: bytes

    @property
    def author(self) -> str:
        return self.deal.convener


class Offer(WireStruct, frozen=True, tag="offer"):
    """A member's orders in answer to one exact call."""

    deal: DealId
    author: Name
    call: Digest
    orders: bytes


class Receipt(WireStruct, frozen=True):
    """Binds a member's offer to its fills, without showing either to the other members."""

    member: Name
    digest: Digest


class Outcome(WireStruct, frozen=True, tag="outcome"):
    """The convener's one decision. An offer that has no receipt here is void."""

    deal: DealId
    call: Digest
    receipts: Annotated[tuple[Receipt, ...], Meta(max_length=MAX_RECEIPTS)]
    notice: bytes
    """A table for all parties to see, whose first column is a party."""

    @property
    def author(self) -> str:
        return self.deal.convener

    @property
    def parties(self) -> tuple[str, ...]:
        return (self.deal.convener, *[receipt.member for receipt in self.receipts])


class Basis(WireStruct, frozen=True):
    """What a sum builds on. A sum is named by the deal of its `root`, who convenes all other conveners."""

    root: DealId
    earlier: Annotated[tuple[DealId, ...], Meta(max_length=MAX_EARLIER_SUMS)] = ()
    """The day's first sum and those that have changed it. This one adds changes to their total."""
    unless: Annotated[tuple[DealId, ...], Meta(max_length=MAX_EARLIER_SUMS)] = ()
    """Sums that are in doubt. If one of them turns out to have totals, this one counts for nothing."""

    @property
    def chain(self) -> tuple[DealId, ...]:
        return *self.earlier, self.root

    @property
    def head(self) -> "Head":
        return Head(self.chain[0], len(self.earlier), self.root)


class Head(WireStruct, frozen=True):
    """The last sum of a chain."""

    first: DealId
    changes: Count
    last: DealId

    def replaces(self, other: "Head") -> bool:
        """Where members that were cut off have changed one total apart, all choose the same chain."""
        own, theirs = (
            (h.changes, h.last.step.night, h.last.step.wave, h.last.convener) for h in (self, other)
        )
        return self.first == other.first and own > theirs


class SumCall(Call, frozen=True, tag="sum-call"):
    """Its `orders` are only the prices that it shows."""

    sealed: bytes
    """A commitment to its real orders, and then those, encrypted for their author alone."""
    basis: Basis
    spare_key: SpareKey = b""
    """The key to `sealed`, in parts: see `spare_keys.py`."""


class SumOffer(Offer, frozen=True, tag="sum-offer"):
    sealed: bytes
    spare_key: SpareKey = b""


Totals = Annotated[tuple[bytes, ...], Meta(max_length=MAX_SUM_ROUNDS)]


class SumOutcome(Outcome, frozen=True, tag="sum-outcome"):
    """The same for all parties, so anyone may pass it on."""

    basis: Basis
    terms: bytes
    totals: Totals
    """After each round. There are none if the sum has failed, or if nobody had a change."""
    rounds: Annotated[tuple[Count, ...], Meta(max_length=1 + MAX_RECEIPTS)]
    """How many of them each party had a part in."""

    @property
    def has_failed(self) -> bool:
        return not (self.receipts or any(self.rounds))

    def rounds_of(self, member: str) -> int | None:
        """None for a member that is no party."""
        return dict(zip(self.parties, self.rounds, strict=False)).get(member)


DealMessage: TypeAlias = Call | Offer | Outcome | SumCall | SumOffer | SumOutcome


class Roll(WireStruct, frozen=True, tag="roll"):
    """Asks just these members for the round after `totals`. Their masks cancel only if all answer."""

    deal: DealId
    attempt: Count
    members: Annotated[tuple[Name, ...], Meta(max_length=MAX_RECEIPTS)]
    terms: bytes
    totals: Totals


class Addend(WireStruct, frozen=True, tag="addend"):
    """A member's masked answer to a roll. With no cells, it has dropped out."""

    deal: DealId
    attempt: Count
    cells: bytes
    signature: Annotated[bytes, Meta(max_length=64)] = b""


class Unlock(WireStruct, frozen=True, tag="unlock"):
    """With no key, the convener says that it has all addends. A roll's first two members answer with it."""

    deal: DealId
    attempt: Count
    key: Annotated[bytes, Meta(max_length=32)] = b""


class Signed(WireStruct, frozen=True, tag="signed"):
    """A call, offer or outcome as the exact bytes that its author signed."""

    content: bytes
    signature: Annotated[bytes, Meta(max_length=64)]
    attachment: bytes = b""
    """With an outcome, the recipient's fills. Its receipt vouches for them."""


class Pass(WireStruct, frozen=True, tag="pass"):
    """No call from this convener, or no offer from this member."""

    deal: DealId


class Ask(WireStruct, frozen=True, tag="ask"):
    """Asks again for something that has not arrived."""

    deal: DealId
    want: Want


class Sums(WireStruct, frozen=True, tag="sums"):
    """In the price iteration, the sum over the sender's half of the ring. It moves no money."""

    step: Step
    round: Count
    depth: Count
    table: Annotated[bytes, Meta(max_length=MAX_SUMS_BYTES)]


class AskSums(WireStruct, frozen=True, tag="ask-sums"):
    step: Step
    round: Count
    depth: Count


class Power(WireStruct, frozen=True, tag="power"):
    """To the mates in a live cluster: the sender's prices, and its masked report. It moves no money."""

    round: int
    quote: tuple[int, int, int, int]
    cells: Annotated[bytes, Meta(max_length=56)]


class Ping(WireStruct, frozen=True, tag="ping"):
    time: int | None = None
    """On the sender's clock, if it wants to compare the two."""


class Here(WireStruct, frozen=True, tag="here"):
    """Answers every ask and ping, which tells a slow peer from a silent one."""

    context: Digest
    gate: int
    finished: bool
    time: int
    directory: Digest
    asked_at: int | None = None
    """The time in the ping that it answers. A frame may wait long in a queue, and this shows how long."""


class Certificate(WireStruct, frozen=True):
    """A change to the roster. It proves itself, so anyone may pass it on."""

    claim: Annotated[bytes, Meta(max_length=MAX_CLAIM_BYTES)]
    signature: Annotated[bytes, Meta(max_length=64)]


class Certificates(WireStruct, frozen=True, tag="certificates"):
    certificates: Annotated[tuple[Certificate, ...], Meta(max_length=MAX_CERTIFICATES)]


class AskStatus(WireStruct, frozen=True, tag="ask-status"):
    pass


class Resettlement(WireStruct, frozen=True):
    """After the closing of `night`, the days from `first` to `last` are settled again."""

    night: date
    first: date
    last: date
    is_news: bool
    """For a new reading, and not only to catch up. Whoever misses it asks for another."""


class AskHello(WireStruct, frozen=True, tag="ask-hello"):
    """From a node that has started."""


class Hello(WireStruct, frozen=True, tag="hello"):
    roster: Digest
    resettlements: Annotated[tuple[Resettlement, ...], Meta(max_length=2 * MAX_CORRECTION_DAYS + 1)]
    latest: Signed | None
    """The last orders that the recipient has signed, as far as the sender knows."""
    heads: Annotated[tuple[Head, ...], Meta(max_length=2000)] = ()
    """Of the totals that have been changed, on days that can still be corrected."""


class AskRecords(WireStruct, frozen=True, tag="ask-records"):
    """For all that the recipient holds of the sender's deals on a day, in steps from this gate on."""

    day: date
    since: int


class Testimony(WireStruct, frozen=True):
    """One deal, with no more than the asker has a right to see."""

    call: Signed
    offer: Signed | None
    outcome: Signed
    bookings: bytes
    """The witness's trades with the asker, as the asker would book them."""


class Records(WireStruct, frozen=True, tag="records"):
    day: date
    is_final: bool
    deals: Annotated[tuple[Testimony, ...], Meta(max_length=1000)]
    sums: Annotated[tuple[Signed, ...], Meta(max_length=1000)] = ()
    """Outcomes of sums, which need no more to be booked."""
    pads: Annotated[tuple[Digest, ...], Meta(max_length=MAX_FORMER_KEYS)] = ()
    """To the spares of the asker's former keys, from the newest back."""


class Parcel(WireStruct, frozen=True, tag="parcel"):
    """A member's part of the network operator's file. Anyone may keep it, and only it can read it."""

    receiver: Name
    serial: Annotated[int, Meta(ge=0)]
    last: date
    box: bytes
    signature: Annotated[bytes, Meta(max_length=64)]


class ParcelNote(WireStruct, frozen=True, tag="parcel-note"):
    """A keeper says that it has a parcel, and the receiver answers."""

    serial: int
    state: Literal["kept", "wanted", "taken"]


Message: TypeAlias = (
    Signed
    | Pass
    | Ask
    | Roll
    | Addend
    | Unlock
    | Sums
    | AskSums
    | Power
    | Ping
    | Here
    | Certificates
    | AskStatus
    | AskHello
    | Hello
    | AskRecords
    | Records
    | Parcel
    | ParcelNote
)


def receipt_digest(offer_digest: bytes, fills: bytes) -> bytes:
    return digest(offer_digest + fills)
