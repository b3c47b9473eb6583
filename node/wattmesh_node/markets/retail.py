"""A member in the retail market: it pools what the other markets have left."""

from collections.abc import Sequence

from wattmesh_node.markets.market_role import GroupRole
from wattmesh_orchestrator.retail.pool import pool_orders
from wattmesh_orchestrator.retail.posted import posted_orders
from wattmesh_protocol.markets import TURNS
from wattmesh_protocol.tables import Orders


class PoolRole(GroupRole):
    """A large community nets in the rows of a grid, its columns and its diagonals, one after another."""

    def groups(self) -> Sequence[Sequence[str]]:
        return [self.ring.section(self.name, (self.step.wave - 1) // TURNS)]

    def orders(self) -> Orders:
        lacking_wh, spare_wh = self.day.unsettled_wh()
        meter, charter = self.day.metered, self.charter
        if charter.retail.is_posted:
            return posted_orders(lacking_wh, spare_wh, self.limit(meter), meter.export_price)
        return pool_orders(
            lacking_wh, spare_wh, meter.import_price, meter.export_price, charter.fee, charter.retail
        )
