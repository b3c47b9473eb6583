"""A member after the day: it settles its metered contracts with their other sides."""

from collections.abc import Mapping, Sequence

from wattmesh_node.bookkeeper import Bookkeeper
from wattmesh_node.deals.seat import Seat
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.markets.trader import Trader
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.auction.delivery import claims_on, spare_for, within_contracts
from wattmesh_orchestrator.positions import contracts_by_peer
from wattmesh_orchestrator.rule import require
from wattmesh_protocol.messages import Step
from wattmesh_protocol.orders import stack
from wattmesh_protocol.units import Ints


class DeliveryRole(Trader):
    """A contract that is still in doubt by now is not claimed, and lapses."""

    def __init__(
        self, step: Step, day: DayRecord, seat: Seat, settings: NodeSettings, books: Bookkeeper
    ) -> None:
        super().__init__(step, day, seat, settings, books)
        contracts = self.day.contracts(seat.rules[step.stage].market)
        self._bought = contracts_by_peer(contracts, 1)
        self._sold = contracts_by_peer(contracts, -1)

    def audience(self, step: Step) -> Sequence[str]:
        return list(self._sold)

    def conveners(self, step: Step) -> Sequence[str]:
        return list(self._bought)

    def call(self, step: Step) -> Ints | None:
        _, spare_wh = self.day.unsettled_wh()
        lots = spare_for(stack(list(self._sold.values()))[0], spare_wh)
        return lots if len(lots) else None

    def offers(self, step: Step, calls: Mapping[str, Ints]) -> Sequence[Ints]:
        lacking_wh, _ = self.day.unsettled_wh()
        return claims_on(list(calls.values()), [self._bought[seller] for seller in calls], lacking_wh)

    def check_offer(self, step: Step, member: str, orders: Ints) -> None:
        require(within_contracts(orders, self._sold[member]), "a claim beyond its contracts")
