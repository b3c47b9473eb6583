"""The role that a member plays in each stage."""

from wattmesh_node.markets.auction import AuctionRole
from wattmesh_node.markets.delivery import DeliveryRole
from wattmesh_node.markets.retail import PoolRole
from wattmesh_node.markets.selling import AssociationRole, CooperativeRole, EstimateRole
from wattmesh_node.markets.storage import ClusteringRole, StorageRole
from wattmesh_node.markets.trader import Trader
from wattmesh_protocol import timetable

ROLES: dict[str, type[Trader]] = {
    **dict.fromkeys(timetable.AUCTION_STAGES, AuctionRole),
    timetable.DELIVERY: DeliveryRole,
    timetable.CLUSTERING: ClusteringRole,
    timetable.STORAGE: StorageRole,
    timetable.POOL: PoolRole,
    timetable.ASSOCIATION: AssociationRole,
    timetable.ASSOCIATION_DELIVERY: DeliveryRole,
    timetable.ESTIMATE: EstimateRole,
    timetable.COOPERATIVE: CooperativeRole,
}
