"""Who hears whose auctions. Every member works out the same ring from the roster."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

from wattmesh_protocol.charter import Member
from wattmesh_protocol.messages import digest


class Neighbourhood:
    """Each producer calls the nearest members on a ring, on which the producers are evenly spaced."""

    def __init__(self, members: Sequence[Member], size: int) -> None:
        producers = [member.name for member in members if member.producer]
        consumers = [member.name for member in members if not member.producer]
        ring = [name for _, name in sorted(_spaced(producers) + _spaced(consumers))]
        self._bidders: dict[str, list[str]] = {name: [] for name in ring}
        self._sellers: dict[str, list[str]] = {name: [] for name in ring}
        place = {name: index for index, name in enumerate(ring)}
        for seller in sorted(producers):
            for rank in range(min(size, len(ring) - 1)):
                offset = rank // 2 + 1 if rank % 2 == 0 else -(rank // 2 + 1)
                bidder = ring[(place[seller] + offset) % len(ring)]
                self._bidders[seller].append(bidder)
                self._sellers[bidder].append(seller)

    def bidders(self, seller: str) -> list[str]:
        return self._bidders.get(seller, [])

    def sellers(self, bidder: str) -> list[str]:
        return self._sellers.get(bidder, [])


@lru_cache(maxsize=4)
def neighbourhood(members: tuple[Member, ...], size: int) -> Neighbourhood:
    """Shared by the nodes of one process, which would otherwise each build the whole ring."""
    return Neighbourhood(members, size)


def _spaced(names: list[str]) -> list[tuple[Fraction, str]]:
    shuffled = sorted(names, key=lambda name: digest(name.encode()))
    return [(Fraction(2 * index + 1, 2 * len(names)), name) for index, name in enumerate(shuffled)]
