"""A member in the auctions: it sells what it expects to have spare, and bids for what it expects to lack."""

from collections.abc import Mapping, Sequence

import numpy as np

from wattmesh_node.deals.role import Role
from wattmesh_node.deals.seat import Seat
from wattmesh_node.ledger.records import FORECAST, Profile
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.auction.strategy import affordable, bids_for, lots_for, offered_wh
from wattmesh_orchestrator.books import MeteredDay
from wattmesh_orchestrator.neighbours import neighbourhood
from wattmesh_orchestrator.positions import committed, free_wh
from wattmesh_protocol.messages import Step
from wattmesh_protocol.orders import LIMIT, WH
from wattmesh_protocol.units import MAX_PRICE, Ints, total


class AuctionRole(Role):
    def __init__(self, seat: Seat, settings: NodeSettings) -> None:
        self._seat = seat
        self._settings = settings
        self._ring = neighbourhood(seat.charter.members, seat.charter.auction.neighbours)

    def audience(self, step: Step) -> Sequence[str]:
        return self._ring.bidders(self._seat.name)

    def conveners(self, step: Step) -> Sequence[str]:
        return self._ring.sellers(self._seat.name)

    def call(self, step: Step) -> Ints:
        expected = self._forecast(step)
        _, spare_wh = self._free_wh(step, expected)
        return lots_for(spare_wh, floor=expected.export_price, ask=self._limit(expected))

    def offers(self, step: Step, calls: Mapping[str, Ints]) -> Sequence[Ints]:
        expected, lots = self._forecast(step), list(calls.values())
        lacking_wh, _ = self._free_wh(step, expected)
        if self._settings.funds is not None:
            lacking_wh = affordable(
                np.minimum(lacking_wh, offered_wh(lots, len(lacking_wh))),
                expected.import_price,
                self._settings.funds - self._spent(),
            )
        return bids_for(lots, lacking_wh, self._limit(expected), self._seat.charter.auction.rounds)

    def _limit(self, expected: MeteredDay) -> Ints:
        """The buyer pays the network fee, so its limit leaves room for it."""
        return np.maximum(expected.import_price - self._seat.charter.fee, -MAX_PRICE)

    def _free_wh(self, step: Step, expected: MeteredDay) -> tuple[Ints, Ints]:
        return free_wh(expected.net_wh, self._seat.journal.day(step.day).contracts("auction"))

    def _forecast(self, step: Step) -> MeteredDay:
        """Made once and stored, so that all waves, and a restarted node, trade against the same one."""
        seat = self._seat
        forecasts = seat.journal.day(step.day).forecasts
        if step.stage not in forecasts:
            now = seat.timetable.gate(Step(step.stage, step.day, 1))
            expected = self._settings.site.expected(seat.charter.day(step.day), now)
            seat.journal.add(step.day, FORECAST, Profile.of(step.stage, expected))
        return forecasts[step.stage]

    def _spent(self) -> int:
        """The bills of closed days, and the most that the open days' bids can come to."""
        journal = self._seat.journal
        bound = committed(
            position for day in journal.open_days.values() for position in day.contracts("auction")
        )
        cost = np.maximum(bound[:, LIMIT] + self._seat.charter.fee, 0)
        return journal.billed + total(np.maximum(bound[:, WH], 0) * cost)
