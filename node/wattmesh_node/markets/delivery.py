"""A member after the day: it settles its metered contracts with their other sides."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from wattmesh_node.markets.trader import Trader
from wattmesh_orchestrator.auction.delivery import claims_on, spare_for, within_contracts
from wattmesh_orchestrator.positions import PeerTrades
from wattmesh_orchestrator.rule import require
from wattmesh_protocol.units import Ints


class DeliveryRole(Trader):
    """A contract that is still in doubt by now is not claimed, and lapses."""

    @cached_property
    def _contracts(self) -> PeerTrades:
        return PeerTrades.of(self.day.contracts(self.seat.rules[self.step.stage].market))

    @cached_property
    def _bought(self) -> dict[str, Ints]:
        return self._contracts.by_peer(1)

    @cached_property
    def _sold(self) -> dict[str, Ints]:
        return self._contracts.by_peer(-1)

    def audience(self) -> Sequence[str]:
        return list(self._sold)

    def conveners(self) -> Sequence[str]:
        return list(self._bought)

    def call(self) -> Ints | None:
        _, spare_wh = self.day.unsettled_wh()
        lots = spare_for(np.concatenate(list(self._sold.values())), spare_wh)
        return lots if len(lots) else None

    def offers(self, calls: Mapping[str, Ints]) -> Sequence[Ints]:
        lacking_wh, _ = self.day.unsettled_wh()
        return claims_on(list(calls.values()), [self._bought[seller] for seller in calls], lacking_wh)

    def check_offer(self, member: str, orders: Ints) -> None:
        require(within_contracts(orders, self._sold[member]), "a claim beyond its contracts")
