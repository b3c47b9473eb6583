"""A member in storage: it finds its cluster before the day, and settles with its mates after it."""

from collections.abc import Sequence

import numpy as np

from wattmesh_node.markets.market_role import GroupRole
from wattmesh_orchestrator.accounts.battery import NO_BATTERY
from wattmesh_orchestrator.accounts.battery_kinds import Measured, MeasuredBattery, RuleBattery
from wattmesh_orchestrator.accounts.tariffs import NoPricesError
from wattmesh_orchestrator.deal.rule import require
from wattmesh_orchestrator.storage.clustering import profile_for
from wattmesh_orchestrator.storage.orders import MateDay, slots_of
from wattmesh_protocol.charter import SECTION_SIZE
from wattmesh_protocol.tables import ORDER, Orders
from wattmesh_protocol.units import MAX_WH


class ClusteringRole(GroupRole):
    """Clusters form anew each day from those who answer, so a mate that has left is simply not in one."""

    def groups(self) -> Sequence[Sequence[str]]:
        size = self.charter.cluster_size
        return [self.ring.stretch(self.name, SECTION_SIZE // size * size)]

    def orders(self) -> Orders:
        battery = None if self.settings.site.plans_battery else self.books.battery_on(self.step.day)
        try:
            net_wh = self.expected.net_wh
        except NoPricesError:
            # A profile needs no prices, and they may come before the cluster settles.
            net_wh = self.books.forecast(self.step).net_wh
        return profile_for(net_wh, battery.capacity_wh if battery else 0)

    def check_call(self, convener: str, orders: Orders) -> None:
        require(len(orders) == self.trading_day.slots, "a profile that leaves out slots")


class StorageRole(GroupRole):
    def groups(self) -> Sequence[Sequence[str]]:
        return [cluster] if (cluster := self.day.cluster()) else []

    def orders(self) -> Orders | None:
        # The battery's whole day is planned anew, which needs its level and every earlier deal to be certain.
        if not self.day.can_settle or any(position.reserved for position in self.day.deliveries()):
            return None
        if self.step.later is not None and self.day.standing(self.step.later):
            return None
        meter = self.day.metered
        need_wh, store, level = meter.net_wh - self.day.bought_wh(), NO_BATTERY, self.day.level or 0
        if isinstance(meter.battery, RuleBattery):
            store = meter.battery.spec.store
        else:
            need_wh, level = need_wh - meter.battery_wh(level)[0], 0
        prices = self.limit(meter), meter.export_price
        if isinstance(meter.battery, MeasuredBattery):
            # The trades are of what the grid meter shows, at prices for which the battery was run.
            _, limit, floor = Measured(*meter.battery.slots.T)
            prices = np.minimum(prices[0], limit), np.maximum(prices[1], floor)
        is_measured = isinstance(meter.battery, MeasuredBattery)
        orders = MateDay(need_wh, *prices, store, level, *meter.battery_limits_wh, is_measured).orders()
        return orders if np.abs(orders[:, ORDER.energy_wh]).max() <= MAX_WH else None

    def check_call(self, convener: str, orders: Orders) -> None:
        require(slots_of(orders) == self.trading_day.slots, "orders that leave out slots")
