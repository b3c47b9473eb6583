"""Splits the key to a member's sealed orders, so that most of its keepers can give it back (Shamir, 1979).

Each part is hidden under a pad that only the member and that keeper can make. So the parts can travel with
the orders, and a keeper stores nothing.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from math import prod

from wattmesh_protocol.messages import digest

KEEPERS_EACH_WAY = 3
_PRIME = 2**127 - 1
_BYTES = 16


def seal_key(link_secret: bytes, context: bytes) -> bytes:
    return _number(b"wattmesh seal key 1\n" + link_secret + context).to_bytes(_BYTES)


def pad_for(member: str, pair_key: bytes, context: bytes) -> bytes:
    """It opens one part of that member's key, and none of the keeper's own."""
    return digest(b"wattmesh spare key 1\n" + pair_key + context + member.encode())


def split(key: bytes, pads: Mapping[str, bytes]) -> bytes:
    """A part for each keeper in turn. It stays the same when others join or leave, or a pad would show."""
    needed = _majority(len(pads))
    factors = [int.from_bytes(key), *(_number(key + bytes([needed, power])) for power in range(1, needed))]

    def part(keeper: str) -> int:
        at = _number(keeper.encode())
        return sum(factor * at**power for power, factor in enumerate(factors))

    hidden = ((part(keeper) + _number(pad + bytes([needed]))) % _PRIME for keeper, pad in pads.items())
    return b"".join(number.to_bytes(_BYTES) for number in hidden)


def joined(spare: bytes, keepers: Sequence[str], pads: Mapping[str, bytes]) -> Iterator[bytes]:
    """The key by each majority of these pads. One from a false pad opens nothing."""
    needed, parts = _majority(len(keepers)), {}
    for place, keeper in enumerate(keepers):
        if keeper in pads:
            hidden = int.from_bytes(spare[place * _BYTES :][:_BYTES])
            parts[_number(keeper.encode())] = hidden - _number(pads[keeper] + bytes([needed]))
    for chosen in combinations(parts, needed):
        weights = (prod(x * pow(x - at, -1, _PRIME) for x in chosen if x != at) for at in chosen)
        key = sum(parts[at] * weight for at, weight in zip(chosen, weights, strict=True))
        yield (key % _PRIME).to_bytes(_BYTES)


def _majority(keepers: int) -> int:
    return keepers // 2 + 1


def _number(content: bytes) -> int:
    return int.from_bytes(digest(content)) % _PRIME
