"""What the roles of all markets draw on, and how a group takes turns to convene."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from wattmesh_node.books.home_model import HomeModel
from wattmesh_node.books.valuer import Valuer
from wattmesh_node.deals.role import Role
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.open_days import OpenDays
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.worth import Worth
from wattmesh_orchestrator.deal.neighbours import Neighbourhood, Place, convener_of
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.markets import TURNS
from wattmesh_protocol.messages import Step
from wattmesh_protocol.tables import ORDER, Orders, empty
from wattmesh_protocol.units import Ints, bounded_price


@dataclass(eq=False)
class MarketRole(Role):
    """Made for one step."""

    step: Step
    day: DayRecord
    charter: Charter
    ring: Neighbourhood
    settings: NodeSettings
    journal: OpenDays
    home: HomeModel
    clock: Clock
    is_away: Callable[[str], bool]

    def __post_init__(self) -> None:
        self.name, self.trading_day = self.settings.name, self.charter.day(self.step.day)

    @property
    def expected(self) -> MeteredDay:
        return self.home.expect(self.step)

    @cached_property
    def worth(self) -> Worth:
        return Valuer(self.home).worth(self.step)

    def groups(self) -> Sequence[Sequence[str]]:
        """The groups that the member deals with, each in an order on which all agree."""
        return ()

    @property
    def fees(self) -> Ints:
        return self.charter.fees(self.step.day)

    def limit(self, prices: MeteredDay) -> Ints:
        """The buyer pays the network fee, so its limit leaves room for it."""
        return bounded_price(prices.import_price - self.fees)

    def uncontracted_wh(self) -> tuple[Ints, Ints]:
        return self.day.uncontracted_wh(self.expected)


class SumRole(MarketRole):
    """One group adds up sealed orders. If its sum fails, the next wave is the next convener's turn."""

    @abstractmethod
    def orders(self) -> Orders | None:
        """None stays out. `day` holds no share of this stage's sums, or of later ones."""

    def callees(self) -> Sequence[str]:
        return self._place.below

    def conveners(self) -> Sequence[str]:
        return self._place.above

    def levels(self) -> tuple[int, int]:
        return self._place.depth, self._place.height

    def call(self) -> Orders | None:
        return self.orders()

    def offers(self, calls: Mapping[str, Orders]) -> Sequence[Orders]:
        return ()

    @cached_property
    def _place(self) -> Place:
        step, nowhere = self.step, Place([], [], 0, 0)
        # Pairs that an earlier version has traded in this stage stand for the day's sum.
        if step.stage in self.day.summed or self.day.in_stage(step.stage) or not (groups := self.groups()):
            return nowhere
        leavers, turn = self.journal.directory.charter.leavers, step.wave - 1 + TURNS * (step.later or 0)
        gone = [member.name for member in leavers if not member.trades_on(step.night)] if step.later else ()
        return self.ring.tree(groups[0], step.day, turn, gone).get(self.name, nowhere)


class GroupRole(MarketRole):
    """One member convenes the group. If no call is heard, the next wave is the next member's turn."""

    @abstractmethod
    def orders(self) -> Orders | None:
        """The same whether it calls or offers. None stays out, and leaves its turn to the next."""

    def callees(self) -> Sequence[str]:
        return [name for name in self.groups()[0] if name != self.name] if self.convenes() else []

    def conveners(self) -> Sequence[str]:
        return [name for name in self._on_turn if name != self.name]

    def convenes(self) -> bool:
        return self.name in self._on_turn

    def call(self) -> Orders | None:
        return self.orders()

    def offers(self, calls: Mapping[str, Orders]) -> Sequence[Orders]:
        orders = self.orders()
        return [empty(ORDER) if orders is None else orders]

    @cached_property
    def _on_turn(self) -> list[str]:
        """The convener of each group from which no call has come in an earlier turn."""
        turn, groups = (self.step.wave - 1) % TURNS, self.groups()
        for back in range(1, turn + 1):
            if callers := self.day.callers.get(Step(self.step.stage, self.step.day, self.step.wave - back)):
                groups = [group for group in groups if callers.isdisjoint(group)]
        return [convener_of(group, self.step.day, turn) for group in groups if turn < len(group)]
