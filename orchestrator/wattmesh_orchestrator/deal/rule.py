"""What a market supplies to be traded as a deal."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.tables import (
    CONVENER,
    FILL,
    MAX_ORDERS,
    NOTICE_PARTY,
    ORDER,
    Columns,
    Fills,
    Notice,
    Orders,
    Trades,
    empty,
)
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, Ints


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
    takes_back = False
    """Whether its purchases cancel earlier sales, and its sales earlier purchases."""
    call_columns: Columns = ORDER
    offer_columns: Columns = ORDER
    notice_columns: Columns = (NOTICE_PARTY,)

    @abstractmethod
    def check_call(self, call: Orders) -> None: ...

    @abstractmethod
    def check_offer(self, call: Orders, offer: Orders) -> None: ...

    @abstractmethod
    def decide(self, call: Orders, offers: Sequence[Orders]) -> Trades:
        """The trades, from checked orders. The offers come in tie order."""

    def notice(self, call: Orders, offers: Sequence[Orders]) -> Notice:
        """What the outcome tells all parties."""
        return empty(self.notice_columns)

    @abstractmethod
    def check_fills(self, call: Orders, offer: Orders, fills: Fills) -> None:
        """What a member can tell from its own offer, beyond the checks that hold in every market."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise PeerError(fault)


def refuse_any(is_faulty: NDArray[np.bool_], fault: str) -> None:
    if np.count_nonzero(is_faulty):
        raise PeerError(fault)


def check_orders(orders: Orders, slots: int) -> None:
    """What holds in every market."""
    if len(orders) > MAX_ORDERS:
        raise PeerError(f"the orders are over the limit of {MAX_ORDERS}")
    slot, sizes = orders[:, ORDER.slot], np.abs(orders)
    refuse_any((slot < 0) | (slot >= slots), "an order is for a slot outside the day")
    refuse_any(sizes[:, ORDER.energy_wh] > MAX_WH, "an order's energy or price is out of range")
    refuse_any(sizes > MAX_PRICE, "an order's energy or price is out of range")


def require_one_order_a_slot(orders: Orders) -> None:
    slot = orders[:, ORDER.slot]
    refuse_any(slot[1:] <= slot[:-1], "orders must be in rising slots, one for each")


def require_lots(call: Orders) -> None:
    refuse_any(call[:, ORDER.energy_wh] >= 0, "the convener must sell")
    require_one_order_a_slot(call)


def require_sold_by_convener(fills: Fills) -> None:
    refuse_any(fills[:, FILL.party] != CONVENER, "a seller other than the convener")


def lot_of(call: Orders, orders: Orders) -> Ints:
    """For each order, the row of the call that is for the same slot. The call's slots must rise."""
    called, slot = call[:, ORDER.slot], orders[:, ORDER.slot]
    lot = called.searchsorted(slot)
    refuse_any(lot == called.searchsorted(slot, "right"), "an order in a slot with no lot")
    return lot
