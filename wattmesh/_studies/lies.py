"""The ways in which a member may lie: by its settings, or by a role of its own in the real node."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from wattmesh_node.markets.delivery import DeliveryRole
from wattmesh_node.markets.market_role import MarketRole
from wattmesh_node.markets.retail import PoolRole
from wattmesh_node.markets.selling import EstimateRole
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.accounts.battery import battery_of
from wattmesh_orchestrator.accounts.forecasters import Forecaster
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_orchestrator.accounts.tariffs import Flat
from wattmesh_orchestrator.deal.rule import require
from wattmesh_protocol.markets import DELIVERY, ESTIMATE, POOL
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.tables import ORDER, Orders


def _same_settings(node: NodeSettings, _size: float) -> NodeSettings:
    return node


def _same_roles(_liars: Collection[str], _size: float) -> dict[str, type[MarketRole]]:
    return {}


class Lie(NamedTuple):
    sizes: tuple[float, ...]
    """Each is a factor on the truth."""
    settings: Callable[[NodeSettings, float], NodeSettings] = _same_settings
    roles: Callable[[Collection[str], float], dict[str, type[MarketRole]]] = _same_roles


def _scaled(readings: Readings, load: float, generation: float) -> Readings:
    load_wh = readings.load_wh * round(100 * load) // 100
    generation_wh = readings.generation_wh * round(100 * generation) // 100
    return replace(readings, load_wh=load_wh, generation_wh=generation_wh)


@dataclass(frozen=True, slots=True)
class _FalseForecast:
    forecaster: Forecaster
    size: float

    def __call__(self, past: Readings, day: TradingDay) -> Readings:
        """Of generation, or else of load."""
        expected = self.forecaster(past, day)
        return _scaled(expected, *((1, self.size) if expected.generation_wh.any() else (self.size, 1)))


def with_prices(node: NodeSettings, on_import: float, on_export: float) -> NodeSettings:
    """A battery's own prices follow from the tariffs, as they do in node.toml."""
    site = node.site
    buys = Flat(round(on_import * site.import_tariff.extremes()[0]))
    sells = Flat(round(on_export * site.export_tariff.extremes()[0]))
    battery = site.battery and battery_of(site.battery.capacity_wh, buys, sells)
    return replace(node, site=replace(site, import_tariff=buys, export_tariff=sells, battery=battery))


def _forecast(node: NodeSettings, size: float) -> NodeSettings:
    return replace(node, site=replace(node.site, forecaster=_FalseForecast(node.site.forecaster, size)))


def _readings(node: NodeSettings, size: float) -> NodeSettings:
    return replace(node, site=replace(node.site, readings=_scaled(node.site.readings, 1, size)))


def _ask(node: NodeSettings, size: float) -> NodeSettings:
    return replace(node, seller=replace(node.seller, ask=round(size * (node.seller.ask or 0))))


def _skipping(liars: Collection[str], _size: float) -> dict[str, type[MarketRole]]:
    class Skips(DeliveryRole):
        def call(self) -> Orders | None:
            return None if self.name in liars else super().call()

        def offers(self, calls: Mapping[str, Orders]) -> Sequence[Orders]:
            return [offer[:0] if self.name in liars else offer for offer in super().offers(calls)]

    return {DELIVERY: Skips}


def _leaving_out(liars: Collection[str], _size: float) -> dict[str, type[MarketRole]]:
    class LeavesOut(PoolRole):
        def check_offer(self, member: str, _orders: Orders) -> None:
            is_rival = self.charter.roster[member].producer == self.charter.roster[self.name].producer
            require(not (self.name in liars and is_rival and member not in liars), "a rival")

    return {POOL: LeavesOut}


def _estimating(liars: Collection[str], size: float) -> dict[str, type[MarketRole]]:
    class Declares(EstimateRole):
        def orders(self) -> Orders:
            orders = super().orders()
            orders[:, ORDER.energy_wh] = orders[:, ORDER.energy_wh] * (size if self.name in liars else 1) // 1
            return orders

    return {ESTIMATE: Declares}


LIES = {
    "import price": Lie((0.4, 0.65, 0.99, 1.5), lambda node, size: with_prices(node, size, 1)),
    "export price": Lie((0.5, 0.99, 1.01, 2.3), lambda node, size: with_prices(node, 1, size)),
    "forecast": Lie((0.5, 1.3, 2, 10), _forecast),
    "readings": Lie((1.5,), _readings),
    "ask": Lie((0.8, 0.99, 1.1), _ask),
    "skipped deliveries": Lie((1,), roles=_skipping),
    "rivals left out": Lie((1,), roles=_leaving_out),
    "estimate": Lie((0.5, 1.3, 10), roles=_estimating),
}
