"""What the body of each kind of entry holds. `_DECODERS` gives each kind's record.

This is a public format, whose tables and chain docs/architecture.md describes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from typing import Annotated, Any, NamedTuple, TypeAlias

import msgspec
import numpy as np
from msgspec import Meta, Struct

from wattmesh_node.ledger.bodies import content_of
from wattmesh_node.ledger.roster_file import is_kept_apart, with_roster
from wattmesh_node.ledger.store import RETRACTION, Entry, LedgerError, LedgerReader, Retraction
from wattmesh_orchestrator.accounts.battery import Battery, Marks
from wattmesh_orchestrator.accounts.battery_kinds import (
    BatteryKind,
    Measured,
    MeasuredBattery,
    ModelledBattery,
    NoBattery,
    PlannedBattery,
    RuleBattery,
)
from wattmesh_orchestrator.accounts.charges import NO_CHARGES, Charges, StandingCharge
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.monthly import MonthSoFar
from wattmesh_orchestrator.accounts.readings import zero
from wattmesh_orchestrator.accounts.swings import SWING, are_whole
from wattmesh_orchestrator.accounts.worth import POOL_PROSPECT, PoolProspect, Worth
from wattmesh_orchestrator.deal.rule import check_orders
from wattmesh_orchestrator.scheduling.household import Carried, Shortfall
from wattmesh_protocol.charter import Amendment, Charter
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Addend, Certificate, DealId, Resettlement, Roll, Signed
from wattmesh_protocol.tables import ORDER, Cell, Orders, pack, table, unpack
from wattmesh_protocol.units import MAX_STANDING_CHARGE, MAX_WH, Ints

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


class MeterSlot(NamedTuple):
    load_wh: Cell
    generation_wh: Cell
    import_price: Cell
    export_price: Cell


class PlanNotes(Struct, frozen=True, omit_defaults=True):
    carried: Carried
    shortfalls: tuple[Shortfall, ...]
    risk: int
    """How much more than its own plan the member would pay if no neighbour traded."""
    carried_alone: Carried | None = None
    """What its own plans would have left, once the network's limit has moved load across midnight."""


class Profile(Struct, frozen=True, omit_defaults=True):
    """A day's load, generation and tariffs, as metered or as forecast for a stage."""

    stage: str
    slots: bytes
    """Rows of `MeterSlot`. Import is load less generation where that is positive, plus `two_way`."""
    charged: tuple[Battery, int, int] | None = None
    """A modelled battery, the length of a slot, and its level alone."""
    steering: bytes = b""
    """A planned battery's `Marks` for each slot."""
    connection_wh: Annotated[int, Meta(ge=0, le=MAX_WH)] | None = None
    standing_charge: Annotated[int, Meta(ge=0, le=MAX_STANDING_CHARGE)] = 0
    """Only in ledgers from before there were `charges`."""
    moved: bytes = b""
    """The net load beyond that of the member's own plan."""
    notes: PlanNotes | None = None
    measured: bytes = b""
    """Rows of `Measured`, for a real battery."""
    two_way: bytes = b""
    """The lesser of each slot's import and export."""
    quality: bytes = b""
    """For each slot: 0 if measured, 1 if estimated (or a guessed price, under `TARIFF`), and 2 if unknown."""
    netting: bool = False
    swings: bytes = b""
    """Rows of `Swing`, for a steered battery."""
    own_steering: bytes = b""
    """The marks of its own plan, where `steering` follows contracts."""
    charges: Charges | None = None

    @classmethod
    def of(
        cls,
        stage: str,
        day: MeteredDay,
        notes: PlanNotes | None = None,
        steered: PlannedBattery | None = None,
    ) -> "Profile":
        """A plan has `notes`, and may have the marks of a `steered` battery that it does not describe."""
        model = day.battery.model
        steered = model if isinstance(model, PlannedBattery) else steered
        real = day.battery if isinstance(day.battery, MeasuredBattery) else None
        return cls(
            stage,
            pack(table(MeterSlot(day.load_wh, day.generation_wh, day.import_price, day.export_price))),
            (model.spec, model.slot_s, model.level_alone) if model else None,
            pack(steered.marks) if steered else b"",
            day.connection_wh,
            0,
            b"" if day.moved_wh is None else pack(day.moved_wh),
            notes,
            pack(real.slots) if real else b"",
            pack(day.two_way_wh) if day.has_two_way else b"",
            day.quality.astype(np.uint8).tobytes() if day.quality.any() else b"",
            day.netting,
            pack(real.swings) if real and real.swings is not None else b"",
            pack(steered.own_marks) if steered and steered.own_marks is not None else b"",
            None if day.charges == NO_CHARGES else day.charges,
        )

    def day(self) -> MeteredDay:
        load_wh, generation_wh, import_price, export_price = self._table.T
        moved_wh = unpack(self.moved, (0,)).reshape(len(load_wh)) if self.moved else None
        stored = Charges((StandingCharge(self.standing_charge),)) if self.standing_charge else NO_CHARGES
        terms = self._battery(), self.connection_wh, self.charges or stored, moved_wh
        two_way_wh = unpack(self.two_way, (0,)).reshape(len(load_wh)) if self.two_way else zero()
        quality = (
            np.frombuffer(self.quality, np.uint8).reshape(len(load_wh)).astype(np.int64)
            if self.quality
            else zero()
        )
        if self.two_way and not 0 <= two_way_wh.min() <= two_way_wh.max() <= MAX_WH:
            raise PeerError("its two-way energy is out of range")
        return MeteredDay(
            load_wh, generation_wh, import_price, export_price, *terms, two_way_wh, quality, self.netting
        )

    @property
    def marks(self) -> Ints | None:
        return self._marks_in(self.steering)

    @property
    def own_marks(self) -> Ints | None:
        return self._marks_in(self.own_steering)

    def _marks_in(self, packed: bytes) -> Ints | None:
        if not packed:
            return None
        marks = unpack(packed, (0,)).reshape(len(self._table), -1)
        if marks.shape[1] not in (len(Marks._fields) - len(Marks._field_defaults), len(Marks._fields)):
            raise PeerError("its battery's marks do not fit its slots")
        return marks

    @property
    def _table(self) -> Ints:
        return unpack(self.slots, MeterSlot(*range(4)))

    def _battery(self) -> BatteryKind:
        model: ModelledBattery | None = None
        if self.charged:
            marks = self.marks
            model = (
                RuleBattery(*self.charged)
                if marks is None
                else PlannedBattery(*self.charged, marks, self.own_marks)
            )
        if self.measured:
            slots = unpack(self.measured, Measured(*range(3))).reshape(len(self._table), 3)
            swings = unpack(self.swings, SWING) if self.swings else None
            if swings is not None and not are_whole(swings, len(slots), model.slot_s if model else None):
                raise PeerError("its swings do not fill its slots")
            return MeasuredBattery(slots, model, swings)
        return model or NoBattery()


class Valuation(Struct, frozen=True, omit_defaults=True):
    """What a member's orders in a stage rest on, beside that stage's forecast.

    A story gives its reasons from this, and the audit bounds orders that go beyond the forecast.
    """

    stage: str
    pool: bytes = b""
    """Rows of `PoolProspect`."""
    cases: bytes = b""
    """A net load for each case and slot, where the forecast is not taken as it is."""
    wave: int = 1
    """It holds from this wave on."""
    movable: bytes = b""
    """In that wave alone, the orders of its appliances and battery, for load that they would move."""

    @classmethod
    def of(cls, stage: str, pool: PoolProspect | None, cases_wh: Ints | None) -> "Valuation":
        return cls(stage, pack(table(pool)) if pool else b"", b"" if cases_wh is None else pack(cases_wh))

    @property
    def movable_orders(self) -> Orders:
        return unpack(self.movable, ORDER)

    def check(self, forecast: MeteredDay) -> None:
        """Raises PeerError or ValueError if its tables do not fit the day."""
        self.cases_wh(forecast)
        self._pool(len(forecast.load_wh))
        if self.movable:
            check_orders(self.movable_orders, len(forecast.load_wh))

    def cases_wh(self, forecast: MeteredDay) -> Ints:
        cases_wh = unpack(self.cases, (0,)) if self.cases else forecast.alone[0]
        return cases_wh.reshape(-1, len(forecast.load_wh))

    def worth(self, forecast: MeteredDay, fee: Ints | int) -> Worth:
        slots = len(forecast.load_wh)
        prospect = PoolProspect(*self._pool(slots).T)
        return Worth(*forecast.prices, np.full(slots, fee), prospect, self.cases_wh(forecast))

    def _pool(self, slots: int) -> Ints:
        pool = unpack(self.pool, POOL_PROSPECT) if self.pool else np.zeros((slots, 3), np.int64)
        return pool.reshape(slots, 3)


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
