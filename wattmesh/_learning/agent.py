"""A member whose bids a learner sets: what it sees, and how its action changes its orders.

An action moves the member's own orders, so zeros are the default bids under every setting. Its quantities go
on record as its forecast, so delivery cuts an inflated one as it does for any member.
"""

from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from wattmesh_deploy.simulation.unrecorded import UnrecordedMember
from wattmesh_node.books.valuer import Valuer
from wattmesh_node.ledger import records
from wattmesh_node.markets.auction import AuctionRole
from wattmesh_orchestrator.accounts.positions import committed
from wattmesh_orchestrator.accounts.worth import Worth
from wattmesh_orchestrator.auction.user_strategy import ChosenPrices
from wattmesh_protocol.markets import AUCTION_STAGES
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import DAY_S, TradingDay
from wattmesh_protocol.tables import Booking, Order, Orders, pack, table
from wattmesh_protocol.units import MAX_PRICE, PRICE_SCALE, WH_PER_KWH, Floats, Ints, bounded_wh

Observation: TypeAlias = dict[str, NDArray[np.float32]]

AHEAD = ("lacking_kwh", "spare_kwh", "limit", "floor", "worth_buying", "worth_selling")
LAST_AUCTIONS = ("last_won_kwh", "last_price")
LAST_CLOSED = ("closed_net_kwh", "closed_traded_kwh")
SEEN_BY_SLOT = (*AHEAD, *LAST_AUCTIONS, *LAST_CLOSED)
WEEKDAY = "weekday"


class Action(NamedTuple):
    """From -1 to 1 for each slot, where 0 is what the member would do by itself."""

    buy: Floats
    limit: Floats
    opening: Floats
    sell: Floats
    floor: Floats
    ask: Floats


@dataclass(eq=False)
class _AgentsRole(AuctionRole):
    """Prices move only between the member's tariffs, so that no metered contract makes it lose."""

    actions: dict[date, Action]
    restated: set[tuple[date, str]]

    @cached_property
    def worth(self) -> Worth:
        """Its quantities go on record as what it expects, so that delivery holds it to them."""
        worth, step, action = Valuer(self.home).worth(self.step), self.step, self._action
        if (step.day, step.stage) in self.restated or not (action.buy.any() or action.sell.any()):
            return worth
        self.restated.add((step.day, step.stage))
        more = np.where(worth.cases_wh > 0, action.buy, action.sell)
        cases_wh = bounded_wh(np.rint(worth.cases_wh * (1 + more)).astype(np.int64))
        valuation = msgspec.structs.replace(self.day.valuation(step.stage), cases=pack(cases_wh))
        self.journal.add(step.day, records.WORTH, valuation)
        return replace(worth, cases_wh=cases_wh)

    def sales(self, chosen: ChosenPrices) -> Orders:
        return self._repriced(super().sales(chosen), self._action.floor)

    def purchases(self, chosen: ChosenPrices) -> Orders:
        return self._repriced(super().purchases(chosen), self._action.limit)

    def ask(self, chosen: ChosenPrices) -> Ints:
        return _moved(super().ask(chosen), self._action.ask, *self._tariffs)

    def opening(self, chosen: ChosenPrices) -> Ints:
        way = self._action.opening
        if chosen.opening is not None:
            return _moved(chosen.opening, way, *self._tariffs)
        return np.where(way > 0, _moved(self._tariffs[0], way, *self._tariffs), -MAX_PRICE)

    @property
    def _action(self) -> Action:
        return self.actions[self.step.day]

    @cached_property
    def _tariffs(self) -> tuple[Ints, Ints]:
        expected = self.expected
        return expected.export_price, self.limit(expected)

    def _repriced(self, blocks: Orders, way: Floats) -> Orders:
        (slot, energy_wh, price), (least, most) = Order(*blocks.T), self._tariffs
        return table(Order(slot, energy_wh, _moved(price, way[slot], least[slot], most[slot])))


class Agent:
    """All that it sees comes from its own member's days."""

    def __init__(self, member: UnrecordedMember, slot_s: int) -> None:
        self._member, self._rows = member, DAY_S // slot_s
        self._actions: dict[date, Action] = {}
        self._last_day: date | None = None
        bidding = dict.fromkeys(AUCTION_STAGES, partial(_AgentsRole, actions=self._actions, restated=set()))
        self._usual = member.roles
        member.roles = replace(member.roles, by_stage={**member.roles.by_stage, **bidding})

    def act(self, day: TradingDay, action: Floats) -> None:
        """It holds in all of that day's auctions."""
        self._actions[day.date], self._last_day = Action(*action[:, _by_the_clock(day)]), day.date

    def observe(self, step: Step | None) -> Observation:
        """As the first auction of a day begins, or after the last day."""
        seen, weekday = np.zeros((len(SEEN_BY_SLOT), self._rows), np.float32), np.zeros(7, np.float32)
        member, journal = self._member, self._member.journal
        observation = dict(zip(SEEN_BY_SLOT, seen, strict=True))

        def show(names: tuple[str, ...], day: date, *values: Floats) -> None:
            rows = _by_the_clock(journal.charter_on(day).day(day))
            for name, own in zip(names, values, strict=True):
                observation[name][rows] = own

        if step:
            weekday[step.day.weekday()] = 1
        if step and step.day in member.period:
            show(AHEAD, step.day, *self._ahead(step))
        if self._last_day and self._last_day in member.period:
            show(LAST_AUCTIONS, self._last_day, *self._won(self._last_day))
        if journal.last_closed:
            record, books = journal.closed[day := journal.last_closed[0]]
            net_wh = record.metered.net_wh
            traded_wh = sum((f.energy_wh.sum(axis=0) for f in books if f.market == "auction"), net_wh * 0)
            show(LAST_CLOSED, day, net_wh / WH_PER_KWH, traded_wh / WH_PER_KWH)
        return observation | {WEEKDAY: weekday}

    def _ahead(self, step: Step) -> list[Floats]:
        role = self._usual.make(step, self._member.journal.day(step.day))
        assert isinstance(role, AuctionRole)
        expected, worth = role.expected, role.worth
        prices = role.limit(expected), expected.export_price, worth.most_paid, worth.if_spare
        energies = [energy_wh / WH_PER_KWH for energy_wh in role.open_wh(worth.likeliest_wh)]
        return [*energies, *(price / PRICE_SCALE for price in prices)]

    def _won(self, day: date) -> tuple[Floats, Floats]:
        """What it has agreed to buy less what it has agreed to sell, and the mean price of both."""
        journal = self._member.journal
        record, slots = journal.latest(day), journal.charter_on(day).day(day).slots
        won = Booking(*committed(record.contracts("auction")).T)
        size_wh = np.abs(won.energy_wh)
        net_wh, whole_wh, amount = (
            np.bincount(won.slot, each, slots) for each in (won.energy_wh, size_wh, size_wh * won.price)
        )
        return net_wh / WH_PER_KWH, amount / np.maximum(whole_wh, 1) / PRICE_SCALE


def _moved(price: Ints, way: Floats, least: Ints, most: Ints) -> Ints:
    """That part of the way up to `most`, or down to `least`. Prices keep their order."""
    room = np.maximum(np.where(way > 0, most - price, price - least), 0)
    moved: Ints = price + np.rint(way * room).astype(np.int64)
    return moved


@lru_cache(maxsize=16)
def _by_the_clock(day: TradingDay) -> Ints:
    """Each slot's place in a day of 24 hours. When the clocks change, an hour has no slots, or two sets."""
    times = (datetime.fromtimestamp(start, day.zone) for start in day.slot_starts().tolist())
    return np.array([(time.hour * 60 + time.minute) * 60 // day.slot_s for time in times])
