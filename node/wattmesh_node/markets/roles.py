"""The role that a member plays in each stage, and the peers that it can meet there."""

from wattmesh_node.deals.role import Role
from wattmesh_node.deals.seat import Seat
from wattmesh_node.markets.auction import AuctionRole
from wattmesh_node.markets.delivery import DeliveryRole
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.neighbours import neighbourhood
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.messages import Step
from wattmesh_protocol.timetable import DELIVERY


def role_in(step: Step, seat: Seat, settings: NodeSettings) -> Role:
    return DeliveryRole(seat, step) if step.stage == DELIVERY else AuctionRole(seat, settings)


def partners(charter: Charter, name: str) -> list[str]:
    ring = neighbourhood(charter.members, charter.auction.neighbours)
    return sorted({*ring.bidders(name), *ring.sellers(name)})
