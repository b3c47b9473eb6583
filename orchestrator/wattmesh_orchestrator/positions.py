"""What a member has ordered, won and still has reserved on one day."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from wattmesh_orchestrator.compiled import Column, Table, compiled
from wattmesh_orchestrator.fills import filled
from wattmesh_orchestrator.rule import Rule
from wattmesh_protocol.messages import DealId
from wattmesh_protocol.orders import (
    FILL_COLUMNS,
    FILL_PARTY,
    ORDER_COLUMNS,
    SLOT,
    WH,
    empty,
    sources_of,
    sum_by,
    unstack,
)
from wattmesh_protocol.units import Ints

_NO_TRADES, _NO_FILLS, _NO_NOTICE = empty(ORDER_COLUMNS), empty(FILL_COLUMNS), empty(1)


class Position(Struct, gc=False, eq=False):
    """A member's part in one deal: its orders, and once it knows them, their fills."""

    deal: DealId
    rule: Rule
    orders: Ints
    parties: tuple[str, ...] = ()
    fills: Ints = _NO_FILLS
    notice: Ints = _NO_NOTICE
    trades: Ints = _NO_TRADES
    """A row of slot, energy (positive: bought) and price for each fill."""
    reserved: bool = True
    """Until a valid outcome is known, the orders count as filled in whole and cannot be placed again."""

    def fill(self, parties: tuple[str, ...], fills: Ints, notice: Ints) -> None:
        self.parties, self.fills, self.notice = parties, fills, notice
        self.trades = filled(self.orders, fills) if len(fills) else _NO_TRADES
        self.reserved = False

    @property
    def counterparties(self) -> Ints:
        return self.fills[:, FILL_PARTY]

    @property
    def committed(self) -> Ints:
        """Rows of slot, energy and price for all that the member is, or may be, bound to."""
        return self.orders[:, :ORDER_COLUMNS] if self.reserved else self.trades


def committed(positions: Iterable[Position]) -> Ints:
    tables = [position.committed for position in positions]
    return np.concatenate(tables) if tables else _NO_TRADES


def free_wh(net_wh: Ints, positions: Iterable[Position]) -> tuple[Ints, Ints]:
    """What is still lacking, and what is still spare, beyond these positions."""
    return _free_wh(net_wh, committed(positions))


@compiled
def _free_wh(net_wh: Column, bound: Table) -> tuple[Column, Column]:
    lacking_wh, spare_wh = np.zeros(len(net_wh), np.int64), np.zeros(len(net_wh), np.int64)
    for slot, energy_wh in enumerate(net_wh):
        lacking_wh[slot], spare_wh[slot] = max(energy_wh, 0), max(-energy_wh, 0)
    for row in bound:
        side = lacking_wh if row[WH] > 0 else spare_wh
        side[row[SLOT]] = max(side[row[SLOT]] - abs(row[WH]), 0)
    return lacking_wh, spare_wh


@compiled
def extent(rows: Table) -> tuple[int, int, int]:
    """The first slot of orders or trades, how many slots they touch, and their energy."""
    first = last = rows[0, SLOT] if len(rows) else 0
    for row in rows:
        first, last = min(first, row[SLOT]), max(last, row[SLOT])
    touched, slots, energy_wh = np.zeros(last + 1, np.int64), 0, 0
    for row in rows:
        slots += 1 - touched[row[SLOT]]
        touched[row[SLOT]] = 1
        energy_wh += row[WH]
    return first, slots, energy_wh


def delivered_wh(positions: Iterable[Position], slots: int) -> Ints:
    """What the member has bought, less what it has sold, in deals that deliver."""
    if not (delivered := [position.trades for position in positions if position.rule.delivers]):
        return np.zeros(slots, np.int64)
    trades = np.concatenate(delivered)
    return sum_by(trades[:, SLOT], trades[:, WH], slots)


@dataclass(frozen=True, slots=True)
class PeerTrades:
    """The trades of many deals, in which each counterparty has one number."""

    peers: list[str]
    trades: Ints
    peer: Ints
    """For each trade, its counterparty's place in `peers`, which are sorted."""

    @classmethod
    def of(cls, positions: Iterable[Position]) -> "PeerTrades":
        traded = [position for position in positions if len(position.trades)]
        if not traded:
            return cls([], _NO_TRADES, _NO_FILLS[:, FILL_PARTY])
        names: list[str] = []
        firsts = []
        for position in traded:
            firsts.append(len(names))
            names += position.parties
        fills = [position.fills for position in traded]
        named = np.concatenate(fills)[:, FILL_PARTY] + np.array(firsts)[sources_of(fills)]
        used = np.bincount(named).nonzero()[0].tolist()
        peers = sorted({names[index] for index in used})
        places = np.zeros(len(names), np.int64)
        place = {peer: index for index, peer in enumerate(peers)}
        places[used] = [place[names[index]] for index in used]
        return cls(peers, np.concatenate([position.trades for position in traded]), places[named])

    def by_peer(self, sign: int) -> dict[str, Ints]:
        """Rows of slot, energy and price bought from each peer (sign 1), or sold to it (-1)."""
        rows = (self.trades[:, WH] * sign > 0).nonzero()[0]
        if not len(rows):
            return {}
        rows = rows[self.peer[rows].argsort(kind="stable")]
        trades = self.trades.take(rows, axis=0)
        trades[:, WH] *= sign
        tables = zip(self.peers, unstack(trades, self.peer[rows], len(self.peers)), strict=True)
        return {peer: table for peer, table in tables if len(table)}
