"""A live cluster's masked sum in each round of its control loop.

Each mate masks its report with all mates that it hears. The masks cancel once all of those agree on who they
are, so a silent mate drops out of the sum within a few rounds, and no mask is ever recovered.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wattmesh_orchestrator.deal.rule import require
from wattmesh_orchestrator.deal.sum_rule import MAX_TOTAL
from wattmesh_orchestrator.storage.control import STALE_ROUNDS, Report
from wattmesh_orchestrator.storage.prices import Quote
from wattmesh_protocol.masks import CELL, mask, pair_key
from wattmesh_protocol.messages import Power
from wattmesh_protocol.units import MAX_PRICE, Ints

_CELLS = len(Report._fields) + 1
"""The last is zero, and shows that the masks have cancelled."""


@dataclass
class PowerSum:
    owner: str
    link_secret: bytes = field(repr=False)
    _keys: dict[bytes, bytes] = field(default_factory=dict, repr=False)
    _quotes: dict[str, tuple[int, Quote]] = field(default_factory=dict)
    """Each mate's newest, with its round."""
    _cells: dict[int, dict[str, Ints]] = field(default_factory=dict)
    _masks: dict[int, tuple[int, Ints]] = field(default_factory=dict)
    """The member's own in each round, with the start of the slot."""

    def hear(self, mate: str, power: Power) -> None:
        require(max(map(abs, power.quote)) <= MAX_PRICE, "a price out of range")
        require(len(power.cells) in (0, _CELLS * CELL.itemsize), "power of the wrong size")
        self._quotes[mate] = power.round, Quote(*power.quote)
        if power.cells:
            self._cells.setdefault(power.round, {})[mate] = np.frombuffer(power.cells, CELL)

    def quotes(self, number: int) -> dict[str, Quote]:
        """Of the mates that it hears."""
        return {mate: quote for mate, (last, quote) in self._quotes.items() if last >= number - STALE_ROUNDS}

    def masked(
        self, number: int, start: int, context: bytes, mates: Mapping[str, bytes], report: Report
    ) -> bytes:
        """`mates` has the link key of each other member. With most of them unheard, it sends nothing."""
        for kept in (self._cells, self._masks):
            for old in [old for old in kept if abs(old - number) > STALE_ROUNDS]:
                del kept[old]
        heard = self.quotes(number).keys() & mates.keys()
        if number in self._masks or 2 * len(heard) < len(mates) or not heard:
            return b""
        label, masks = context + struct.pack("<qq", start, number), np.zeros(_CELLS, np.int64)
        for mate in heard:
            if (link_key := mates[mate]) not in self._keys:
                self._keys[link_key] = pair_key(self.link_secret, link_key)
            masks += mask(self._keys[link_key], label, _CELLS) * (1 if self.owner < mate else -1)
        self._masks[number] = start, masks
        return bytes((masks + np.array([*report, 0])).astype(CELL).data)

    def of_others(self, start: int) -> Report | None:
        """The newest whole sum in the slot, less the member's own report."""
        for number, (its_start, masks) in sorted(self._masks.items(), reverse=True):
            cells = sum(self._cells.get(number, {}).values(), masks)
            if its_start == start and not cells[-1]:
                return Report(*cells[:-1].clip(-MAX_TOTAL, MAX_TOTAL).tolist())
        return None
