"""What all parts of one node share."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from wattmesh_node.clock import Clock
from wattmesh_node.deals.inbox import Inbox
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.logs import Complaints, Log
from wattmesh_node.net.peers import Peers
from wattmesh_orchestrator.neighbours import Neighbourhood, neighbours_in
from wattmesh_orchestrator.positions import extent
from wattmesh_orchestrator.rule import Rule
from wattmesh_protocol.charter import ByRoster, Charter
from wattmesh_protocol.messages import DealId, Step
from wattmesh_protocol.orders import LIMIT, WH
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import Timetable
from wattmesh_protocol.units import Ints, amount_text, price_text, total


class Phase(IntEnum):
    """How far the node is in its step."""

    BEGUN = 0
    CALLED = 1
    OFFERED = 2
    OVER = 3


@dataclass(slots=True)
class Seat:
    name: str
    period: Period
    clock: Clock
    rules: Mapping[str, Rule]
    signer: Signer
    journal: Journal
    peers: Peers
    log: Log
    complaints: Complaints
    inbox: Inbox = field(default_factory=Inbox)
    step: Step | None = None
    phase: Phase = Phase.BEGUN
    met: dict[str, None] = field(default_factory=dict)
    charter: Charter = field(init=False)
    timetable: Timetable = field(init=False)
    neighbours: ByRoster[Neighbourhood] = field(init=False)

    def adopt(self, charter: Charter) -> None:
        """Takes up the roster as it now stands."""
        if charter is not getattr(self, "charter", None):
            self.charter = charter
            self.timetable = Timetable(charter, charter.roster[self.name].days_in(self.period))
            self.neighbours = neighbours_in(charter)
            self.signer.trust(charter)

    def is_past(self, step: Step, phase: Phase) -> bool:
        return (self.journal.gate, self.phase) >= (self.timetable.gate(step), phase)

    def log_orders(self, event: str, deal: DealId, orders: Ints, **more: str) -> None:
        first, slots, energy_wh = extent(orders)
        slot = self.charter.day(deal.step.day).slot_name(first)
        self.log.info(event, deal=str(deal), slot=slot, slots=slots, energy_wh=energy_wh, **more)

    def log_outcome(self, event: str, deal: DealId) -> None:
        position = self.journal.day(deal.step.day).positions[deal]
        trades = position.trades
        amount = total(trades[:, WH] * trades[:, LIMIT]) if len(trades) else 0
        self.log_orders(event, deal, trades, amount=amount_text(amount))
        if self.log.is_enabled_for(logging.DEBUG):
            day = self.charter.day(deal.step.day)
            for (slot, energy_wh, price), party in zip(trades.tolist(), position.counterparties, strict=True):
                details = {
                    "peer": position.parties[party],
                    "energy_wh": energy_wh,
                    "price": price_text(price),
                }
                self.log.debug("trade", deal=str(deal), slot=day.slot_name(slot), **details)
