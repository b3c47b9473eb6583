"""The role that a member plays in each stage."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from wattmesh_node.books.home_model import HomeModel
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.open_days import OpenDays
from wattmesh_node.markets.auction import AuctionRole
from wattmesh_node.markets.delivery import DeliveryRole
from wattmesh_node.markets.market_role import MarketRole
from wattmesh_node.markets.priced_role import PricedRole
from wattmesh_node.markets.retail import PoolRole
from wattmesh_node.markets.selling import AssociationRole, CooperativeRole, EstimateRole
from wattmesh_node.markets.storage import ClusteringRole, StorageRole
from wattmesh_node.markets.undo import UndoRole
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.settings.node import NodeSettings
from wattmesh_protocol import markets
from wattmesh_protocol.messages import Step

ROLES: dict[str, type[MarketRole]] = {
    **dict.fromkeys(markets.AUCTION_STAGES, AuctionRole),
    markets.DELIVERY: DeliveryRole,
    markets.CLUSTERING: ClusteringRole,
    markets.STORAGE: StorageRole,
    markets.POOL: PoolRole,
    markets.ASSOCIATION: AssociationRole,
    markets.ASSOCIATION_DELIVERY: DeliveryRole,
    markets.ESTIMATE: EstimateRole,
    markets.COOPERATIVE: CooperativeRole,
    **dict.fromkeys(markets.UNDO, UndoRole),
}
markets.check_attached(f"role in {__name__}", lambda _, stage: stage in ROLES)


@dataclass(frozen=True)
class Roles:
    settings: NodeSettings
    journal: OpenDays
    calendar: Calendar
    home: HomeModel
    clock: Clock
    is_away: Callable[[str], bool] = lambda peer: False
    by_stage: Mapping[str, Callable[..., MarketRole]] = field(default_factory=lambda: ROLES)

    def make(self, step: Step, day: DayRecord) -> MarketRole:
        charter, ring = self.journal.charter_on(step.day), self.calendar.ring_on(step.day)
        parts = self.settings, self.journal, self.home, self.clock, self.is_away
        return self.by_stage[step.kind](step, day.before_sums(step.kind), charter, ring, *parts)

    def priced(self, step: Step, day: DayRecord) -> PricedRole:
        return PricedRole(self.make(step, day))
