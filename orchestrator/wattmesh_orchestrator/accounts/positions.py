"""What a member has ordered, won and still has reserved on one day."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from msgspec import Struct

from wattmesh_orchestrator.arithmetic.compiled import Column, compiled
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_orchestrator.arithmetic.wide_sums import plus
from wattmesh_orchestrator.deal.fills import bookings_of
from wattmesh_orchestrator.deal.rule import Rule
from wattmesh_protocol.messages import DealId
from wattmesh_protocol.tables import BOOKING, FILL, Bookings, Fills, Notice, Orders, empty
from wattmesh_protocol.units import MAX_PRICE, Ints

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

    def fill(self, parties: tuple[str, ...], fills: Fills, notice: Notice) -> None:
        self.parties, self.fills, self.notice = parties, fills, notice
        self.bookings = bookings_of(self.orders, fills) if len(fills) else _NO_BOOKINGS
        self.reserved = False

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


def free_wh(net_wh: Ints, positions: Iterable[Position]) -> tuple[Ints, Ints]:
    """What is still lacking, and what is still spare, beyond these positions."""
    return _free_wh(net_wh, committed(positions))


@compiled
def _free_wh(net_wh: Column, bound: Bookings) -> tuple[Column, Column]:
    lacking_wh, spare_wh = np.zeros(len(net_wh), np.int64), np.zeros(len(net_wh), np.int64)
    for slot, energy_wh in enumerate(net_wh):
        lacking_wh[slot], spare_wh[slot] = max(energy_wh, 0), max(-energy_wh, 0)
    for row in range(len(bound)):
        slot, energy_wh = bound[row, BOOKING.slot], bound[row, BOOKING.energy_wh]
        side = lacking_wh if energy_wh > 0 else spare_wh
        side[slot] = max(side[slot] - abs(energy_wh), 0)
    return lacking_wh, spare_wh


@compiled
def extent(rows: Orders | Bookings) -> tuple[int, int, int, int, int, int, int, tuple[int, ...]]:
    """Of orders or bookings: the first and last slot, how many slots they touch, the energy bought and sold,
    the amount in two parts, and the lowest and highest price to buy and then to sell. Of a side
    with no rows, the lowest is above the highest.
    """
    first = last = rows[0, BOOKING.slot] if len(rows) else 0
    for slot in rows[:, BOOKING.slot]:
        first, last = min(first, slot), max(last, slot)
    touched, slots, bought_wh, sold_wh, high, low = np.zeros(last + 1, np.int64), 0, 0, 0, 0, 0
    buying = selling = (MAX_PRICE, -MAX_PRICE)
    for row, slot in enumerate(rows[:, BOOKING.slot]):
        slots += 1 - touched[slot]
        touched[slot] = 1
        energy_wh, price = rows[row, BOOKING.energy_wh], rows[row, BOOKING.price]
        high, low = plus(high, low, energy_wh * price)
        if energy_wh > 0:
            bought_wh, buying = bought_wh + energy_wh, (min(buying[0], price), max(buying[1], price))
        elif energy_wh < 0:
            sold_wh, selling = sold_wh - energy_wh, (min(selling[0], price), max(selling[1], price))
    return first, last, slots, bought_wh, sold_wh, high, low, buying + selling


def delivered_wh(positions: Iterable[Position], slots: int) -> Ints:
    """What the member has bought, less what it has sold, in deals that deliver."""
    delivered = [position.bookings for position in positions if position.rule.delivers]
    if not delivered:
        return np.zeros(slots, np.int64)
    bookings = np.concatenate(delivered)
    return sum_by(bookings[:, BOOKING.slot], bookings[:, BOOKING.energy_wh], slots)


def net_trades(positions: Iterable[Position]) -> dict[tuple[str, str], Bookings]:
    """By market and peer, in the order of slot and price. Trades that cancel each other are left out."""
    net_wh: defaultdict[tuple[str, str], Counter[tuple[int, int]]] = defaultdict(Counter)
    for held in positions:
        for (slot, energy_wh, price), party in zip(
            held.bookings.tolist(), held.counterparties.tolist(), strict=True
        ):
            net_wh[held.rule.market, held.parties[party]][slot, price] += energy_wh
    left = {
        key: [(slot, wh, price) for (slot, price), wh in sorted(own.items()) if wh]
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
        names = [name for position in traded for name in position.parties]
        sizes = np.array([(len(position.fills), len(position.parties)) for position in traded], np.int64)
        named, used = _among_all_parties(np.concatenate([position.fills for position in traded]), sizes)
        met = [names[index] for index in used.tolist()]
        peers = sorted(set(met))
        places, place = np.zeros(len(names), np.int64), {peer: index for index, peer in enumerate(peers)}
        places[used] = [place[name] for name in met]
        return cls(peers, np.concatenate([position.bookings for position in traded]), places[named])

    def by_peer(self, sign: int) -> dict[str, Bookings]:
        """What was bought from each peer (sign 1), or sold to it (-1), as positive energy."""
        rows, ends = _grouped(self.bookings, self.peer, len(self.peers), sign)
        spans = zip(self.peers, pairwise([0, *ends.tolist()]), strict=True)
        return {peer: rows[start:end] for peer, (start, end) in spans if start < end}


@compiled
def _among_all_parties(fills: Fills, sizes: Ints) -> tuple[Column, Column]:
    """Each fill's party, counted on through all deals, and those that have any. `sizes` has a row a deal."""
    named, is_used = np.empty(len(fills), np.int64), np.zeros(sizes[:, 1].sum(), np.bool_)
    row = first = 0
    for deal in range(len(sizes)):
        for _ in range(sizes[deal, 0]):
            named[row] = first + fills[row, FILL.party]
            is_used[named[row]], row = True, row + 1
        first += sizes[deal, 1]
    return named, np.nonzero(is_used)[0]


@compiled
def _grouped(bookings: Bookings, peer: Column, peers: int, sign: int) -> tuple[Bookings, Column]:
    """The bookings of that sign by peer, and where each peer's end."""
    ends = np.zeros(peers + 1, np.int64)
    for row in range(len(bookings)):
        ends[peer[row] + 1] += bookings[row, BOOKING.energy_wh] * sign > 0
    for place in range(peers):
        ends[place + 1] += ends[place]
    rows = np.empty((ends[peers], len(BOOKING)), np.int64)
    for row in range(len(bookings)):
        if bookings[row, BOOKING.energy_wh] * sign > 0:
            own = rows[ends[peer[row]]]
            own[BOOKING.slot], own[BOOKING.price] = bookings[row, BOOKING.slot], bookings[row, BOOKING.price]
            own[BOOKING.energy_wh] = bookings[row, BOOKING.energy_wh] * sign
            ends[peer[row]] += 1
    return rows, ends[:peers]
