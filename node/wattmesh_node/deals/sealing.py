"""The keys with which a member seals its orders, and gets them back when it has lost them."""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from itertools import chain

from wattmesh_node.ledger.sums import unseal
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_orchestrator.deal.sum_rule import SumRule
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.masks import pair_key
from wattmesh_protocol.messages import MAX_FORMER_KEYS, DealId, SumCall, SumOffer, digest
from wattmesh_protocol.spare_keys import KEEPERS_EACH_WAY, joined, pad_for, seal_key, split


@dataclass(slots=True)
class Sealing:
    calendar: Calendar
    context: bytes
    link_secret: bytes = field(repr=False)
    pads: dict[str, tuple[bytes, ...]] = field(default_factory=dict, repr=False)
    """What each peer has sent for this member's former keys."""
    _regained: list[bytes] = field(default_factory=list, repr=False)
    _pair_keys: dict[bytes, bytes] = field(default_factory=dict, repr=False)
    _spare: tuple[list[tuple[str, bytes]], bytes] = ([], b"")

    def salt(self, deal: DealId, key: bytes | None = None) -> bytes:
        key = key or seal_key(self.link_secret, self.context)
        return digest(b"wattmesh salt 1\n" + key + str(deal).encode())

    def seed(self, peer: str, deal: DealId) -> bytes:
        """Of the masks that the two share in that deal."""
        shared = self._pair_key(self.calendar.charter.roster[peer].link_key)
        return digest(shared + self.context + str(deal).encode())

    def keepers(self, day: date) -> list[str]:
        return self.calendar.ring_on(day).beside(self.calendar.member, KEEPERS_EACH_WAY)

    def spare_key(self, day: date) -> bytes:
        own, roster = self.calendar.member, self.calendar.charter.roster
        if (keepers := [(name, roster[name].link_key) for name in self.keepers(day)]) != self._spare[0]:
            pads = {name: pad_for(own, self._pair_key(key), self.context) for name, key in keepers}
            self._spare = keepers, split(seal_key(self.link_secret, self.context), pads)
        return self._spare[1]

    def pads_for(self, peer: str) -> tuple[bytes, ...]:
        """Only for keys that the founder has replaced, and only to the member that had them."""
        former = self.calendar.charter.roster[peer].former_keys[-MAX_FORMER_KEYS:]
        return tuple(pad_for(peer, self._pair_key(key.link_key), self.context) for key in reversed(former))

    def salt_of(self, own: SumCall | SumOffer, rule: SumRule) -> bytes | None:
        """For orders that a partner has given back. None while too few keepers have answered."""
        keepers, most = self.keepers(own.deal.step.day), max(map(len, self.pads.values()), default=0)
        by_key = ({name: pads[age] for name, pads in self.pads.items() if pads[age:]} for age in range(most))
        rebuilt = (key for pads in by_key for key in joined(own.spare_key, keepers, pads))
        for key in chain([None], self._regained, rebuilt):
            with suppress(PeerError):
                unseal(own.sealed, salt := self.salt(own.deal, key), rule)
                if key and key not in self._regained:
                    self._regained.append(key)
                return salt
        return None

    def _pair_key(self, link_key: bytes) -> bytes:
        if link_key not in self._pair_keys:
            self._pair_keys[link_key] = pair_key(self.link_secret, link_key)
        return self._pair_keys[link_key]
