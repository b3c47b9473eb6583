"""What the roles of all markets draw on, and how a group takes turns to convene."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from wattmesh_node.bookkeeper import Bookkeeper
from wattmesh_node.deals.role import Role
from wattmesh_node.deals.seat import Seat
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.books import MeteredDay
from wattmesh_orchestrator.neighbours import turns
from wattmesh_orchestrator.positions import delivered_wh, free_wh
from wattmesh_protocol.messages import Step
from wattmesh_protocol.orders import empty
from wattmesh_protocol.timetable import TURNS
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, Ints


class Trader(Role):
    """Made for one step."""

    def __init__(
        self, step: Step, day: DayRecord, seat: Seat, settings: NodeSettings, books: Bookkeeper
    ) -> None:
        self.seat = seat
        self.settings = settings
        self.books = books
        self.day = day
        self.ring = seat.neighbours.on(step.day)

    def groups(self, step: Step) -> Sequence[Sequence[str]]:
        """The groups that the member deals with, each in an order on which all agree."""
        return ()

    def limit(self, prices: MeteredDay) -> Ints:
        """The buyer pays the network fee, so its limit leaves room for it."""
        return np.maximum(prices.import_price - self.seat.charter.fee, -MAX_PRICE)

    def uncontracted_wh(self, step: Step) -> tuple[Ints, Ints]:
        """What the member expects to lack and to have spare, beyond its battery and its contracts.

        A firm contract is as good as energy, so a newer forecast can trade it back. A metered one is not.
        """
        expected_wh, _ = self.books.expect(step).alone()
        contracts = self.day.contracts()
        left_wh = np.clip(expected_wh - delivered_wh(contracts, len(expected_wh)), -MAX_WH, MAX_WH)
        return free_wh(left_wh, [held for held in contracts if held.reserved or not held.rule.delivers])


class GroupTrader(Trader):
    """One member convenes the group. If no call is heard, the next wave is the next member's turn."""

    @abstractmethod
    def orders(self, step: Step) -> Ints | None:
        """The same whether it calls or offers. None stays out, and leaves its turn to the next."""

    def audience(self, step: Step) -> Sequence[str]:
        return (
            [name for name in self.groups(step)[0] if name != self.seat.name] if self.convenes(step) else []
        )

    def conveners(self, step: Step) -> Sequence[str]:
        return [name for name in self._on_turn(step) if name != self.seat.name]

    def convenes(self, step: Step) -> bool:
        return self.seat.name in self._on_turn(step)

    def call(self, step: Step) -> Ints | None:
        return self.orders(step)

    def offers(self, step: Step, calls: Mapping[str, Ints]) -> Sequence[Ints]:
        orders = self.orders(step)
        return [empty(1) if orders is None else orders]

    def _unserved(self, step: Step) -> list[Sequence[str]]:
        """The groups from which no call has come in an earlier turn."""
        turn = (step.wave - 1) % TURNS
        earlier = {Step(step.stage, step.day, step.wave - 1 - back) for back in range(turn)}
        served = {deal.convener for deal in (*self.day.heard, *self.day.deals) if deal.step in earlier}
        return [group for group in self.groups(step) if group and served.isdisjoint(group)]

    def _on_turn(self, step: Step) -> list[str]:
        turn = (step.wave - 1) % TURNS
        return [name for group in self._unserved(step) for name in turns(group, step.day)[turn : turn + 1]]
