"""A member in the auctions: it sells what it expects to have spare, and bids for what it expects to lack."""

from collections.abc import Mapping, Sequence

import numpy as np

from wattmesh_node.markets.trader import Trader
from wattmesh_orchestrator.auction.stance import Stance
from wattmesh_orchestrator.auction.strategy import (
    affordable,
    bids_for,
    largest_calls,
    lots_for,
    offered_wh,
    usual_stance,
)
from wattmesh_orchestrator.positions import committed
from wattmesh_protocol.orders import LIMIT, WH
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.timetable import INTRADAY
from wattmesh_protocol.units import Ints, total


class AuctionRole(Trader):
    def audience(self) -> Sequence[str]:
        return self.ring.bidders(self.seat.name)

    def conveners(self) -> Sequence[str]:
        return self.ring.sellers(self.seat.name)

    def call(self) -> Ints | None:
        _, spare_wh, stance = self._situation()
        lots = lots_for(spare_wh, stance.floor, stance.ask)
        return lots if len(lots) else None

    def offers(self, calls: Mapping[str, Ints]) -> Sequence[Ints]:
        lots, settings = list(calls.values()), self.settings
        lacking_wh, _, stance = self._situation()
        if settings.auctions_at_once < len(lots):
            lots = largest_calls(lots, lacking_wh, settings.auctions_at_once)
        if settings.funds is not None:
            wanted_wh = np.minimum(lacking_wh, offered_wh(lots, len(lacking_wh)))
            lacking_wh = affordable(wanted_wh, self.expected.import_price, settings.funds - self._spent())
        return bids_for(lots, lacking_wh, stance.limit, self.seat.charter.auction.rounds, stance.opening)

    def _situation(self) -> tuple[Ints, Ints, Stance]:
        expected, day = self.expected, self.trading_day
        lacking_wh, spare_wh = self.uncontracted_wh()
        begun = INTRADAY.get(self.step.stage, 0) * HOUR_S // day.slot_s
        # A node that comes back late must not make firm contracts for what it has already seen.
        if self.seat.charter.auction.firm and not self.seat.clock.is_replay:
            begun = max(begun, -int((day.start - self.seat.clock.now()) // day.slot_s))
        lacking_wh[:begun] = spare_wh[:begun] = 0
        stance = usual_stance(self.limit(expected), expected.export_price)
        if self.settings.strategy:
            stance = self.settings.strategy.stance(self.step, day, lacking_wh, spare_wh, stance)
        return lacking_wh, spare_wh, stance

    def _spent(self) -> int:
        """The bills of closed days, and the most that the open days' bids can come to."""
        journal = self.seat.journal
        bound = committed(
            position for day in journal.open_days.values() for position in day.contracts("auction")
        )
        cost = np.maximum(bound[:, LIMIT] + self.seat.charter.fee, 0)
        return journal.billed + total(np.maximum(bound[:, WH], 0) * cost)
