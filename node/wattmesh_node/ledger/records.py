"""What the body of each kind of entry holds. docs/ledger.md describes the format."""

from typing import Any, TypeAlias

import msgspec
from msgspec import Struct

from wattmesh_node.ledger.store import Entry, LedgerError, LedgerReader
from wattmesh_orchestrator.books import MeteredDay
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Signed
from wattmesh_protocol.orders import pack, table, unpack

OPENING = "opening"
FORECAST = "forecast"
CALL = "call"
OFFER = "offer"
OUTCOME = "outcome"
DISPUTE = "dispute"
READING = "reading"
CLOSING = "closing"


class Opening(Struct, frozen=True):
    charter: Charter
    member: str


class Profile(Struct, frozen=True):
    """A day's load, generation and tariffs, as metered or as forecast for a stage."""

    stage: str
    slots: bytes

    @classmethod
    def of(cls, stage: str, day: MeteredDay) -> "Profile":
        return cls(stage, pack(table(day.load_wh, day.generation_wh, day.import_price, day.export_price)))

    def day(self) -> MeteredDay:
        return MeteredDay(*unpack(self.slots, 4).T)


class Closing(Struct, frozen=True):
    """Amounts as decimal digits, since they can pass 64 bits."""

    bill: str
    bill_alone: str


Record: TypeAlias = Opening | Profile | Signed | Closing

_signed = msgspec.msgpack.Decoder(Signed)
_profile = msgspec.msgpack.Decoder(Profile)
_DECODERS: dict[str, msgspec.msgpack.Decoder[Any]] = {
    OPENING: msgspec.msgpack.Decoder(Opening),
    CLOSING: msgspec.msgpack.Decoder(Closing),
    **dict.fromkeys((FORECAST, READING), _profile),
    **dict.fromkeys((CALL, OFFER, OUTCOME, DISPUTE), _signed),
}


def encode_record(record: Record) -> bytes:
    return msgspec.msgpack.encode(record)


def decode_record(entry: Entry) -> Record:
    try:
        record: Record = _DECODERS[entry.kind].decode(entry.body)
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise PeerError(f"it cannot be decoded: {error}") from None
    return record


def read_opening(ledger: LedgerReader) -> Opening:
    try:
        record = next((decode_record(entry) for entry in ledger.entries(number=1)), None)
    except PeerError:
        record = None
    if not isinstance(record, Opening):
        raise LedgerError(f"{ledger.path}: entry 1 is not the opening of a ledger.")
    return record
