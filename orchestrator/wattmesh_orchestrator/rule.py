"""What a market supplies to be traded as a deal."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.orders import CONVENER, FILL_PARTY, ORDER_COLUMNS, SLOT, WH, empty
from wattmesh_protocol.units import Ints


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


def require_lots(call: Ints) -> None:
    require((call[:, WH] < 0).all(), "the convener must sell")
    require_one_order_a_slot(call)


def require_one_order_a_slot(orders: Ints) -> None:
    require((orders[1:, SLOT] > orders[:-1, SLOT]).all(), "orders must be in rising slots, one for each")


def require_sold_by_convener(fills: Ints) -> None:
    require((fills[:, FILL_PARTY] == CONVENER).all(), "a seller other than the convener")


def lot_of(call: Ints, orders: Ints) -> Ints:
    """For each order, the row of the call that is for the same slot."""
    rows: Ints = call[:, SLOT].searchsorted(orders[:, SLOT]).astype(np.int64)
    return rows
