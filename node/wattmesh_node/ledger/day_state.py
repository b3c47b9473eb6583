"""What a member knows of one trading day, and all that follows from it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import TYPE_CHECKING, Self

import numpy as np
from msgspec import Struct

from wattmesh_node.ledger import records
from wattmesh_node.ledger.profiles import PlanNotes, Valuation
from wattmesh_node.ledger.records import Closing, Tally, Witness
from wattmesh_node.ledger.signed import SignedOrders
from wattmesh_node.ledger.sums import StageSums
from wattmesh_orchestrator.accounts.battery_kinds import MeasuredBattery, NoBattery, PlannedBattery
from wattmesh_orchestrator.accounts.books import Flows, bill, book, net_at_grid_wh
from wattmesh_orchestrator.accounts.cuts import beyond_meter, taken_back
from wattmesh_orchestrator.accounts.deliveries import Deliveries
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.monthly import Month
from wattmesh_orchestrator.accounts.positions import Position, delivered_wh, free_wh, net_trades
from wattmesh_orchestrator.accounts.worth import Worth
from wattmesh_orchestrator.auction.delivery import DeliveryRule
from wattmesh_orchestrator.deal.rule import Rule
from wattmesh_orchestrator.deal.sum_rule import Share, SumRule
from wattmesh_protocol.charter import MAX_WAVES
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.markets import CLUSTERING, DECLARED, STORAGE, UNDO
from wattmesh_protocol.messages import (
    DealId,
    Signed,
    Step,
)
from wattmesh_protocol.tables import ORDER, Bookings, Orders
from wattmesh_protocol.timetable import STAGES
from wattmesh_protocol.units import Ints, bounded_wh

if TYPE_CHECKING:
    from wattmesh_orchestrator.scheduling.flexibility import Flexibility


class DealRecord(Struct):
    """The convener holds every offer and all trades. A member holds its own offer and its own fills."""

    call: SignedOrders
    offers: dict[str, SignedOrders]
    outcome: Signed | None = None
    disputed: Signed | None = None
    """An outcome that breaks the member's offer, or that differs from the one it already has."""
    witnesses: tuple[Witness, ...] = ()
    own_orders: Orders | None = None
    """In a sum, what it has sealed. A convener that adds up for another has none in that one's deal."""
    seeds: dict[str, bytes] = {}
    tallies: tuple[Tally, ...] = ()


@dataclass(slots=True)
class DayState:
    owner: str
    rules: Mapping[str, Rule]
    forecasts: dict[str, MeteredDay] = field(default_factory=dict)
    guessed: tuple[int, ...] = ()
    """The slots whose prices on record are a guess."""
    untradable: tuple[int, ...] = ()
    """Those that were when the last stage ahead of the day began. A contract for one could make it lose."""
    valuations: list[Valuation] = field(default_factory=list)
    deals: dict[DealId, DealRecord] = field(default_factory=dict)
    positions: dict[DealId, Position] = field(default_factory=dict)
    doubts: dict[DealId, None] = field(default_factory=dict)
    """The deals in which the member has orders, and knows no outcome yet."""
    callers: dict[Step, set[str]] = field(default_factory=dict)
    """Whose calls are on record, or were heard by the running node and left unanswered."""
    plan: MeteredDay | None = None
    """The scheduled load and generation, and the prices that they were planned against."""
    plan_notes: PlanNotes | None = None
    plan_marks: Ints | None = None
    """A planned battery's, where the plan has fixed them."""
    own_marks: Ints | None = None
    flexibility: "Flexibility | None" = None
    """How the plan could still change. It tells of each appliance, so only the running node has it."""
    unpriced: MeteredDay | None = None
    """The load and generation as metered, where the reading had to wait for prices."""
    meter: MeteredDay | None = None
    replaced: tuple[MeteredDay, ...] = ()
    """Its readings before the last one."""
    level: int | None = None
    closing: Closing | None = None
    """None again while the day is reopened."""
    closings: list[Closing] = field(default_factory=list)
    later: int | None = None
    """As in the steps that last settled it again."""
    booked: date | None = None
    """As in its last reopening. Its first closing belongs to the day itself."""
    has_cuts: bool = False
    """Whether it was settled again under the rule of `cuts`."""
    lapsed: dict[DealId, None] = field(default_factory=dict)
    sums: dict[str, StageSums] = field(default_factory=dict)
    """By the kind of their stage."""
    is_short_handed: bool = False
    """Whether the running node has counted a member missing, as the day was reopened."""
    summed: set[str] = field(default_factory=set)
    """The stages whose sums are over for this member, so that it takes no further turn in them."""

    def place_in(self, month: Month) -> None:
        """Tells its reading what the month's other days leave it to pay."""
        if month and self.meter:
            self.meter = replace(self.meter, month=month)

    @property
    def priced(self) -> MeteredDay | None:
        """Once the day has prices on record it keeps them, but for guesses: orders rest on them.

        Its first forecast has the whole tariff, where that of a later plan has only the prices.
        """
        return self.meter or next(iter(self.forecasts.values()), None)

    @property
    def last_forecast(self) -> MeteredDay | None:
        return next((day for stage, day in reversed(self.forecasts.items()) if stage != records.TARIFF), None)

    @property
    def prices(self) -> tuple[Ints, Ints] | None:
        return self.priced.prices if self.priced else None

    @property
    def steering(self) -> Ints | None:
        """What a planned battery follows, once that is fixed."""
        steered = self.forecasts.get(records.STEERED)
        if steered and isinstance(steered.battery, PlannedBattery):
            return steered.battery.marks
        return self.plan_marks

    @property
    def awaits_prices(self) -> bool:
        return self.unpriced is not None and self.meter is None

    @property
    def is_begun(self) -> bool:
        return bool(self.forecasts or self.deals or self.plan or self.meter or self.unpriced)

    def standing(self, later: int | None) -> dict[tuple[str, str], Bookings]:
        """By market and peer, what earlier settlements have traded in pairs, and none has taken back."""
        return net_trades(
            position
            for deal, position in self.positions.items()
            if position.rule.delivers and not (position.rule.is_ahead or position.is_summed)
            if deal.step.later != later or deal.step.kind in UNDO
        )

    def cuts(self) -> list[Position]:
        """Takes back what stands of its deliveries beyond its meter, as their other sides are away."""
        if not (self.has_cuts and self.can_settle):
            return []
        made = {p.rule.market: d.step for d, p in self.positions.items() if isinstance(p.rule, DeliveryRule)}
        standing = self.standing(self.later) if made else {}
        if not (standing := {key: rows for key, rows in standing.items() if key[0] in made}):
            return []
        contracts = {deal: position for deal, position in self.positions.items() if position.rule.is_ahead}
        had_wh = replace(self, positions=contracts).unsettled_wh()
        return [
            taken_back(DealId(made[market], peer), self.rules[DECLARED[market].undo], rows)
            for (market, peer), rows in beyond_meter(standing, *had_wh).items()
        ]

    def delivered(self) -> Deliveries:
        return Deliveries.of([*self.positions.values(), *self.cuts()], len(self.metered.load_wh))

    def sums_in(self, kind: str) -> StageSums:
        if kind not in self.sums:
            if not isinstance(rule := self.rules[kind], SumRule):
                raise PeerError("a sum in a stage that has none")
            self.sums[kind] = StageSums(self.owner, rule)
        return self.sums[kind]

    def share(self, kind: str) -> Share | None:
        return next(
            (p.share for deal, p in self.positions.items() if p.share and deal.step.kind == kind), None
        )

    def before_sums(self, kind: str) -> Self:
        """Without the sums of this stage and the later ones, as new orders take the place of the old."""
        if not self.sums or self.sums.keys().isdisjoint(coming := STAGES[STAGES.index(kind) :]):
            return self
        kept = {d: p for d, p in self.positions.items() if not (p.is_summed and d.step.kind in coming)}
        return replace(self, positions=kept)

    @property
    def lacks_share(self) -> bool:
        return any(sums.lost for sums in self.sums.values())

    @property
    def keeps_its_orders(self) -> bool:
        """Whether its orders stay in the totals as they are, as it has lost them or their readings."""
        if not self.sums or (meter := self.meter) is None:
            return False
        return self.lacks_share or bool((meter.load_wh + meter.generation_wh)[~meter.is_known].any())

    def is_behind(self) -> bool:
        """Whether the day has been settled again, and a total does not hold the member's newest orders."""
        is_changed = self.later is not None or any(sums.news for sums in self.sums.values())
        return (
            is_changed
            and not self.keeps_its_orders
            and not all(sums.is_current(self.later) for sums in self.sums.values() if sums.parts)
        )

    def is_unfinished(self) -> bool:
        """Whether the day has been settled again only in part."""
        # Its cluster may have settled again without it, and given it some of what it had ordered in the pool.
        is_outrun = STORAGE in self.sums and self.sums[STORAGE].news and self.is_overdrawn()
        is_behind = self.keeps_its_orders or self.is_behind()
        return bool(is_outrun or is_behind or (self.later is not None and self.standing(self.later)))

    def is_overdrawn(self) -> bool:
        """Whether it has settled more than its meter shows."""
        return bool(self.delivered().overdrawn_wh(self.metered, self.level or 0).any())

    def deliveries(self) -> list[Position]:
        return [position for position in self.positions.values() if position.rule.delivers]

    def contracts(self, market: str | None = None) -> list[Position]:
        """Energy promised ahead of the day, in one market or in all."""
        ahead = [p for p in self.positions.values() if p.rule.is_ahead and p.rule.binds]
        return [position for position in ahead if position.rule.market == market] if market else ahead

    def uncontracted_wh(self, expected: MeteredDay) -> tuple[Ints, Ints]:
        """What the member expects to lack and to have spare, beyond its battery and its contracts."""
        return self.beyond_contracts_wh(expected.alone[0])

    def beyond_contracts_wh(self, net_wh: Ints) -> tuple[Ints, Ints]:
        """A firm contract is as good as energy, so it can be traded back. A metered one is not."""
        contracts = self.contracts()
        if firm := [held for held in contracts if held.rule.delivers]:
            net_wh = bounded_wh(net_wh - delivered_wh(firm, net_wh.shape[-1]))
        if self.untradable:
            net_wh = net_wh * ~np.isin(np.arange(net_wh.shape[-1]), self.untradable)
        return free_wh(net_wh, [held for held in contracts if held.reserved or not held.rule.delivers])

    def valuation(self, stage: str, wave: int = MAX_WAVES + 1) -> Valuation:
        """By default the last, which is for the plan as it follows all that the stage has won."""
        held = (own for own in reversed(self.valuations) if own.stage == stage and own.wave <= wave)
        return next(held, Valuation(stage))

    def worth(self, stage: str, fee: Ints | int, wave: int = MAX_WAVES + 1) -> Worth:
        """As the member saw it in a stage for which it has a forecast."""
        return self.valuation(stage, wave).worth(self.forecasts[stage], fee)

    def cluster(self) -> list[str]:
        """The member and its mates, by name."""
        for position in self.in_stage(CLUSTERING):
            numbers = {position.parties[party]: number for party, number in position.notice.tolist()}
            if self.owner in numbers:
                return sorted(name for name, number in numbers.items() if number == numbers[self.owner])
        return []

    def in_stage(self, stage: str) -> list[Position]:
        return [position for deal, position in self.positions.items() if deal.step.stage == stage]

    def last_in(self, stage: str) -> list[Position]:
        """Also the share of a sum that has since been settled again."""
        return [p for d, p in self.positions.items() if stage == (d.step.kind if p.share else d.step.stage)]

    @property
    def can_settle(self) -> bool:
        return self.meter is not None and (self.level is not None or not self.meter.battery.model)

    def bought_wh(self) -> Ints:
        """Less what it has sold, as its battery sees it."""
        return self.delivered().net_wh(self.metered)

    def unsettled_wh(self, *, own_only: bool = False) -> tuple[Ints, Ints]:
        """What is lacking and spare after the deals so far and the battery, less what is reserved.

        `own_only` leaves out what a measured battery has drawn from the grid, given to it, or let pass.
        """
        meter, delivered = self.metered, self.delivered()
        bought_wh = delivered.net_wh(meter)
        if not self.can_settle:
            return bought_wh * 0, bought_wh * 0
        left_wh = meter.net_wh - bought_wh
        if not isinstance(meter.battery, NoBattery):
            flow_wh = meter.battery_wh(self.level or 0, bought_wh)[0]
            is_cut = own_only and isinstance(meter.battery, MeasuredBattery)
            left_wh -= flow_wh.clip(meter.net_wh.clip(max=0), meter.net_wh.clip(min=0)) if is_cut else flow_wh
        reserved = [position for position in self.deliveries() if position.reserved]
        lacking_wh, spare_wh = free_wh(left_wh, reserved, delivered.two_way_left_wh(meter))
        if own_only and isinstance(meter.battery, MeasuredBattery):
            has_taken, has_given = meter.battery.steered
            import_wh, export_wh = meter.sides_wh(meter.net_by_own_plan_wh())
            lacking_wh = np.where(has_taken, np.minimum(lacking_wh, import_wh), lacking_wh)
            spare_wh = np.where(has_given, np.minimum(spare_wh, export_wh), spare_wh)
        return lacking_wh, spare_wh

    def offered_wh(self, market: str) -> Ints:
        """Rows of the most that it expected to lack, and to have spare, as it made a market's contracts."""
        most_wh = np.zeros((2, len(self.metered.load_wh)), np.int64)
        contracts = self.contracts(market)
        for stage in {held.deal.step.stage for held in contracts} & self.forecasts.keys():
            # An intraday forecast also covers slots that are past, and must not cut their contracts.
            own = (held for held in contracts if held.deal.step.stage == stage)
            slots = np.concatenate([held.orders[:, ORDER.slot] for held in own])
            expected_wh = self.worth(stage, 0).likeliest_wh[slots]
            most_wh[:, slots] = np.maximum(most_wh[:, slots], [expected_wh, -expected_wh])
        return most_wh

    def level_after(self, level: int) -> int:
        battery = self.metered.battery
        if isinstance(battery, MeasuredBattery) and not self.is_of_first_release:
            return battery.level_after(level)
        return self.metered.battery_wh(level, self.bought_wh())[1]

    @property
    def is_of_first_release(self) -> bool:
        """Whether release 0.1.0 closed it. It then keeps that release's levels and saving."""
        return bool(self.closings) and not self.closings[0].awaits_invoice

    def books(self, fee: Ints | int) -> list[Flows]:
        return book(self.metered, [*self.positions.values(), *self.cuts()], fee, self.level or 0)

    def closing_for(self, books: list[Flows]) -> Closing:
        meter = self.metered
        levels = (self.level_after(self.level or 0), meter.alone[1]) if meter.battery.model else (0, 0)
        own_plan = str(meter.bill_by_own_plan()) if meter.has_own_plan else ""
        month = meter.month_at_closing(net_at_grid_wh(meter, books)) if meter.charges.parts else {}
        return Closing(str(bill(books)), str(meter.bill_alone()), *levels, own_plan=own_plan, month=month)

    @property
    def metered(self) -> MeteredDay:
        if self.meter is None:
            raise LookupError("the day has not been metered")
        return self.meter

    def note_callers(self, step: Step, callers: Iterable[str]) -> None:
        self.callers.setdefault(step, set()).update(callers)
