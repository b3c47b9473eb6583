"""One member's side of a day's masked sums in its group.

Masks are never recovered, so a late table opens nothing new. After the first round only changes are
added up, so a member that drops out stays in the sum, and cannot be found by subtraction.
"""

import secrets
import struct
from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.deal.sum_rule import FEWEST
from wattmesh_protocol.charter import Member
from wattmesh_protocol.masks import CELL, mask, mask_partners, pair_key
from wattmesh_protocol.messages import digest
from wattmesh_protocol.units import Ints

_CHECK, _SENDERS = -2, -1


class GroupSum:
    def __init__(self, group: Sequence[Member], place: int, link_secret: bytes, context: bytes) -> None:
        self._group, self._place, self._link_secret, self._context = group, place, link_secret, context
        # A node that restarts must not use its masks again. They cancel, so no result depends on this.
        self._nonce = 1 + secrets.randbelow(2**63 - 1)
        self._senders = 0
        """A bit for each place whose tables are expected."""
        self._keys: dict[int, bytes] = {}
        self._base_round = 0
        """The last whose masks cancelled."""
        self._base_table = self._base_sum = np.zeros(1, np.int64)

    def roll_call(self, *, has_figures: bool) -> Ints:
        """A cell for each place. A table of zeros would hide nobody, so its member does not answer."""
        roll = np.zeros(len(self._group), np.int64)
        roll[self._place] = self._nonce = self._nonce * has_figures
        return roll

    def take_roll(self, roll: Ints) -> None:
        roll = roll.astype(CELL)
        roll[self._place] = self._nonce
        self._context = digest(self._context + roll.tobytes())
        self._expect(sum(1 << place for place in np.flatnonzero(roll).tolist()))

    def masked(self, number: int, table: Ints) -> Ints:
        """The table's change as one row, and two more cells. All zeros if this member is not expected."""
        cells = np.zeros(table.size + 2, np.int64)
        if self.is_counted():
            cells[:_CHECK] = (table - self._base_table).ravel()
            # Masks cancel only among members that agree on all of this.
            label = self._context + struct.pack("<BBI", number, self._base_round, self._senders)
            for place, key in self._keys.items():
                (np.add if self._place < place else np.subtract)(cells, mask(key, label, len(cells)), cells)
            cells[_SENDERS] = 1 << self._place
        return cells

    def admits(self, cells: Ints) -> bool:
        """The masks of a member that has been left out would spoil the others' sum."""
        return not int(cells[_SENDERS]) & ~self._senders

    def unmasked(self, number: int, table: Ints, cells: Ints) -> Ints | None:
        """The group's sum, from that of its masked cells. None if the masks did not cancel."""
        senders = int(cells[_SENDERS]) & self._senders
        if senders and senders == self._senders and not cells[_CHECK]:
            self._base_sum = self._base_sum + cells[:_CHECK].reshape(table.shape)
            self._base_round, self._base_table = number, table
            return self._base_sum
        # Whole tables are sent once. A second sum of them, over fewer members, would show the rest's.
        self._expect(senders if self._base_round else 0)
        return None

    def has_senders(self) -> bool:
        return bool(self._senders)

    def is_counted(self) -> bool:
        return bool(self._senders >> self._place & 1)

    def _expect(self, senders: int) -> None:
        self._senders = senders if senders.bit_count() >= min(FEWEST, len(self._group)) else 0
        if self.is_counted():
            places = [place for place in range(len(self._group)) if senders >> place & 1]
            self._keys = {
                place: self._keys.get(place) or pair_key(self._link_secret, self._group[place].link_key)
                for place in mask_partners(places, self._place)
            }
