"""Producers that sell together to the community's buyer, in associations and as a cooperative."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np

from wattmesh_node.markets.trader import GroupTrader
from wattmesh_orchestrator.association.rule import prosumer_orders, request_orders
from wattmesh_orchestrator.cooperative import conduct
from wattmesh_orchestrator.cooperative.estimates import estimate_orders, tariff_orders
from wattmesh_orchestrator.cooperative.rule import production_orders, purchase_orders
from wattmesh_orchestrator.cooperative.standing import memory_days
from wattmesh_orchestrator.group_rule import buys
from wattmesh_orchestrator.positions import Position
from wattmesh_orchestrator.rule import require
from wattmesh_orchestrator.sharing import share_out
from wattmesh_protocol.orders import WH
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.timetable import COOPERATIVE, ESTIMATE
from wattmesh_protocol.units import Ints


class SellingTrader(GroupTrader):
    """The producers take turns to convene. The buyer splits its demand evenly among their groups."""

    @abstractmethod
    def purchases(self) -> Ints: ...

    def groups(self) -> Sequence[Sequence[str]]:
        own = self.seat.name
        return [group for group in self.ring.selling_groups if own == self.ring.buyer or own in group]

    def audience(self) -> Sequence[str]:
        return [*super().audience(), self.ring.buyer] if self.ring.buyer and self.convenes() else []

    def offers(self, calls: Mapping[str, Ints]) -> Sequence[Ints]:
        if self.seat.name != self.ring.buyer:
            return super().offers(calls)
        whole, offers = self.purchases(), []
        for _ in calls:
            part = whole.copy()
            part[:, WH] //= len(self.groups())
            offers.append(part[part[:, WH] > 0])
        return offers

    def check_call(self, convener: str, orders: Ints) -> None:
        self.check_offer(convener, orders)

    def check_offer(self, member: str, orders: Ints) -> None:
        require(buys(orders) == (member == self.ring.buyer), "only the buyer buys, and it does not sell")


class AssociationRole(SellingTrader):
    def orders(self) -> Ints:
        seller, floor = self.settings.seller, self.expected.export_price
        ask = floor if seller.ask is None else np.maximum(floor, seller.ask)
        return prosumer_orders(self.uncontracted_wh()[1], ask, seller.region, seller.least_share_ppm)

    def purchases(self) -> Ints:
        """The first request for a slot and region holds, within the buyer's own need and limit."""
        day, limit = self.trading_day, self.limit(self.expected)
        wanted_wh, penalty = np.zeros((2, day.slots, len(self.seat.charter.association.regions)), np.int64)
        for slot, start in enumerate(day.slot_starts().tolist()):
            for request in reversed(self.settings.buyer.requests):
                if request.band.covers(datetime.fromtimestamp(start, day.zone)):
                    wanted_wh[slot, request.region] = request.power_w * day.slot_s // HOUR_S
                    penalty[slot, request.region] = min(request.band.price, limit[slot])
        slots = np.arange(day.slots).repeat(wanted_wh.shape[1])
        demand_wh = share_out(self.uncontracted_wh()[0], wanted_wh.ravel(), slots)
        return request_orders(demand_wh.reshape(wanted_wh.shape), penalty)


class EstimateRole(SellingTrader):
    def orders(self) -> Ints:
        return estimate_orders(self.uncontracted_wh()[1])

    def purchases(self) -> Ints:
        tariff = self.settings.buyer.cooperative_tariff
        day = self.trading_day
        return tariff_orders(tariff.prices(day) if tariff else np.full(day.slots, -1))


class CooperativeRole(SellingTrader):
    def orders(self) -> Ints | None:
        declared, record = self.day.in_stage(ESTIMATE), self._record()
        # What it states must be what an audit will later find, so none of that may still be in doubt.
        doubts = set(self.seat.journal.in_doubt())
        if not self.day.can_settle or any(position.deal in doubts for position in (*declared, *record)):
            return None
        estimate_wh = conduct.estimate_wh(declared, self.trading_day.slots)
        standing = conduct.standing_of(self.seat.name, self.seat.charter.cooperative, record)
        return production_orders(self.day.unsettled_wh()[1], estimate_wh, self.settings.seller.kind, standing)

    def purchases(self) -> Ints:
        declared = self.day.in_stage(ESTIMATE)
        return purchase_orders(
            self.day.unsettled_wh()[0], conduct.tariff_in(declared, self.trading_day.slots)
        )

    def check_offer(self, member: str, orders: Ints) -> None:
        super().check_offer(member, orders)
        terms, record = self.seat.charter.cooperative, self._record()
        if member != self.ring.buyer and conduct.knows_standing(member, terms, record, self.step.day):
            conduct.check_standing(orders, conduct.standing_of(member, terms, record))

    def _record(self) -> list[Position]:
        days = range(memory_days(self.seat.charter.cooperative), 0, -1)
        return self.seat.journal.history(COOPERATIVE, [self.step.day - timedelta(days=ago) for ago in days])
