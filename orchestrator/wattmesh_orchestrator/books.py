"""A member's books for one day: its meter, its trades, and the rest with the utility."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.positions import PeerTrades, Position
from wattmesh_orchestrator.storage.battery import Battery, dispatch
from wattmesh_protocol.orders import LIMIT, SLOT, WH, sum_by
from wattmesh_protocol.units import Ints, total

UTILITY = "utility"
FEE = "fee"
NETWORK = "network"
BATTERY = "battery"
OWN_ACCOUNTS = (BATTERY, FEE, UTILITY)
"""Pages with no other member on their far side."""


class Charged(NamedTuple):
    """A battery on one day."""

    battery: Battery
    slot_s: int
    level_alone: int
    """At the day's start, had its owner never traded."""


@dataclass(frozen=True)
class MeteredDay:
    load_wh: Ints
    generation_wh: Ints
    import_price: Ints
    export_price: Ints
    charged: Charged | None = None

    @cached_property
    def net_wh(self) -> Ints:
        return self.load_wh - self.generation_wh

    def utility_amounts(self, energy_wh: Ints) -> Ints:
        return energy_wh * np.where(energy_wh > 0, self.import_price, self.export_price)

    @cached_property
    def battery_limits_wh(self) -> tuple[Ints, Ints]:
        if self.charged is None:
            return np.zeros_like(self.load_wh), np.zeros_like(self.load_wh)
        return self.charged.battery.limits_wh(self.charged.slot_s, self.import_price, self.export_price)

    def battery_wh(self, level: int, bought_wh: Ints | int = 0) -> tuple[Ints, int]:
        """The battery's flows and last level. Like the utility's, they follow from meter and trades."""
        if self.charged is None:
            return np.zeros(len(self.load_wh), np.int64), 0
        return dispatch(self.charged.battery.store, level, self.net_wh - bought_wh, *self.battery_limits_wh)

    @cached_property
    def alone(self) -> tuple[Ints, int]:
        """The flows with the utility, and the battery's last level, with no market."""
        flow_wh, level = self.battery_wh(self.charged.level_alone if self.charged else 0)
        return self.net_wh - flow_wh, level

    def bill_alone(self) -> int:
        return total(self.utility_amounts(self.alone[0]))


class Page(NamedTuple):
    """One market's flows, with a row for each counterparty and a column for each slot.

    Energy received and amounts paid are positive.
    """

    market: str
    counterparties: list[str]
    energy_wh: Ints
    amount: Ints


def book(meter: MeteredDay, positions: Iterable[Position], fee: int, level: int = 0) -> list[Page]:
    """The day's pages. The utility's is what the others leave, so they add up to the meter."""
    by_market: dict[str, list[Position]] = {}
    for position in positions:
        if position.rule.delivers and len(position.trades):
            by_market.setdefault(position.rule.market, []).append(position)
    nothing = np.zeros((1, len(meter.load_wh)), np.int64)
    traded = [_page(market, PeerTrades.of(by_market[market]), nothing.size) for market in sorted(by_market)]
    flows_wh = np.concatenate([nothing, *(page.energy_wh for page in traded)])
    bought_wh = flows_wh.sum(axis=0)
    battery_wh, _ = meter.battery_wh(level, bought_wh)
    left_wh = meter.net_wh - bought_wh - battery_wh
    return [
        Page(BATTERY, [BATTERY], battery_wh[None], nothing),
        *traded,
        Page(FEE, [NETWORK], nothing, np.maximum(flows_wh, 0).sum(axis=0, keepdims=True) * fee),
        Page(UTILITY, [UTILITY], left_wh[None], meter.utility_amounts(left_wh)[None]),
    ]


def bill(pages: Iterable[Page]) -> int:
    return sum(total(page.amount) for page in pages)


def _page(market: str, traded: PeerTrades, slots: int) -> Page:
    trades, size = traded.trades, len(traded.peers) * slots
    cell = traded.peer * slots + trades[:, SLOT]
    energy_wh, amount = (
        sum_by(cell, trades[:, WH], size),
        sum_by(cell, trades[:, WH] * trades[:, LIMIT], size),
    )
    return Page(market, traded.peers, energy_wh.reshape(-1, slots), amount.reshape(-1, slots))


class Bound(NamedTuple):
    matchable_wh: int
    saving: int


def trading_bound(meters: Sequence[MeteredDay], fee: int) -> Bound:
    """The most that trading within each slot can move and save, after each member's own battery.

    The best trades are those at the price where supply meets demand, which is a weighted median.
    """
    net_wh = np.array([meter.alone[0] for meter in meters])
    limits = np.array([meter.import_price - fee for meter in meters])
    floors = np.array([meter.export_price for meter in meters])
    worth: Ints = np.where(net_wh > 0, limits, floors)
    lacking_wh, spare_wh = np.maximum(net_wh, 0).sum(axis=0), np.maximum(-net_wh, 0).sum(axis=0)
    ranking = worth.argsort(axis=0)
    rank = (np.take_along_axis(np.abs(net_wh), ranking, 0).cumsum(axis=0) >= lacking_wh).argmax(axis=0)
    price = np.take_along_axis(worth, ranking, 0)[rank, np.arange(net_wh.shape[1])]
    return Bound(total(np.minimum(lacking_wh, spare_wh)), total(np.maximum(net_wh * (worth - price), 0)))
