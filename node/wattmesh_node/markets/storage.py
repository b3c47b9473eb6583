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
        meter, level = self.day.metered, self.day.level or 0
        if isinstance(meter.battery, RuleBattery):
            need_wh, store = meter.net_wh - self.day.bought_wh(), meter.battery.spec.store
            day = MateDay(
                need_wh, self.limit(meter), meter.export_price, store, level, *meter.battery_limits_wh
            )
        else:
            day = self._by_registers()
        orders = day.orders()
        return orders if np.abs(orders[:, ORDER.energy_wh]).max() <= MAX_WH else None

    def _by_registers(self) -> MateDay:
        """What the grid meter has left. Where a real battery was steered, that side alone, at its prices."""
        meter, limit = self.day.metered, self.limit(self.day.metered)
        need_wh = meter.net_wh - self.day.bought_wh() - meter.battery_wh(self.day.level or 0)[0]
        two_way_wh = self.day.delivered().two_way_left_wh(meter)
        if not isinstance(meter.battery, MeasuredBattery):
            return MateDay(need_wh, limit, meter.export_price, NO_BATTERY, 0, *two_way_wh)
        _, run_limit, run_floor = Measured(*meter.battery.slots.T)
        prices = np.minimum(limit, run_limit), np.maximum(meter.export_price, run_floor)
        (has_taken, has_given), (lacking_wh, spare_wh) = meter.battery.steered, self.day.unsettled_wh()
        steered_wh, is_free = lacking_wh * has_taken - spare_wh * has_given, ~(has_taken | has_given)
        need_wh, (in_wh, out_wh) = need_wh * is_free + steered_wh, np.multiply(two_way_wh, is_free)
        return MateDay(need_wh, *prices, NO_BATTERY, 0, in_wh, out_wh, True, steered_wh)

    def check_call(self, convener: str, orders: Orders) -> None:
        require(slots_of(orders) == self.trading_day.slots, "orders that leave out slots")
