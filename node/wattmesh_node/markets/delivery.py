"""A member after the day: it settles its metered contracts with their other sides."""

from collections.abc import Mapping, Sequence

from wattmesh_node.deals.role import Role
from wattmesh_node.deals.seat import Seat
from wattmesh_orchestrator.auction.delivery import claims_on, spare_for, within_contracts
from wattmesh_orchestrator.positions import contracts_by_peer
from wattmesh_orchestrator.rule import require
from wattmesh_protocol.messages import Step
from wattmesh_protocol.orders import stack
from wattmesh_protocol.units import Ints


class DeliveryRole(Role):
    """Made for one step. A contract that is still in doubt by then is not claimed, and lapses."""

    def __init__(self, seat: Seat, step: Step) -> None:
        self._day = seat.journal.day(step.day)
        contracts = self._day.contracts(seat.rules[step.stage].market)
        self._bought = contracts_by_peer(contracts, 1)
        self._sold = contracts_by_peer(contracts, -1)

    def audience(self, step: Step) -> Sequence[str]:
        return list(self._sold)

    def conveners(self, step: Step) -> Sequence[str]:
        return list(self._bought)

    def call(self, step: Step) -> Ints:
        _, spare_wh = self._day.unsettled_wh()
        return spare_for(stack(list(self._sold.values()))[0], spare_wh)

    def offers(self, step: Step, calls: Mapping[str, Ints]) -> Sequence[Ints]:
        lacking_wh, _ = self._day.unsettled_wh()
        return claims_on(list(calls.values()), [self._bought[seller] for seller in calls], lacking_wh)

    def check_offer(self, step: Step, member: str, orders: Ints) -> None:
        require(within_contracts(orders, self._sold[member]), "a claim beyond its contracts")
