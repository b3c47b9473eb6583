"""A member after the day: it settles its metered contracts with their other sides."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from wattmesh_node.markets.market_role import MarketRole
from wattmesh_orchestrator.accounts.positions import PeerBookings
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_orchestrator.auction.claims import backed_by, claims_on, spare_for, within_contracts
from wattmesh_orchestrator.deal.rule import require
from wattmesh_protocol.markets import DECLARED
from wattmesh_protocol.messages import stage_name
from wattmesh_protocol.tables import ORDER, Bookings, Orders
from wattmesh_protocol.units import Ints


class DeliveryRole(MarketRole):
    """A contract that is still in doubt by now is not claimed, and lapses."""

    @cached_property
    def _contracts(self) -> PeerBookings:
        return PeerBookings.of(self.day.contracts(self.day.rules[self.step.kind].market))

    def _undelivered(self, sign: int) -> dict[str, Bookings]:
        """A delivery that could not be taken back is not made a second time."""
        standing = self.day.standing(self.step.later) if self.step.later is not None else {}
        market, contracts = self.day.rules[self.step.kind].market, self._contracts.by_peer(sign)
        if self.day.is_short_handed:
            # To share it out anew among fewer would move bills that the correction has no part in.
            undone = self.day.in_stage(stage_name(DECLARED[market].undo, self.step.later))
            contracts = PeerBookings.of(undone).by_peer(-sign)
        return {peer: rows for peer, rows in contracts.items() if (market, peer) not in standing}

    @cached_property
    def _bought(self) -> dict[str, Bookings]:
        return self._undelivered(1)

    @cached_property
    def _sold(self) -> dict[str, Bookings]:
        return self._undelivered(-1)

    def _deliverable_wh(self, contracts: dict[str, Bookings], side: int) -> Ints:
        """Of what it lacked (side 0), or had spare (1)."""
        had_wh = self.day.unsettled_wh(own_only=True)[side]
        if self.day.is_short_handed or not self.charter.auction.in_proportion:
            return had_wh
        market = self.day.rules[self.step.kind].market
        offered_wh = self.day.offered_wh(market)[side]
        backed_wh = backed_by(np.concatenate(list(contracts.values())), had_wh, offered_wh)
        is_lost = any(held.deal.step.stage not in self.day.forecasts for held in self.day.contracts(market))
        return np.minimum(backed_wh, self._last_ordered_wh(side, backed_wh)) if is_lost else backed_wh

    def _last_ordered_wh(self, side: int, otherwise_wh: Ints) -> Ints:
        """A restored ledger lacks its forecasts, but the last delivery shows how far those backed it."""
        steps = [deal.step for deal in self.day.positions if deal.step.kind == self.step.kind]
        earlier = (step for step in steps if step.later != self.step.later)
        if (last := max(earlier, key=lambda step: step.night, default=None)) is None:
            return otherwise_wh
        orders = np.concatenate([position.orders for position in self.day.in_stage(last.stage)])
        energy_wh = np.maximum(orders[:, ORDER.energy_wh] * (-1) ** side, 0)
        return sum_by(orders[:, ORDER.slot], energy_wh, len(otherwise_wh))

    def callees(self) -> Sequence[str]:
        return list(self._sold)

    def conveners(self) -> Sequence[str]:
        return list(self._bought)

    def call(self) -> Orders | None:
        spare_wh = self._deliverable_wh(self._sold, 1)
        lots = spare_for(np.concatenate(list(self._sold.values())), spare_wh)
        return lots if len(lots) else None

    def offers(self, calls: Mapping[str, Orders]) -> Sequence[Orders]:
        lacking_wh = self._deliverable_wh(self._bought, 0)
        return claims_on(list(calls.values()), [self._bought[seller] for seller in calls], lacking_wh)

    def check_offer(self, member: str, orders: Orders) -> None:
        sold = self._contracts.by_peer(-1) if self.day.is_short_handed else self._sold
        require(within_contracts(orders, sold[member]), "a claim beyond its contracts")
