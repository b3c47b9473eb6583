"""Names members whose ledgers show a habit that pays them. No one day proves it, so it fails no audit."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from wattmesh._audit.former import former_rule
from wattmesh_node.deals.outcomes import check_offer, decide
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.signed import SignedOrders
from wattmesh_orchestrator.accounts.positions import Position, committed
from wattmesh_orchestrator.deal.sum_rule import settle
from wattmesh_protocol.charter import SECTION_SIZE, Charter
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.markets import ASSOCIATION, AUCTION_STAGES, DELIVERY, ESTIMATE, POOL
from wattmesh_protocol.messages import DealId
from wattmesh_protocol.tables import CONVENER, TRADE, Booking, Trade, unpack

_BOAST = 3
_SLACK_WH = 2000
# On a poor network every convener misses offers.
_TIMES_THE_OTHERS = 5


class Habit(NamedTuple):
    text: str
    least_days: int


OFFERS_TOO_MUCH = Habit("has offered over three times what it had", 5)
SKIPS_DELIVERIES = Habit("has left its contracts unsettled, and gone to the pool", 4)
LEAVES_OUT = Habit("has left out offers as convener, and traded more for it", 2)
KEEPS_OUT = Habit(LEAVES_OUT.text, 5)
"""For a large pool's conveners. They serve every day, so on a poor network they miss more than the others."""


@dataclass(slots=True)
class Conduct:
    """Counts of days, which add up."""

    chances: Counter[tuple[str, Habit]] = field(default_factory=Counter)
    taken: Counter[tuple[str, Habit]] = field(default_factory=Counter)
    left_out: Counter[str] = field(default_factory=Counter)
    """By convener, the offers that members hold and its outcomes lack."""

    @classmethod
    def of(cls, charter: Charter, records: Mapping[str, DayRecord]) -> "Conduct":
        conduct, void = cls(), dict[DealId, list[SignedOrders]]()
        for name, record in records.items():
            for deal, position in record.positions.items():
                if position.parties and name not in position.parties:
                    void.setdefault(deal, []).append(record.deals[deal].offers[name])
            if record.meter and record.later is None:
                conduct._note(name, OFFERS_TOO_MUCH, _boasts(record))
                conduct._note(name, SKIPS_DELIVERIES, _skips(record, records))
        is_large = len(charter.members) > SECTION_SIZE
        for name, record in records.items() if is_large else ():
            if any(held.deal.convener == name for held in record.in_stage(POOL) if held.is_summed):
                conduct.chances[name, KEEPS_OUT] = 1
        for deal, offers in void.items():
            is_daily = deal.step.kind == POOL and conduct.chances[deal.convener, KEEPS_OUT]
            conduct.left_out[deal.convener] += 0 if is_daily else len(offers)
            if deal.convener in records and _gains_by(charter, records, deal, offers):
                conduct.taken[deal.convener, KEEPS_OUT if is_daily else LEAVES_OUT] = 1
        return conduct

    def add(self, day: "Conduct") -> None:
        self.chances.update(day.chances)
        self.taken.update(day.taken)
        self.left_out.update(day.left_out)

    def named(self) -> Iterator[tuple[str, str]]:
        for (name, habit), days in sorted(self.taken.items()):
            is_habit = days >= habit.least_days and 3 * days >= 2 * self.chances[name, habit]
            usual = sorted(count for other, count in self.left_out.items() if other != name)[-3:-2] or [0]
            if is_habit and (habit != LEAVES_OUT or self.left_out[name] > _TIMES_THE_OTHERS * usual[0]):
                yield name, f"{habit.text}, on {days} days"

    def _note(self, name: str, habit: Habit, is_taken: bool | None) -> None:
        self.chances[name, habit] += is_taken is not None
        self.taken[name, habit] += bool(is_taken)


def _boasts(record: DayRecord) -> bool | None:
    """By load and generation, as what is left of two large figures can be nothing by chance."""
    meter, forecasts = (
        record.metered,
        [day for stage, day in record.forecasts.items() if stage in (*AUCTION_STAGES, ASSOCIATION)],
    )
    if not ((declared := record.in_stage(ESTIMATE)) or forecasts) or not meter.is_known.any():
        return None
    is_known = meter.is_known
    estimate_wh = -sum(int(held.orders[:, 1].clip(max=0) @ is_known[held.orders[:, 0]]) for held in declared)
    load_wh = max((int(day.load_wh @ is_known) for day in forecasts), default=0)
    generation_wh = max([estimate_wh, *(int(day.generation_wh @ is_known) for day in forecasts)])
    pairs = (load_wh, meter.load_wh), (generation_wh, meter.generation_wh)
    return any(offered_wh > _BOAST * had_wh.sum() + _SLACK_WH for offered_wh, had_wh in pairs)


def _skips(record: DayRecord, records: Mapping[str, DayRecord]) -> bool | None:
    """None unless it was up that night, and had energy to deliver, or to claim from a seller that called."""
    if record.in_stage(DELIVERY):
        return False
    contracts = [held for held in record.contracts("auction") if not (held.reserved or held.rule.delivers)]
    due = (
        held
        for held in contracts
        if (seller := held.deal.convener) == record.owner
        or (
            seller in records
            and any(own.deal.convener == seller for own in records[seller].in_stage(DELIVERY))
        )
    )
    slot, energy_wh, _ = Booking(*committed(due).T)
    is_due = (np.sign(energy_wh) * record.metered.alone[0][slot] > 0).any()
    return True if is_due and record.in_stage(POOL) else None


def _gains_in_sum(records: Mapping[str, DayRecord], own: Position, left_out: list[SignedOrders]) -> bool:
    kind, convener = own.deal.step.kind, own.deal.convener
    sums = records[convener].sums[kind]
    if own.share is None or sums.newest is None:
        return False
    root, omitted = sums.newest.basis.root, {offer.message.author for offer in left_out}
    parts = {
        name: record.sums[kind].parts.get(root) for name, record in records.items() if kind in record.sums
    }
    others = [
        p.position.orders
        for name, p in parts.items()
        if p and name != convener and (p.rounds or name in omitted)
    ]
    fair = settle(sums.rule, [own.orders, *others], own.share.terms)[0]
    return bool(own.share.energy_wh.sum() > 1.02 * fair.energy_wh.sum())


def _gains_by(
    charter: Charter, records: Mapping[str, DayRecord], deal: DealId, left_out: list[SignedOrders]
) -> bool:
    with suppress(PeerError, KeyError, ValueError):
        record = records[deal.convener]
        held, position = record.deals[deal], record.positions[deal]
        if position.is_summed:
            return deal.step.later is None and _gains_in_sum(records, position, left_out)
        rule = former_rule(charter, deal.step.kind, held.call.orders) or position.rule
        for offer in left_out:
            check_offer(offer, held.call, rule, charter.day(deal.step.day).slots)
        decided = decide(held.call, [*held.offers.values(), *left_out], rule, charter.seed)
        trades = Trade(*unpack(decided[1], TRADE).T)
        fair_wh = np.sum(trades.energy_wh, where=(trades.seller == CONVENER) | (trades.buyer == CONVENER))
        return bool(abs(Booking(*position.bookings.T).energy_wh).sum() > 1.02 * fair_wh)
    return False
