"""Who deals with whom. Every member works out the same ring from the day's roster.

Producers and the others are each sorted by the hash of their names, and member i of n takes the place
(2i + 1) / 2n. A producer calls the next member, the previous one, the second next, and so on. The roster
marks producers, so that two members that only consume need no link for the auctions.
"""

from collections.abc import Collection, Sequence
from datetime import date
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from wattmesh_protocol.charter import SECTION_SIZE, ByRoster, Charter, Member
from wattmesh_protocol.messages import MAX_RECEIPTS, digest


class Place(NamedTuple):
    """A member's place in the tree along which a group adds up."""

    above: list[str]
    """Its convener, unless it is the root."""
    below: list[str]
    depth: int
    height: int


class Neighbourhood:
    """The members on a ring, with the producers evenly spaced, so that any stretch of it is a fair sample."""

    def __init__(self, members: Sequence[Member], size: int) -> None:
        self.buyer = next((member.name for member in members if member.buyer), None)
        producers = sorted(member.name for member in members if member.producer and not member.buyer)
        consumers = [member.name for member in members if not member.producer and not member.buyer]
        count = -(-len(producers) // MAX_RECEIPTS) if self.buyer else 0
        self.selling_groups = [producers[first::count] for first in range(count)]
        self._selling = {name: [group] for group in self.selling_groups for name in group}
        self.ring = [name for _, name in sorted(_spaced(producers) + _spaced(consumers))]
        self.may_have_store = any(member.battery and not member.producer for member in members)
        self._place = {name: index for index, name in enumerate(self.ring)}
        self._tree: tuple[object, dict[str, Place]] = None, {}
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

    def beside(self, name: str, each_way: int) -> list[str]:
        """Its nearest on the ring, by name."""
        reach = range(-each_way, each_way + 1) if name in self._place else ()
        return sorted({self.ring[(self._place[name] + offset) % len(self.ring)] for offset in reach} - {name})

    def selling_groups_of(self, name: str) -> list[list[str]]:
        return self.selling_groups if name == self.buyer else self._selling.get(name, [])

    def stretch(self, name: str, size: int) -> list[str]:
        """The member's part of the ring, which is cut into parts of this size. The last takes the rest."""
        if name not in self._place:
            return []
        last = max(0, len(self.ring) // size - 1) * size
        first = min(self._place[name] // size * size, last)
        return self.ring[first : first + size] if first < last else self.ring[first:]

    def tree(self, group: Sequence[str], day: date, turn: int, gone: Collection[str]) -> dict[str, Place]:
        """Those who are `gone` convene only where nobody else can."""
        if len(group) <= SECTION_SIZE:
            return _small_tree(tuple(group), day.toordinal() + turn, frozenset(gone))
        # A large group keeps its conveners from day to day, or in time each member would link to all.
        if self._tree[0] != (key := (group[0], len(group), turn, frozenset(gone))):
            self._tree = key, _tree_of(group, turn, gone)
        return self._tree[1]


def _tree_of(group: Sequence[str], turn: int, gone: Collection[str]) -> dict[str, Place]:
    places: dict[str, Place] = {}

    def add(part: Sequence[str], above: list[str], depth: int) -> str:
        present = [name for name in part if name not in gone] or part
        head = present[turn % len(present)]
        rest = [name for name in part if name != head]
        # At least two parts, or the head of the one would learn this head's orders from the total.
        count = (
            len(rest) if len(part) <= SECTION_SIZE else min(-(-len(part) // SECTION_SIZE), SECTION_SIZE - 1)
        )
        cuts = pairwise(len(rest) * number // max(count, 1) for number in range(count + 1))
        below = [add(rest[start:end], [head], depth + 1) for start, end in cuts]
        places[head] = Place(above, below, depth, max((places[name].height + 1 for name in below), default=0))
        return head

    add(group, [], 0)
    return places


_small_tree = lru_cache(maxsize=16)(_tree_of)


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
