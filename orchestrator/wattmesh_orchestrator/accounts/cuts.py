"""Cuts deliveries that pass a corrected meter, while their other sides are away and cannot take them back."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.deal.rule import Rule
from wattmesh_protocol.messages import DealId
from wattmesh_protocol.tables import Bookings, Fill, table
from wattmesh_protocol.units import Ints

_Key = TypeVar("_Key")


def beyond_meter(standing: Mapping[_Key, Bookings], lacking_wh: Ints, spare_wh: Ints) -> dict[_Key, Bookings]:
    """The part of these trades that there is no energy for. Those at the best prices are kept."""
    rows = [(key, row) for key, bookings in standing.items() for row in bookings.tolist()]
    left_wh = {1: lacking_wh.tolist(), -1: spare_wh.tolist()}
    beyond: dict[_Key, list[tuple[int, int, int]]] = {}
    for key, (slot, bought_wh, price) in sorted(rows, key=lambda held: _cost(*held[1][1:])):
        side = 1 if bought_wh > 0 else -1
        kept_wh = min(abs(bought_wh), left_wh[side][slot])
        left_wh[side][slot] -= kept_wh
        if cut_wh := bought_wh - side * kept_wh:
            beyond.setdefault(key, []).append((slot, cut_wh, price))
    return {key: np.array(own, np.int64) for key, own in beyond.items()}


def _cost(bought_wh: int, price: int) -> int:
    return price if bought_wh > 0 else -price


def taken_back(deal: DealId, undo: Rule, trades: Bookings) -> Position:
    """As if that deal's convener had agreed to undo them."""
    position, (_, bought_wh, price) = Position(deal, undo, trades * (1, -1, 1)), trades.T
    fills = table(Fill(np.arange(len(trades)), 0, np.abs(bought_wh), price))
    position.fill((deal.convener,), fills, position.notice)
    return position
