"""A member in storage: it finds its cluster before the day, and settles with its mates after it."""

from collections.abc import Sequence

import numpy as np

from wattmesh_node.markets.market_role import GroupRole, SumRole
from wattmesh_orchestrator.accounts.battery import NO_BATTERY
from wattmesh_orchestrator.accounts.battery_kinds import MeasuredBattery, RuleBattery
from wattmesh_orchestrator.storage.clustering import CONSUMER, PRODUCER, STORE, equipment_of
from wattmesh_orchestrator.storage.orders import MateDay
from wattmesh_orchestrator.storage.rule import cluster_orders
from wattmesh_protocol.charter import SECTION_SIZE
from wattmesh_protocol.messages import MAX_RECEIPTS
from wattmesh_protocol.tables import ORDER, Orders
from wattmesh_protocol.units import MAX_WH, Ints

_STRETCH_FOR_STORE = MAX_RECEIPTS // 2 + 1
"""The last stretch, which may be nearly twice as long, then still fits in one deal."""


class ClusteringRole(GroupRole):
    """Clusters form anew each day from those who answer, so a mate that has left is simply not in one."""

    def groups(self) -> Sequence[Sequence[str]]:
        size = self.charter.cluster_size
        stretch = _STRETCH_FOR_STORE if self.ring.may_have_store else SECTION_SIZE // size * size
        return [self.ring.stretch(self.name, stretch)]

    def orders(self) -> Orders:
        site = self.settings.site
        battery = self.home.battery_on(self.step.day) if self.home.lends_battery(self.step.day) else None
        kind = PRODUCER if self.charter.roster[self.name].producer else CONSUMER
        kind = STORE if battery and site.shares_battery else kind
        return equipment_of(kind, battery.capacity_wh if battery else 0, self._generation_wh())

    def _generation_wh(self) -> Ints:
        """By a forecast that it has already, if any. It needs no prices, which may come later."""
        return (self.day.last_forecast or self.home.forecast(self.step)).generation_wh


class StorageRole(SumRole):
    def groups(self) -> Sequence[Sequence[str]]:
        return [cluster] if (cluster := self.day.cluster()) else []

    def orders(self) -> Orders | None:
        # The battery's whole day is planned anew, which needs its level and every earlier deal to be certain.
        if not self.day.can_settle or any(position.reserved for position in self.day.deliveries()):
            return None
        standing = self.day.standing(self.step.later) if self.step.later is not None else ()
        if any(market == "storage" for market, _ in standing):
            return None
        meter = self.day.metered
        if isinstance(meter.battery, RuleBattery):
            day = self._with_rule_battery(meter.battery)
        else:
            day = self._by_registers()
        is_store, is_again = self.settings.site.shares_battery, self.step.later is not None
        orders = cluster_orders(day, is_store=is_store, is_again=is_again)
        return orders if np.abs(orders[:, ORDER.energy_wh]).max() <= MAX_WH else None

    def _with_rule_battery(self, battery: RuleBattery) -> MateDay:
        meter, level, bought_wh = self.day.metered, self.day.level or 0, self.day.bought_wh()
        need_wh, prices = meter.net_wh - bought_wh, (self.limit(meter), meter.export_price)
        if not self.home.lends_battery(self.step.day):
            left_wh = need_wh - meter.battery_wh(level, bought_wh)[0]
            return MateDay(left_wh, *prices, NO_BATTERY, 0, left_wh * 0, left_wh * 0)
        # What only passes through a member earns no reward, so its battery then trades against no contract.
        (in_wh, out_wh), side = meter.battery_limits_wh, np.sign(bought_wh) * (self.fees < 0)
        in_wh = np.where(side < 0, (-need_wh).clip(0, in_wh), in_wh)
        out_wh = np.where(side > 0, need_wh.clip(0, out_wh), out_wh)
        return MateDay(need_wh, *prices, battery.spec.store, level, in_wh, out_wh)

    def _by_registers(self) -> MateDay:
        """What the grid meter has left. Where a real battery was steered, that side alone."""
        meter, prices = self.day.metered, (self.limit(self.day.metered), self.day.metered.export_price)
        need_wh = meter.net_wh - self.day.bought_wh() - meter.battery_wh(self.day.level or 0)[0]
        two_way_wh = self.day.delivered().two_way_left_wh(meter)
        if not isinstance(meter.battery, MeasuredBattery):
            return MateDay(need_wh, *prices, NO_BATTERY, 0, *two_way_wh)
        (has_taken, has_given), (lacking_wh, spare_wh) = meter.battery.steered, self.day.unsettled_wh()
        steered_wh, is_free = lacking_wh * has_taken - spare_wh * has_given, ~(has_taken | has_given)
        need_wh, (in_wh, out_wh) = need_wh * is_free + steered_wh, np.multiply(two_way_wh, is_free)
        model = meter.battery.model
        terms = NO_BATTERY
        if isinstance(model, RuleBattery) and not meter.charges.peak:
            terms = model.spec.store._replace(floor=0, top=0)
        return MateDay(need_wh, *prices, terms, 0, in_wh, out_wh, True, steered_wh)
