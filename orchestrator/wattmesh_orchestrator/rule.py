"""What a market supplies to be traded as a deal."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.compiled import Column, Table, compiled
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.orders import CONVENER, FILL_PARTY, MAX_ORDERS, ORDER_COLUMNS, SLOT, WH, empty
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, Ints

_TOO_MANY = f"the orders are over the limit of {MAX_ORDERS}"


class Rule(ABC):
    """A pure function from orders to trades, and the checks on both. A check raises PeerError."""

    market: str
    """The name under which its trades are booked."""
    delivers: bool
    """Whether its trades move energy and money, or are contracts that a later deal settles."""
    is_ahead = False
    """Whether its orders rest on a forecast, and not on the meter."""
    binds = True
    """Whether its orders promise energy, or only put something on record."""
    moves_batteries = False
    """Whether its trades can change a battery's flow, or only take what the battery leaves."""
    call_columns = ORDER_COLUMNS
    offer_columns = ORDER_COLUMNS
    notice_columns = 1

    @abstractmethod
    def check_call(self, call: Ints) -> None: ...

    @abstractmethod
    def check_offer(self, call: Ints, offer: Ints) -> None: ...

    @abstractmethod
    def decide(self, call: Ints, offers: Sequence[Ints]) -> Ints:
        """The trades, from checked orders. The offers come in tie order."""

    def notice(self, call: Ints, offers: Sequence[Ints]) -> Ints:
        """What the outcome tells all parties."""
        return empty(self.notice_columns)

    @abstractmethod
    def check_fills(self, call: Ints, offer: Ints, fills: Ints) -> None:
        """What a member can tell from its own offer, beyond the checks that hold in every market."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise PeerError(fault)


@compiled
def check_orders(orders: Table, slots: int) -> None:
    """What holds in every market."""
    if len(orders) > MAX_ORDERS:
        raise PeerError(_TOO_MANY)
    for row in range(len(orders)):
        if not 0 <= orders[row, SLOT] < slots:
            raise PeerError("an order is for a slot outside the day")
        for column in range(WH, orders.shape[1]):
            if abs(orders[row, column]) > (MAX_WH if column == WH else MAX_PRICE):
                raise PeerError("an order's energy or price is out of range")


@compiled
def require_one_order_a_slot(orders: Table) -> None:
    for row in range(1, len(orders)):
        if orders[row, SLOT] <= orders[row - 1, SLOT]:
            raise PeerError("orders must be in rising slots, one for each")


@compiled
def require_lots(call: Table) -> None:
    for row in range(len(call)):
        if call[row, WH] >= 0:
            raise PeerError("the convener must sell")
    require_one_order_a_slot(call)


@compiled
def require_sold_by_convener(fills: Table) -> None:
    for row in range(len(fills)):
        if fills[row, FILL_PARTY] != CONVENER:
            raise PeerError("a seller other than the convener")


@compiled
def lot_of(call: Table, orders: Table) -> Column:
    """For each order, the row of the call that is for the same slot. The call's slots must rise."""
    rows, lot = np.empty(len(orders), np.int64), 0
    for row in range(len(orders)):
        if row and orders[row, SLOT] < orders[row - 1, SLOT]:
            lot = 0
        while lot < len(call) and call[lot, SLOT] < orders[row, SLOT]:
            lot += 1
        if lot == len(call) or call[lot, SLOT] != orders[row, SLOT]:
            raise PeerError("an order in a slot with no lot")
        rows[row] = lot
    return rows
