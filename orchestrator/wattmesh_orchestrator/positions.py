"""What a member has ordered, won and still has reserved on one day."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from wattmesh_orchestrator.rule import Rule
from wattmesh_protocol.messages import DealId
from wattmesh_protocol.orders import (
    FILL_COLUMNS,
    FILL_ORDER,
    FILL_PARTY,
    FILL_PRICE,
    FILL_WH,
    ORDER_COLUMNS,
    SLOT,
    WH,
    empty,
    sum_by,
    table,
)
from wattmesh_protocol.units import Ints


@dataclass(slots=True)
class Position:
    """A member's part in one deal: its orders, and once it knows them, their fills."""

    deal: DealId
    rule: Rule
    orders: Ints
    parties: tuple[str, ...] = ()
    trades: Ints = field(default_factory=lambda: empty(ORDER_COLUMNS))
    """Rows of slot, energy (positive: bought) and price."""
    counterparties: Ints = field(default_factory=lambda: empty(FILL_COLUMNS)[:, FILL_PARTY])
    notice: Ints = field(default_factory=lambda: empty(1))
    in_doubt: bool = True
    reserved: bool = True
    """Until a valid outcome is known, the orders count as filled in whole and cannot be placed again."""

    def fill(self, parties: tuple[str, ...], fills: Ints, notice: Ints) -> None:
        self.notice = notice
        orders = self.orders[fills[:, FILL_ORDER]]
        self.trades = table(orders[:, SLOT], np.sign(orders[:, WH]) * fills[:, FILL_WH], fills[:, FILL_PRICE])
        self.parties, self.counterparties = parties, fills[:, FILL_PARTY]
        self.in_doubt = self.reserved = False

    @property
    def committed(self) -> Ints:
        """Rows of slot, energy and price for all that the member is, or may be, bound to."""
        return self.orders[:, :ORDER_COLUMNS] if self.reserved else self.trades


def committed(positions: Iterable[Position]) -> Ints:
    return np.concatenate([empty(ORDER_COLUMNS), *(position.committed for position in positions)])


def free_wh(net_wh: Ints, positions: Iterable[Position]) -> tuple[Ints, Ints]:
    """What is still lacking, and what is still spare, beyond these positions."""
    bound = committed(positions)
    bought_wh = sum_by(bound[:, SLOT], np.maximum(bound[:, WH], 0), len(net_wh))
    sold_wh = sum_by(bound[:, SLOT], np.maximum(-bound[:, WH], 0), len(net_wh))
    return np.maximum(net_wh - bought_wh, 0), np.maximum(-net_wh - sold_wh, 0)


def delivered_wh(positions: Iterable[Position], slots: int) -> Ints:
    """What the member has bought, less what it has sold, in deals that deliver."""
    trades = np.concatenate([empty(ORDER_COLUMNS), *(p.trades for p in positions if p.rule.delivers)])
    return sum_by(trades[:, SLOT], trades[:, WH], slots)


def contracts_by_peer(positions: Iterable[Position], sign: int) -> dict[str, Ints]:
    """Rows of slot, energy and price that the member bought from each peer (sign 1) or sold to it (-1)."""
    found: dict[str, list[Ints]] = {}
    for position in positions:
        trades = position.trades * (1, sign, 1)
        this_side = trades[:, WH] > 0
        for party in sorted(set(position.counterparties[this_side].tolist())):
            rows = trades[this_side & (position.counterparties == party)]
            found.setdefault(position.parties[party], []).append(rows)
    return {peer: np.concatenate(found[peer]) for peer in sorted(found)}
