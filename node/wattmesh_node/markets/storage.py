"""A member in storage: it finds its cluster before the day, and settles with its mates after it."""

from collections.abc import Sequence

import numpy as np

from wattmesh_node.markets.trader import GroupTrader
from wattmesh_orchestrator.rule import require
from wattmesh_orchestrator.storage.battery import NO_STORE
from wattmesh_orchestrator.storage.clustering import profile_for
from wattmesh_orchestrator.storage.mate import orders_for, slots_of
from wattmesh_protocol.charter import SECTION_SIZE
from wattmesh_protocol.orders import WH
from wattmesh_protocol.timetable import CLUSTERING
from wattmesh_protocol.units import MAX_WH, Ints


class ClusteringRole(GroupTrader):
    """Clusters form anew each day from those who answer, so a mate that has left is simply not in one."""

    def groups(self) -> Sequence[Sequence[str]]:
        size = self.seat.charter.cluster_size
        return [self.ring.stretch(self.seat.name, SECTION_SIZE // size * size)]

    def orders(self) -> Ints:
        battery = self.settings.site.battery
        return profile_for(self.expected.net_wh, battery.capacity_wh if battery else 0)

    def check_call(self, convener: str, orders: Ints) -> None:
        require(len(orders) == self.trading_day.slots, "a profile that leaves out slots")


class StorageRole(GroupTrader):
    def groups(self) -> Sequence[Sequence[str]]:
        for position in self.day.in_stage(CLUSTERING):
            cluster = {position.parties[party]: number for party, number in position.notice.tolist()}
            if self.seat.name in cluster:
                return [sorted(name for name, number in cluster.items() if number == cluster[self.seat.name])]
        return []

    def orders(self) -> Ints | None:
        # The battery's whole day is planned anew, which needs its level and every earlier deal to be certain.
        if not self.day.can_settle or any(position.reserved for position in self.day.deliveries()):
            return None
        meter = self.day.metered
        store = meter.charged.battery.store if meter.charged else NO_STORE
        need_wh, prices = meter.net_wh - self.day.bought_wh(), (self.limit(meter), meter.export_price)
        orders = orders_for(need_wh, *prices, store, self.day.level or 0, *meter.battery_limits_wh)
        return orders if np.abs(orders[:, WH]).max() <= MAX_WH else None

    def check_call(self, convener: str, orders: Ints) -> None:
        require(slots_of(orders) == self.trading_day.slots, "orders that leave out slots")
