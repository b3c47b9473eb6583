"""Who deals with whom. Every member works out the same ring from the day's roster."""

from collections.abc import Sequence
from datetime import date
from fractions import Fraction
from functools import lru_cache

from wattmesh_protocol.charter import SECTION_SIZE, ByRoster, Charter, Member
from wattmesh_protocol.markets import pool_axes
from wattmesh_protocol.messages import MAX_RECEIPTS, digest


class Neighbourhood:
    """The members on a ring, with the producers evenly spaced, so that any stretch of it is a fair sample."""

    def __init__(self, members: Sequence[Member], size: int) -> None:
        self.buyer = next((member.name for member in members if member.buyer), None)
        producers = sorted(member.name for member in members if member.producer and not member.buyer)
        consumers = [member.name for member in members if not member.producer and not member.buyer]
        count = -(-len(producers) // MAX_RECEIPTS) if self.buyer else 0
        self.selling_groups = [producers[first::count] for first in range(count)]
        self.ring = [name for _, name in sorted(_spaced(producers) + _spaced(consumers))]
        self._place = {name: index for index, name in enumerate(self.ring)}
        self._sections: dict[tuple[str, int], list[str]] = {}
        self._bidders: dict[str, list[str]] = {}
        self._sellers: dict[str, list[str]] = {}
        for seller in producers:
            for rank in range(min(size, len(self.ring) - 1)):
                offset = rank // 2 + 1 if rank % 2 == 0 else -(rank // 2 + 1)
                bidder = self.ring[(self._place[seller] + offset) % len(self.ring)]
                self._bidders.setdefault(seller, []).append(bidder)
                self._sellers.setdefault(bidder, []).append(seller)

    def bidders(self, seller: str) -> list[str]:
        return self._bidders.get(seller, [])

    def sellers(self, bidder: str) -> list[str]:
        return self._sellers.get(bidder, [])

    def stretch(self, name: str, size: int) -> list[str]:
        """The member's part of the ring, when that is cut into parts of this size."""
        if name not in self._place:
            return []
        first = self._place[name] // size * size
        return self.ring[first : first + size]

    def section(self, name: str, way: int) -> list[str]:
        """The member's line when the ring is folded into a grid: along each axis, and last the diagonal."""
        if (name, way) not in self._sections:
            line = self._line_through(name, way) if name in self._place else []
            self._sections |= {(mate, way): line for mate in (name, *line)}
        return self._sections[name, way]

    def _line_through(self, name: str, way: int) -> list[str]:
        axes = pool_axes(len(self.ring))
        side = next((n for n in range(1, SECTION_SIZE) if n**axes >= len(self.ring)), SECTION_SIZE)
        moves = [(side**axis, way in (axis, axes)) for axis in range(axes)]
        places = (
            sum(
                (self._place[name] // stride + shift * is_moving) % side * stride
                for stride, is_moving in moves
            )
            for shift in range(side)
        )
        return [self.ring[place] for place in sorted(places) if place < len(self.ring)]


@lru_cache(maxsize=4)
def neighbours_in(charter: Charter) -> ByRoster[Neighbourhood]:
    """Shared by the nodes of one process, which would otherwise each build the whole ring."""
    return ByRoster(charter, lambda members: Neighbourhood(members, charter.auction.neighbours))


def convener_of(group: Sequence[str], day: date, turn: int) -> str:
    """Turn 0 is that of the day's convener, and the next ones are of those who step in."""
    return group[(day.toordinal() + turn) % len(group)]


def _spaced(names: list[str]) -> list[tuple[Fraction, str]]:
    shuffled = sorted(names, key=lambda name: digest(name.encode()))
    return [(Fraction(2 * index + 1, 2 * len(names)), name) for index, name in enumerate(shuffled)]
