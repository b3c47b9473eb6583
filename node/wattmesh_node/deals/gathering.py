"""A convener's side of the rounds of one sum: it adds up its members' masked addends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from wattmesh_node.deals.masking import CHECK, label_of, sum_of
from wattmesh_node.ledger.records import Tally
from wattmesh_node.net.peers import Peers
from wattmesh_orchestrator.deal.rule import require
from wattmesh_protocol.masks import CELL
from wattmesh_protocol.messages import Addend, DealId, Message, Ping, Roll, Unlock
from wattmesh_protocol.signing import ADDEND, Verifier
from wattmesh_protocol.units import Ints


@dataclass(slots=True)
class Gathering:
    deal: DealId
    members: tuple[str, ...]
    """Those that are still in."""
    fewest: int
    """Of them, in the first round."""
    peers: Peers
    verifier: Verifier
    patience_s: float
    tallies: list[Tally] = field(default_factory=list)
    _roll: Roll | None = None
    _addends: dict[str, Addend | None] = field(default_factory=dict)
    _keys: dict[str, bytes] = field(default_factory=dict)
    _size: int = 0

    async def add_up(self, terms: bytes, totals: Sequence[bytes], own: Ints) -> Ints | None:
        """One round, with the convener's own change. If a member drops out, the rest mask theirs anew."""
        self._size = own.nbytes
        while self.members and (totals or len(self.members) >= self.fewest):
            attempt = self._roll.attempt + 1 if self._roll else 0
            self._roll = roll = Roll(self.deal, attempt, self.members, terms, tuple(totals))
            self._addends, self._keys = {}, {}
            await self._ask(roll.members, roll, self._addends.__contains__)
            addends = {name: addend for name in roll.members if (addend := self._addends.get(name))}
            self.members = tuple(addends)
            if self.members != roll.members:
                continue
            if (key := await self._unlock(roll)) is None:
                self.members = roll.members[2:]
                continue
            self.tallies.append(Tally(roll, tuple(addends.values()), key))
            cells = sum_of(self.tallies[-1])
            return None if cells[CHECK] else np.add(cells, own)
        return own if totals or not self.fewest else None

    def on_addend(self, peer: str, addend: Addend) -> None:
        roll = self._roll
        if roll and addend.attempt == roll.attempt and peer in roll.members and peer not in self._addends:
            self._addends[peer] = None
            if addend.cells:
                require(len(addend.cells) == self._size, "masked figures of the wrong size")
                content = label_of(roll) + addend.cells
                self.verifier.verify(peer, ADDEND, content, addend.signature, self.deal.step)
                self._addends[peer] = addend

    def on_key(self, peer: str, unlock: Unlock) -> None:
        if self._roll and unlock.attempt == self._roll.attempt:
            self._keys[peer] = unlock.key

    async def _unlock(self, roll: Roll) -> bytes | None:
        if len(roll.members) < 2:
            return b""
        await self._ask(roll.members[:2], Unlock(self.deal, roll.attempt), self._keys.__contains__)
        return next(filter(None, map(self._keys.get, roll.members[:2])), None)

    async def _ask(self, members: Sequence[str], ask: Message, has_answered: Callable[[str], bool]) -> None:
        self.peers.send(members, ask)
        # A section's convener may itself be waiting out a silent member, and must not be taken for silent.
        again, until = [ask, Ping()], self.peers.time() + self.patience_s
        await self.peers.wait_for(members, has_answered, lambda _: again, until)


def packed(cells: Ints) -> bytes:
    return cells.astype(CELL).tobytes()
