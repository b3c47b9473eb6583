"""One trading day as a member's entries tell it. The node and the audit both read ledgers through this."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from wattmesh_node.ledger.records import (
    DISPUTE,
    PLAN,
    READING,
    Charge,
    Closing,
    Profile,
    Record,
    decode_record,
)
from wattmesh_node.ledger.store import LedgerError, LedgerReader
from wattmesh_orchestrator.books import Line, MeteredDay, bill, book
from wattmesh_orchestrator.positions import Position, delivered_wh, free_wh
from wattmesh_orchestrator.rule import Rule
from wattmesh_protocol.codec import decode_statement
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Call, DealId, Offer, Outcome, Signed
from wattmesh_protocol.orders import CONVENER, FILL_COLUMNS, TRADE_COLUMNS, fills_of, unpack
from wattmesh_protocol.units import Ints


@dataclass(frozen=True, slots=True)
class Placed:
    """A call or an offer, with its orders unpacked."""

    signed: Signed
    statement: Call | Offer
    orders: Ints

    @classmethod
    def of(cls, signed: Signed, statement: Call | Offer, rule: Rule) -> "Placed":
        columns = rule.call_columns if isinstance(statement, Call) else rule.offer_columns
        return cls(signed, statement, unpack(statement.orders, columns))


@dataclass(slots=True)
class DealRecord:
    """The convener holds every offer and all trades. A member holds its own offer and its own fills."""

    call: Placed
    offers: dict[str, Placed] = field(default_factory=dict)
    outcome: Signed | None = None
    disputed: Signed | None = None
    """An outcome that breaks the member's offer, or that differs from the one it already has."""


@dataclass(slots=True)
class DayRecord:
    owner: str
    rules: Mapping[str, Rule]
    forecasts: dict[str, MeteredDay] = field(default_factory=dict)
    deals: dict[DealId, DealRecord] = field(default_factory=dict)
    positions: dict[DealId, Position] = field(default_factory=dict)
    heard: list[DealId] = field(default_factory=list)
    """Calls that the running node has heard, answered or not. They are not stored."""
    plan: MeteredDay | None = None
    """The scheduled load and generation, and the prices that they were planned against."""
    meter: MeteredDay | None = None
    level: int | None = None
    closing: Closing | None = None

    def read(self, ledger: LedgerReader, **equal: str) -> "DayRecord":
        for entry in ledger.entries(**equal):
            try:
                self.add(entry.kind, decode_record(entry))
            except (PeerError, LookupError, ValueError) as error:
                raise LedgerError(
                    f"{ledger.path}: {entry} does not fit the entries before it: {error}"
                ) from None
        return self

    def add(self, kind: str, record: Record) -> None:
        if isinstance(record, Signed):
            self._add_statement(kind, record)
        elif isinstance(record, Closing):
            self.closing = record
        elif isinstance(record, Charge):
            self.level = record.level
        elif not isinstance(record, Profile):
            raise PeerError("it does not belong to a day")
        elif kind == PLAN:
            self.plan = record.day()
        elif kind == READING:
            self.meter = record.day()
        else:
            self.forecasts[record.stage] = record.day()

    def in_doubt(self) -> list[DealId]:
        return [deal for deal, position in self.positions.items() if position.in_doubt]

    def deliveries(self) -> list[Position]:
        return [position for position in self.positions.values() if position.rule.delivers]

    def contracts(self, market: str | None = None) -> list[Position]:
        """Energy promised ahead of the day, in one market or in all."""
        ahead = (p for p in self.positions.values() if p.rule.is_ahead and p.rule.binds)
        return [position for position in ahead if market in (None, position.rule.market)]

    def in_stage(self, stage: str) -> list[Position]:
        return [position for deal, position in self.positions.items() if deal.step.stage == stage]

    @property
    def can_settle(self) -> bool:
        return self.meter is not None and (self.meter.charged is None or self.level is not None)

    def bought_wh(self) -> Ints:
        return delivered_wh(self.positions.values(), len(self.metered.load_wh))

    def unsettled_wh(self) -> tuple[Ints, Ints]:
        """What is lacking and spare after the deals so far and the battery, less what is reserved."""
        meter, bought_wh = self.metered, self.bought_wh()
        if not self.can_settle:
            return bought_wh * 0, bought_wh * 0
        left_wh = meter.net_wh - bought_wh - meter.battery_wh(self.level or 0, bought_wh)[0]
        return free_wh(left_wh, [position for position in self.deliveries() if position.reserved])

    def level_after(self, level: int) -> int:
        return self.metered.battery_wh(level, self.bought_wh())[1]

    def lines(self, fee: int) -> list[Line]:
        return book(self.metered, self.positions.values(), fee, self.level or 0)

    def closing_for(self, lines: list[Line]) -> Closing:
        meter = self.metered
        levels = (self.level_after(self.level or 0), meter.alone()[1]) if meter.charged else (0, 0)
        return Closing(str(bill(lines)), str(meter.bill_alone()), *levels)

    @property
    def metered(self) -> MeteredDay:
        if self.meter is None:
            raise LookupError("the day has not been metered")
        return self.meter

    def _add_statement(self, kind: str, signed: Signed) -> None:
        statement = decode_statement(signed.statement)
        deal = statement.deal
        if isinstance(statement, Outcome):
            self._add_outcome(kind, signed, statement)
            return
        rule = self.rules[deal.step.stage]
        placed = Placed.of(signed, statement, rule)
        if isinstance(statement, Call) and deal not in self.deals:
            self.deals[deal] = DealRecord(placed)
        elif isinstance(statement, Offer) and statement.author not in self.deals[deal].offers:
            self.deals[deal].offers[statement.author] = placed
        else:
            raise PeerError(f"a second {kind}")
        if statement.author == self.owner:
            self.positions[deal] = Position(deal, rule, placed.orders)

    def _add_outcome(self, kind: str, signed: Signed, outcome: Outcome) -> None:
        record, position = self.deals[outcome.deal], self.positions[outcome.deal]
        if kind == DISPUTE:
            record.disputed, position.in_doubt = signed, False
            return
        if record.outcome:
            raise PeerError("a second outcome")
        record.outcome = signed
        if outcome.author == self.owner:
            fills = fills_of(unpack(signed.attachment, TRADE_COLUMNS), CONVENER)
        else:
            fills = unpack(signed.attachment, FILL_COLUMNS)
        position.fill(outcome.parties, fills, unpack(outcome.notice, position.rule.notice_columns))
