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

    def group(self, step: Step) -> Sequence[str]:
        """The members that take turns with this one, in an order on which they all agree."""
        return ()

    def limit(self, prices: MeteredDay) -> Ints:
        """The buyer pays the network fee, so its limit leaves room for it."""
        return np.maximum(prices.import_price - self.seat.charter.fee, -MAX_PRICE)

    def uncontracted_wh(self, step: Step) -> tuple[Ints, Ints]:
        """What the member expects to lack and to have spare, beyond its battery and its contracts.

        A firm contract is as good as energy, so a newer forecast can trade it back. A metered one is not.
        """
        expected_wh, _ = self.books.expect(step).alone()
        contracts = self.day.contracts("auction", "association")
        left_wh = np.clip(expected_wh - delivered_wh(contracts, len(expected_wh)), -MAX_WH, MAX_WH)
        return free_wh(left_wh, [held for held in contracts if held.reserved or not held.rule.delivers])


class GroupTrader(Trader):
    """One member convenes the group. If no call is heard, the next wave is the next member's turn."""

    @abstractmethod
    def orders(self, step: Step) -> Ints | None:
        """The same whether it calls or offers. None stays out, and leaves its turn to the next."""

    def audience(self, step: Step) -> Sequence[str]:
        own = self.seat.name
        return [name for name in self.group(step) if name != own] if self._convener(step) == own else []

    def conveners(self, step: Step) -> Sequence[str]:
        convener = self._convener(step)
        return [] if convener in (None, self.seat.name) else [convener]

    def call(self, step: Step) -> Ints | None:
        return self.orders(step)

    def offers(self, step: Step, calls: Mapping[str, Ints]) -> Sequence[Ints]:
        orders = self.orders(step)
        return [empty(1) if orders is None else orders]

    def _convener(self, step: Step) -> str | None:
        turn = (step.wave - 1) % TURNS
        if turn and self._is_served(step, since=step.wave - turn):
            return None
        conveners = turns(self.group(step), step.day)
        return conveners[turn] if turn < len(conveners) else None

    def _is_served(self, step: Step, since: int) -> bool:
        called = [
            self.seat.last_called.get(step.stage),
            *(p.deal.step for p in self.day.in_stage(step.stage)),
        ]
        return any(other and other.day == step.day and since <= other.wave < step.wave for other in called)
