"""The rule of each stage of the timetable. The nodes and the audit share this one table."""

from wattmesh_orchestrator.auction.delivery import DeliveryRule
from wattmesh_orchestrator.auction.game import Kernel
from wattmesh_orchestrator.auction.rule import AuctionRule
from wattmesh_orchestrator.rule import Rule
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.timetable import DAY_AHEAD, DELIVERY

MARKETS = ("auction",)
DEFAULT_MARKETS = ("auction",)


def rules_for(charter: Charter, kernel: Kernel) -> dict[str, Rule]:
    return {DAY_AHEAD: AuctionRule(kernel, charter.auction.rounds), DELIVERY: DeliveryRule("auction")}
