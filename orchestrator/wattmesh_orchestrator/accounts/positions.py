"""What a member has ordered, won and still has reserved on one day."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec import Struct

from wattmesh_orchestrator.arithmetic.rows import split_by, sum_by
from wattmesh_orchestrator.deal.fills import bookings_of
from wattmesh_orchestrator.deal.rule import Rule
from wattmesh_orchestrator.deal.sum_rule import Share, SumRule
from wattmesh_protocol.messages import DealId
from wattmesh_protocol.tables import BOOKING, FILL, Bookings, Fill, Fills, Notice, Orders, empty, table
from wattmesh_protocol.units import Ints

_NO_BOOKINGS, _NO_FILLS, _NO_NOTICE = empty(BOOKING), empty(FILL), empty(Rule.notice_columns)


class Position(Struct, eq=False):
    """A member's part in one deal: its orders, and once it knows them, their fills."""

    deal: DealId
    rule: Rule
    orders: Orders
    parties: tuple[str, ...] = ()
    fills: Fills = _NO_FILLS
    notice: Notice = _NO_NOTICE
    bookings: Bookings = _NO_BOOKINGS
    reserved: bool = True
    """Until a valid outcome is known, the orders count as filled in whole and cannot be placed again."""
    is_summed: bool = False
    share: Share | None = None
    """Of a stage's sums, only the one whose orders are in the newest total has one."""
    lesson: Any = None
    """What a forecast has worked out from that share, as it looks back at each day several times."""

    def fill(self, parties: tuple[str, ...], fills: Fills, notice: Notice) -> None:
        self.parties, self.fills, self.notice = parties, fills, notice
        self.bookings = bookings_of(self.orders, fills) if len(fills) else _NO_BOOKINGS
        self.reserved = False

    def book_share(self, members: tuple[str, ...], share: Share | None) -> None:
        """The rule's counterparty is the last of its parties."""
        self.share, self.lesson, fills = share, None, _NO_FILLS
        if share and isinstance(self.rule, SumRule):
            (row,) = share.energy_wh.nonzero()
            fills = table(Fill(row, len(members), share.energy_wh[row], share.price[row]))
            members += (self.rule.counterparty,)
        self.fill(members, fills, _NO_NOTICE)

    @property
    def counterparties(self) -> Ints:
        return self.fills[:, FILL.party]

    def bookings_with(self, peer: str) -> Bookings:
        party = self.parties.index(peer) if peer in self.parties else -1
        return self.bookings.compress(self.counterparties == party, axis=0)

    @property
    def committed(self) -> Bookings:
        """All that the member is, or may be, bound to."""
        return self.orders[:, : len(BOOKING)] if self.reserved else self.bookings


def committed(positions: Iterable[Position]) -> Bookings:
    tables = [position.committed for position in positions]
    return np.concatenate(tables) if tables else _NO_BOOKINGS


def lacking_and_spare(net_wh: Ints) -> tuple[Ints, Ints]:
    return np.maximum(net_wh, 0), np.maximum(-net_wh, 0)


def free_wh(
    net_wh: Ints, positions: Iterable[Position], two_way_wh: tuple[Ints, Ints] | tuple[int, int] = (0, 0)
) -> tuple[Ints, Ints]:
    """What is still lacking, and still spare, beyond these positions. `two_way_wh` adds to either."""
    lacking_wh, spare_wh = map(np.add, lacking_and_spare(net_wh), two_way_wh)
    if not len(rows := committed(positions)):
        return lacking_wh, spare_wh
    slot, energy_wh, _ = rows.T
    bought_wh = sum_by(slot, np.maximum(energy_wh, 0), net_wh.shape[-1])
    sold_wh = sum_by(slot, np.maximum(-energy_wh, 0), net_wh.shape[-1])
    return np.maximum(lacking_wh - bought_wh, 0), np.maximum(spare_wh - sold_wh, 0)


def delivered_wh(positions: Iterable[Position], slots: int) -> Ints:
    """What the member has bought, less what it has sold, in deals that deliver."""
    delivered = [position.bookings for position in positions if position.rule.delivers]
    if not delivered:
        return np.zeros(slots, np.int64)
    bookings = np.concatenate(delivered)
    return sum_by(bookings[:, BOOKING.slot], bookings[:, BOOKING.energy_wh], slots)


def sides_of(positions: Sequence[Position]) -> Ints:
    """For all their bookings in turn: 0 for a purchase or its undoing, and 1 for a sale or its undoing."""
    is_sale = [(held.bookings[:, BOOKING.energy_wh] < 0) != held.rule.takes_back for held in positions]
    return np.concatenate([np.zeros(0, np.int64), *is_sale])


def net_trades(positions: Iterable[Position]) -> dict[tuple[str, str], Bookings]:
    """By market and peer, in the order of slot and price. Trades that were taken back are left out."""
    net_wh: defaultdict[tuple[str, str], Counter[tuple[int, int, bool]]] = defaultdict(Counter)
    for held in positions:
        for (slot, energy_wh, price), party in zip(
            held.bookings.tolist(), held.counterparties.tolist(), strict=True
        ):
            is_sale = (energy_wh < 0) != held.rule.takes_back
            net_wh[held.rule.market, held.parties[party]][slot, price, is_sale] += energy_wh
    left = {
        key: [(slot, wh, price) for (slot, price, _), wh in sorted(own.items()) if wh]
        for key, own in net_wh.items()
    }
    return {key: np.array(rows, np.int64) for key, rows in sorted(left.items()) if rows}


@dataclass(frozen=True, slots=True)
class PeerBookings:
    """The bookings of many deals, in which each counterparty has one number."""

    peers: list[str]
    bookings: Bookings
    peer: Ints
    """For each booking, its counterparty's place in `peers`, which are sorted."""

    @classmethod
    def of(cls, positions: Iterable[Position]) -> "PeerBookings":
        traded = [position for position in positions if len(position.bookings)]
        if not traded:
            return cls([], _NO_BOOKINGS, _NO_FILLS[:, FILL.party])
        names = [held.parties[party] for held in traded for party in held.counterparties.tolist()]
        peers = sorted(set(names))
        place = {peer: index for index, peer in enumerate(peers)}
        peer = np.fromiter(map(place.__getitem__, names), np.int64)
        return cls(peers, np.concatenate([held.bookings for held in traded]), peer)

    def by_peer(self, sign: int) -> dict[str, Bookings]:
        """What was bought from each peer (sign 1), or sold to it (-1), as positive energy."""
        (wanted,) = (self.bookings[:, BOOKING.energy_wh] * sign > 0).nonzero()
        if not len(wanted):
            return {}
        rows = self.bookings.take(wanted, axis=0)
        rows[:, BOOKING.energy_wh] *= sign
        tables = split_by(self.peer[wanted], rows, len(self.peers))
        return {peer: own for peer, own in zip(self.peers, tables, strict=True) if len(own)}
