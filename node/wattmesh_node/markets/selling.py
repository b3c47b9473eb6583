"""Producers that sell together to the community's buyer, in associations and as a cooperative."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np

from wattmesh_node.markets.market_role import GroupRole
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.arithmetic.sharing import share_out
from wattmesh_orchestrator.association.rule import prosumer_orders, request_orders
from wattmesh_orchestrator.cooperative import conduct
from wattmesh_orchestrator.cooperative.estimates import estimate_orders, tariff_orders
from wattmesh_orchestrator.cooperative.rule import production_orders, purchase_orders
from wattmesh_orchestrator.cooperative.standing import memory_days
from wattmesh_orchestrator.deal.group_rule import buys
from wattmesh_orchestrator.deal.rule import require
from wattmesh_protocol.markets import COOPERATIVE, ESTIMATE
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.tables import ORDER, Orders
from wattmesh_protocol.units import MAX_PRICE


class SellingRole(GroupRole):
    """The producers take turns to convene. The buyer splits its demand evenly among their groups."""

    @abstractmethod
    def purchases(self) -> Orders: ...

    def groups(self) -> Sequence[Sequence[str]]:
        own = self.name
        return [group for group in self.ring.selling_groups if own == self.ring.buyer or own in group]

    def callees(self) -> Sequence[str]:
        return [*super().callees(), self.ring.buyer] if self.ring.buyer and self.convenes() else []

    def offers(self, calls: Mapping[str, Orders]) -> Sequence[Orders]:
        if self.name != self.ring.buyer:
            return super().offers(calls)
        whole, offers = self.purchases(), []
        for _ in calls:
            part = whole.copy()
            part[:, ORDER.energy_wh] //= len(self.groups())
            offers.append(part[part[:, ORDER.energy_wh] > 0])
        return offers

    def check_call(self, convener: str, orders: Orders) -> None:
        self.check_offer(convener, orders)

    def check_offer(self, member: str, orders: Orders) -> None:
        require(buys(orders) == (member == self.ring.buyer), "only the buyer buys, and it does not sell")


class AssociationRole(SellingRole):
    def orders(self) -> Orders:
        seller, floor = self.settings.seller, self.expected.export_price
        ask = floor if seller.ask is None else np.maximum(floor, seller.ask)
        # A region or kind that a coming amendment adds counts as the first until then.
        region = seller.region if seller.region < len(self.charter.association.regions) else 0
        return prosumer_orders(self.uncontracted_wh()[1], ask, region, seller.least_share_ppm)

    def purchases(self) -> Orders:
        """The first request for a slot and region holds, within the buyer's own need and limit."""
        day, limit = self.trading_day, self.limit(self.expected)
        wanted_wh, penalty = np.zeros((2, day.slots, len(self.charter.association.regions)), np.int64)
        for slot, start in enumerate(day.slot_starts().tolist()):
            local = datetime.fromtimestamp(start, day.zone)
            for request in reversed(self.settings.buyer.requests):
                if request.region < wanted_wh.shape[1] and request.band.covers(local):
                    wanted_wh[slot, request.region] = request.power_w * day.slot_s // HOUR_S
                    penalty[slot, request.region] = min(request.band.price, limit[slot])
        slots = np.arange(day.slots).repeat(wanted_wh.shape[1])
        demand_wh = share_out(self.uncontracted_wh()[0], wanted_wh.ravel(), slots)
        return request_orders(demand_wh.reshape(wanted_wh.shape), penalty)


class EstimateRole(SellingRole):
    def orders(self) -> Orders:
        return estimate_orders(self.uncontracted_wh()[1])

    def purchases(self) -> Orders:
        tariff = self.settings.buyer.cooperative_tariff
        day = self.trading_day
        return tariff_orders(tariff.prices(day) if tariff else np.full(day.slots, -1))


class CooperativeRole(SellingRole):
    def orders(self) -> Orders | None:
        declared, record = self.day.in_stage(ESTIMATE), self._record()
        # What it states must be what an audit will later find, so none of that may still be in doubt.
        is_unsure = self.journal.recovering or any(position.reserved for position in (*declared, *record))
        if is_unsure or not self.day.can_settle:
            return None
        estimate_wh = conduct.estimate_wh(declared, self.trading_day.slots) * self.day.metered.is_known
        standing = conduct.standing_of(self.name, self.charter.cooperative, record)
        kind = self.settings.seller.kind
        kind = kind if kind < len(self.charter.cooperative.kinds) else 0
        floor = self.day.metered.export_price.clip(0, MAX_PRICE) if self.charter.cooperative.shielded else 0
        return production_orders(self.day.unsettled_wh()[1], estimate_wh, kind, standing, floor)

    def purchases(self) -> Orders:
        declared = self.day.in_stage(ESTIMATE)
        return purchase_orders(
            self.day.unsettled_wh()[0], conduct.tariff_in(declared, self.trading_day.slots)
        )

    def check_offer(self, member: str, orders: Orders) -> None:
        super().check_offer(member, orders)
        terms, record = self.charter.cooperative, self._record()
        if member != self.ring.buyer and conduct.knows_standing(member, terms, record, self.step.day):
            conduct.check_standing(orders, conduct.standing_of(member, terms, record))

    def _record(self) -> list[Position]:
        days = range(memory_days(self.charter.cooperative), 0, -1)
        return self.journal.history(COOPERATIVE, [self.step.day - timedelta(days=ago) for ago in days])
