"""A member's books for one day: its meter, its trades, and the rest with the utility."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.metering import MeteredDay
from wattmesh_orchestrator.positions import PeerTrades, Position
from wattmesh_protocol.orders import LIMIT, SLOT, WH, sum_by
from wattmesh_protocol.units import Ints, total

UTILITY = "utility"
FEE = "fee"
NETWORK = "network"
BATTERY = "battery"
OWN_ACCOUNTS = (BATTERY, FEE, UTILITY)
"""Pages with no other member on their far side."""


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
