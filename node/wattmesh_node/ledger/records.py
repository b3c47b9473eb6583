"""What the body of each kind of entry holds. `_DECODERS` gives each kind's record.

This is a public format, whose tables and chain docs/architecture.md describes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from typing import Any, TypeAlias

import msgspec
from msgspec import Struct

from wattmesh_node.ledger.bodies import content_of
from wattmesh_node.ledger.profiles import Profile, Valuation
from wattmesh_node.ledger.roster_file import is_kept_apart, with_roster
from wattmesh_node.ledger.store import RETRACTION, Entry, LedgerError, LedgerReader, Retraction
from wattmesh_orchestrator.accounts.monthly import MonthSoFar
from wattmesh_protocol.charter import Amendment, Charter
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Addend, Certificate, DealId, Resettlement, Roll, Signed

STEERED = "steered"
"""The stage of the forecast that fixes a planned battery's day, where no plan has."""

REPLANNED = "replanned"
"""The stage of the forecast that has a plan as it follows contracts."""

TARIFF = "tariff"
"""The stage of the forecast that holds only a live day's prices."""

OPENING = "opening"
FORECAST = "forecast"
PLAN = "plan"
"""The load and generation that are scheduled, and the prices that they were planned against."""
WORTH = "worth"
CALL = "call"
OFFER = "offer"
"""A convener stores every offer that it used."""
OUTCOME = "outcome"
"""A party's has its fills attached, and the convener's all trades. That of a sum has no attachment."""
DISPUTE = "dispute"
"""An outcome that the member refused."""
READING = "reading"
"""After a `reopening`, a new one takes the place of the old, as does a new `charge`."""
UNPRICED = "unpriced"
"""A day as metered before its prices came, with prices of zero. Its `reading` follows."""
CHARGE = "charge"
CLOSING = "closing"
"""Written once no deal of the day is in doubt, and again after each `reopening`."""
CERTIFICATE = "certificate"
GAP = "gap"
REOPENING = "reopening"
LAPSE = "lapse"
WITNESS = "witness"
SALT = "salt"
MASKS = "masks"
TALLY = "tally"
TOTALS = "totals"
"""The outcome of a change that was settled without this member."""
MISSED = "missed"
IDLE = "idle"
RESETTLEMENT = "resettlement"
START = "start"


class Opening(Struct, frozen=True, omit_defaults=True):
    charter: Charter
    member: str
    roster: bytes = b""
    """The hash of a roster that is kept apart. The stored charter then has no members."""

    @classmethod
    def of(cls, charter: Charter, member: str) -> "Opening":
        if not is_kept_apart(charter):
            return cls(charter, member)
        return cls(msgspec.structs.replace(charter, members=()), member, charter.roster_digest)


class Charge(Struct, frozen=True):
    """The battery's level at the day's start, in millionths of a Wh, once no deal in doubt can change it."""

    level: int


class Closing(Struct, frozen=True, omit_defaults=True):
    """Amounts as decimal digits, since they can pass 64 bits."""

    bill: str
    bill_alone: str
    """For the same readings."""
    level: int = 0
    level_alone: int = 0
    billed: str = ""
    """The bills of all days so far."""
    open_from: date | None = None
    """All days before it were closed. With `billed`, it spares a restart from reading old days."""
    own_plan: str = ""
    """The bill alone by the member's own plan, where it has planned otherwise with its neighbours."""
    unmetered_slots: int = 0
    unbilled_slots: int = 0
    """The unmetered slots of all days so far, which `billed` leaves out."""
    month: dict[str, MonthSoFar] = {}
    """Its monthly charges, by name."""
    awaits_invoice: bool = False
    """Whether its month takes corrections until it is invoiced. In 0.1.0, a month's last night ended it."""
    guessed_slots: int = 0
    """Those that are billed at a guessed price."""

    @property
    def alone(self) -> int:
        return int(self.own_plan or self.bill_alone)

    @property
    def figures(self) -> tuple[object, ...]:
        return self.bill, self.bill_alone, self.level, self.level_alone, self.own_plan, self.month


class Reopening(Struct, frozen=True):
    later: int | None
    """As in the steps that settle it again. None where only a late outcome is booked."""
    booked: date
    """Where no invoice ends the day's month, the difference goes on the statement of this one's."""
    cuts: bool = False
    """Whether deliveries that stand are cut to the meter. Earlier releases had the member buy them back."""


class Lapse(Struct, frozen=True):
    """The day closes without this deal's outcome. Its orders stay reserved."""

    deal: DealId


class Witness(Struct, frozen=True):
    """Another party's word for what a deal in doubt has traded between the two."""

    member: str
    outcome: Signed
    bookings: bytes


class Salt(Struct, frozen=True):
    """Opens the member's own sealed orders in a sum, and no others."""

    deal: DealId
    salt: bytes


class Masks(Struct, frozen=True):
    """The seeds that it shared with others in one sum. With them an audit can tell what each has added."""

    deal: DealId
    seeds: dict[str, bytes]


class Tally(Struct, frozen=True):
    """A round of a sum, as its convener got it."""

    roll: Roll
    addends: tuple[Addend, ...]
    key: bytes


class Gap(Struct, frozen=True, omit_defaults=True):
    """The ledger was restored from a copy, and signs nothing for days before `first_safe`."""

    first_safe: date
    restored_on: date | None = None
    """Without it, the earlier days that are not closed are void. With it, they are asked for."""


class Missed(Struct, frozen=True):
    """An amendment came when the member had already bound itself for the days up to `last`."""

    amendment: Amendment
    last: date


class Idle(Struct, frozen=True):
    """Shows how far a member that has left has come, as it writes nothing else in a quiet night."""

    for_good: bool


class Start(Struct, frozen=True):
    """A live node went on from this entry's gate, with that time on its clock."""

    clock: int


Record: TypeAlias = (
    Certificate
    | Gap
    | Opening
    | Profile
    | Valuation
    | Charge
    | Signed
    | Closing
    | Reopening
    | Lapse
    | Witness
    | Salt
    | Masks
    | Tally
    | Missed
    | Idle
    | Resettlement
    | Start
    | Retraction
)

_signed = msgspec.msgpack.Decoder(Signed)
_profile = msgspec.msgpack.Decoder(Profile)
_DECODERS: dict[str, msgspec.msgpack.Decoder[Any]] = {
    OPENING: msgspec.msgpack.Decoder(Opening),
    CERTIFICATE: msgspec.msgpack.Decoder(Certificate),
    GAP: msgspec.msgpack.Decoder(Gap),
    WORTH: msgspec.msgpack.Decoder(Valuation),
    CHARGE: msgspec.msgpack.Decoder(Charge),
    CLOSING: msgspec.msgpack.Decoder(Closing),
    REOPENING: msgspec.msgpack.Decoder(Reopening),
    LAPSE: msgspec.msgpack.Decoder(Lapse),
    WITNESS: msgspec.msgpack.Decoder(Witness),
    SALT: msgspec.msgpack.Decoder(Salt),
    MASKS: msgspec.msgpack.Decoder(Masks),
    TALLY: msgspec.msgpack.Decoder(Tally),
    IDLE: msgspec.msgpack.Decoder(Idle),
    MISSED: msgspec.msgpack.Decoder(Missed),
    RESETTLEMENT: msgspec.msgpack.Decoder(Resettlement),
    START: msgspec.msgpack.Decoder(Start),
    RETRACTION: msgspec.msgpack.Decoder(Retraction),
    **dict.fromkeys((FORECAST, PLAN, READING, UNPRICED), _profile),
    **dict.fromkeys((CALL, OFFER, OUTCOME, DISPUTE, TOTALS), _signed),
}


def decode_record(entry: Entry) -> Record:
    try:
        record: Record = _DECODERS[entry.kind].decode(content_of(entry.body))
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise PeerError(f"it cannot be decoded: {error}") from None
    return record


def read_opening(ledger: LedgerReader) -> Opening:
    try:
        record = next((decode_record(entry) for entry in ledger.entries(number=1)), None)
        if isinstance(record, Opening) and record.roster:
            record = Opening(with_roster(ledger, record.charter, record.roster), record.member)
    except (PeerError, ValueError):
        record = None
    if not isinstance(record, Opening):
        raise LedgerError(f"{ledger.path}: entry 1 is not the opening of a ledger.")
    return record


def read_directory(ledger: LedgerReader, directory: Directory) -> Directory:
    """Adds the ledger's certificates."""
    for entry in ledger.entries(day="", kind=CERTIFICATE):
        with accepting(ledger, entry):
            if isinstance(certificate := decode_record(entry), Certificate):
                directory.add(certificate)
    return directory


@contextmanager
def accepting(ledger: LedgerReader, entry: Entry) -> Iterator[None]:
    """A sound chain shows that its owner wrote an entry, but not that the entry makes sense."""
    try:
        yield
    except (PeerError, ValueError) as error:
        raise LedgerError(f"{ledger.path}: {entry} cannot be accepted: {error}.") from None
