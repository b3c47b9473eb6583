"""One slot as one member's ledger has it, with what the conveners' ledgers add where they are at hand."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.day_state import DealRecord
from wattmesh_node.ledger.history import History
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_orchestrator.cooperative.orders import TARIFF
from wattmesh_orchestrator.deal.fills import fills_of
from wattmesh_orchestrator.deal.neighbours import neighbours_in
from wattmesh_orchestrator.deal.rule import require
from wattmesh_orchestrator.storage.orders import MateDay
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.markets import COOPERATIVE, STORAGE
from wattmesh_protocol.messages import DealId, Step, stage_name
from wattmesh_protocol.slots import Period, TradingDay
from wattmesh_protocol.tables import FILL, ORDER, TRADE, Fills, Orders, empty, unpack
from wattmesh_protocol.timetable import GATE_SPACING_S, Timetable
from wattmesh_protocol.units import Ints

State: TypeAlias = Literal["decided", "in doubt", "lapsed", "refused", "left out"]


class SlotOrder(NamedTuple):
    """All that one party ordered on one side of the slot, and what it got. Positive energy is bought."""

    member: str
    energy_wh: int
    limit: int
    traded_wh: int


class SlotTrade(NamedTuple):
    peer: str
    energy_wh: int
    price: int


@dataclass(frozen=True, slots=True)
class SlotDeal:
    """A member that both buys and sells in a slot has one of these for each side."""

    position: Position
    state: State
    own: SlotOrder
    trades: list[SlotTrade]
    call: SlotOrder
    """The convener's order. Its `traded_wh` is not filled in."""
    parties: list[SlotOrder] | None
    """Of all parties, the member too. None in a sum, and without the convener's ledger."""
    tables: list[Orders]
    """Their orders for the whole day."""

    @property
    def id(self) -> DealId:
        return self.position.deal

    @property
    def side(self) -> int:
        return 1 if self.own.energy_wh > 0 else -1

    @property
    def is_short(self) -> bool:
        return self.state == "decided" and abs(self.own.traded_wh) < abs(self.own.energy_wh)

    @property
    def others(self) -> list[SlotOrder]:
        others = (order for order in self.parties or () if order.member != self.own.member)
        return sorted(order for order in others if order.energy_wh or order.traded_wh)

    def on_side(self, side: int) -> list[SlotOrder]:
        """Nobody trades with itself, so the member is not on the side that it faces."""
        orders = (order for order in self.parties or () if order.energy_wh * side > 0)
        return [order for order in orders if side == self.side or order.member != self.own.member]


@dataclass(frozen=True)
class MemberSlot:
    history: History
    record: DayRecord
    day: TradingDay
    number: int
    street: Mapping[str, DayRecord]
    """The same day in each ledger that is at hand."""
    now: float | None = None
    """On the trading clock, if its node is running."""

    @cached_property
    def charter(self) -> Charter:
        return self.history.charter_on(self.day.date)

    @property
    def fees(self) -> Ints:
        return self.charter.fees(self.day.date)

    @cached_property
    def timetable(self) -> Timetable:
        return Timetable(self.history.directory.charter, Period(self.day.date, 1))

    @cached_property
    def last_gate(self) -> int:
        last = self.history.ledger.last_of()
        return last.gate if last else 0

    @property
    def is_trading(self) -> bool:
        """A new live node begins with the day after its first start."""
        first, has_begun = self.history.ledger.first_day(), self.now is None or self.day.start <= self.now
        is_too_early = self.day.date < first if first else has_begun
        return self.charter.roster[self.record.owner].trades_on(self.day.date) and not is_too_early

    def not_reached(self, step: Step) -> str:
        """Why the ledger cannot tell of that step yet. Empty if it can."""
        if (gate := self.gate(step)) < self.last_gate or (self.now and self.now > gate + GATE_SPACING_S):
            return ""
        is_behind = self.now is None and not self.charter.run and gate < time.time()
        return "Its ledger ends before this." if is_behind else "This is still to come."

    @cached_property
    def deals(self) -> list[SlotDeal]:
        """In the order of the timetable. Some have nothing for this slot."""
        positions = sorted(self.record.positions.values(), key=lambda held: self.gate(held.deal.step))
        # Left out are a sum that has failed, and a convener's part in the deal above its own.
        told = (p for p in positions if not p.is_summed or (len(p.orders) and (p.reserved or p.parties)))
        return [deal for position in told for deal in self._seen(position)]

    def gate(self, step: Step) -> int:
        return self.timetable.gate(step)

    def settling(self, kind: str) -> Step:
        """The first step of a stage after the day, as the day was last settled."""
        return Step(stage_name(kind, self.record.later), self.day.date, 1)

    def deals_in(self, stage: str) -> list[SlotDeal]:
        """A share of a sum may rest on the orders of an earlier settlement."""
        counted = [d for d in self.deals if d.position.share and d.id.step.kind == stage.partition("+")[0]]
        return counted or [deal for deal in self.deals if deal.id.step.stage == stage]

    def before(self, step: Step, *, with_stage: bool = False) -> DayRecord:
        """The day with only the deals of earlier steps, and if asked all of this one's stage."""
        own = {deal.id for deal in self.deals_in(step.stage)} if with_stage else ()
        kept = self.record.before_sums(step.kind).positions
        earlier = {
            deal: position
            for deal, position in self.record.positions.items()
            if deal in own or (deal in kept and self.gate(deal.step) < self.gate(step))
        }
        return replace(self.record, positions=earlier)

    def sides_left_wh(
        self, step: Step, *, with_stage: bool = False, own_only: bool = False
    ) -> tuple[int, int]:
        """What it still lacks, and has spare: as it expected in that stage, or else by the meter."""
        record = self.before(step, with_stage=with_stage)
        if step.stage in record.forecasts:
            worth = record.worth(step.stage, 0) if with_stage else record.worth(step.stage, 0, wave=1)
            lacking_wh, spare_wh = record.beyond_contracts_wh(worth.likeliest_wh)
        else:
            lacking_wh, spare_wh = record.unsettled_wh(own_only=own_only)
        return int(lacking_wh[self.number]), int(spare_wh[self.number])

    def left_wh(self, step: Step, *, with_stage: bool = False) -> int:
        """Of its net, which is all that forecasts and batteries deal in. Spare energy is negative."""
        lacking_wh, spare_wh = self.sides_left_wh(step, with_stage=with_stage)
        if step.stage in self.record.forecasts or not self.record.can_settle:
            return lacking_wh - spare_wh
        delivered = self.before(step, with_stage=with_stage).delivered()
        import_wh, export_wh = (int(wh[self.number]) for wh in delivered.two_way_left_wh(self.record.metered))
        return max(0, lacking_wh - import_wh) - max(0, spare_wh - export_wh)

    @cached_property
    def sellers(self) -> set[str]:
        """The producers that call the member to their auctions."""
        return set(neighbours_in(self.charter).on(self.day.date).sellers(self.record.owner))

    def lots_in(self, stage: str) -> list[SlotOrder]:
        """What its sellers offered for the slot, as far as a ledger at hand tells."""
        records = self.record, *(self.street[name] for name in sorted(self.sellers & self.street.keys()))
        lots = (
            self._orders(deal, deal.convener, held.call.orders)[0]
            for record in records
            for deal, held in record.deals.items()
            if deal.step.stage == stage and deal.convener in self.sellers
        )
        return [lot for lot in lots if lot.energy_wh]

    def _seen(self, position: Position) -> Iterator[SlotDeal]:
        deal, owner = position.deal, self.record.owner
        held = self.record.deals[deal]
        bookings = zip(position.bookings.tolist(), position.counterparties.tolist(), strict=True)
        trades = [
            SlotTrade(position.parties[party], energy_wh, price)
            for (slot, energy_wh, price), party in bookings
            if slot == self.number
        ]
        sides = self._orders(deal, owner, position.orders, position.fills)
        call, tables, parties = SlotOrder(deal.convener, 0, 0, 0), list[Orders](), None
        if not position.is_summed:
            call = self._orders(deal, deal.convener, held.call.orders)[0]
            tables, parties = self._all_parties(deal, held)
        for own in sides:
            its_trades = [trade for trade in trades if not sides[1:] or trade.energy_wh * own.energy_wh > 0]
            yield SlotDeal(position, self._state(position), own, its_trades, call, parties, tables)

    def _state(self, position: Position) -> State:
        if position.deal in self.record.doubts:
            return "in doubt"
        if position.deal in self.record.lapsed:
            return "lapsed"
        if position.reserved:
            return "refused"
        return "decided" if self.record.owner in position.parties else "left out"

    def _all_parties(self, deal: DealId, own: DealRecord) -> tuple[list[Orders], list[SlotOrder] | None]:
        convener = self.record if deal.convener == self.record.owner else self.street.get(deal.convener)
        if not (convener and (held := convener.deals.get(deal)) and held.outcome):
            return [], None
        # Two different outcomes, or one that makes no sense, are for the audit to report.
        with suppress(LookupError, PeerError):
            require((own.outcome or held.outcome).content == held.outcome.content, "another outcome")
            trades, names = unpack(held.outcome.attachment, TRADE), convener.positions[deal].parties
            tables = [held.call.orders, *(held.offers[name].orders for name in names[1:])]
            return tables, [
                order
                for party, name in enumerate(names)
                for order in self._orders(deal, name, tables[party], fills_of(trades, party))
            ]
        return [], None

    def _orders(
        self, deal: DealId, member: str, orders: Orders, fills: Fills | None = None
    ) -> list[SlotOrder]:
        """One, or else its purchase and its sale."""
        in_slot, side = orders[:, ORDER.slot] == self.number, orders[:, ORDER.energy_wh].clip(-1, 1)
        fills = empty(FILL) if fills is None else fills
        traded_wh = sum_by(fills[:, FILL.order], fills[:, FILL.energy_wh], len(orders)) * side
        if deal.step.kind == STORAGE:
            # Its orders are as wide as its battery's power. What it brings to the cluster is its need.
            mate = MateDay.of(orders)
            need_wh, bought_wh = int(mate.need_wh[self.number]), int(traded_wh[in_slot].sum())
            if not mate.terms.top and bought_wh * (bought_wh - need_wh) > 0:
                # It has traded a register with a real battery.
                need_wh = int(orders[in_slot & (side * bought_wh > 0), ORDER.energy_wh].sum())
            limit = (mate.limit if need_wh > 0 else mate.floor)[self.number]
            return [SlotOrder(member, need_wh, int(limit), bought_wh)]
        sides = [in_slot & (side == way) for way in (1, -1)]
        parts = [part for part in sides if part.any()] or [in_slot]
        return [self._order(deal, member, orders[part], int(traded_wh[part].sum())) for part in parts]

    @staticmethod
    def _order(deal: DealId, member: str, rows: Orders, traded_wh: int) -> SlotOrder:
        energy_wh = int(rows[:, ORDER.energy_wh].sum())
        # The buyer takes any price from a cooperative's member. Its tariff bounds what it pays them all.
        limits = rows[:, TARIFF if deal.step.kind == COOPERATIVE and energy_wh > 0 else ORDER.limit].tolist()
        return SlotOrder(member, energy_wh, (max if energy_wh > 0 else min)(limits, default=0), traded_wh)
