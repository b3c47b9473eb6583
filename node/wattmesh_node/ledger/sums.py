"""A member's sums in one stage of one day, and the one share that follows from them.

protocol/summing.pml is a model of these rules.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from nacl.bindings import randombytes_buf_deterministic

from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.deal.rule import refuse_any, require
from wattmesh_orchestrator.deal.sum_rule import MAX_TOTAL, SumRule, share_of
from wattmesh_protocol.masks import CELL
from wattmesh_protocol.messages import Basis, DealId, Head, Signed, SumOutcome, digest
from wattmesh_protocol.tables import ORDER, TERM, Orders, pack, unpack
from wattmesh_protocol.units import Ints


def seal(orders: Orders, salt: bytes) -> bytes:
    """A commitment, and then the orders in a form from which a restored member can get them back."""
    # Encrypted bytes cannot be compressed, and would be a third of a ledger. So a slot takes only one.
    packed = orders[:, ORDER.slot].astype(np.uint8).tobytes() + pack(orders[:, ORDER.energy_wh :])
    commitment = digest(salt + packed)
    return commitment + _crypted(packed, salt + commitment)


def unseal(sealed: bytes, salt: bytes, rule: SumRule) -> Orders:
    commitment = sealed[:32]
    packed = _crypted(sealed[32:], salt + commitment)
    require(digest(salt + packed) == commitment, "other orders than it has committed itself to")
    others = rule.order_columns[ORDER.energy_wh :]
    rows, spare_bytes = divmod(len(packed), 1 + 4 * len(others))
    require(not spare_bytes, "sealed bytes that are no table of orders")
    return np.column_stack([np.frombuffer(packed, np.uint8, rows), unpack(packed[rows:], others)])


def _crypted(content: bytes, key: bytes) -> bytes:
    stream = randombytes_buf_deterministic(len(content), digest(b"stream" + key))
    return (int.from_bytes(content) ^ int.from_bytes(stream)).to_bytes(len(content))


def totals_in(packed: Sequence[bytes], like: Ints) -> list[Ints]:
    require(all(len(own) == like.size * CELL.itemsize for own in packed), "totals of the wrong size")
    totals = [np.frombuffer(own, CELL).reshape(like.shape) for own in packed]
    for own in totals:
        refuse_any((own > MAX_TOTAL) | (own < -MAX_TOTAL), "a total out of range")
    return totals


@dataclass(slots=True)
class Part:
    """The member's own orders in one sum."""

    position: Position
    basis: Basis
    outcome: SumOutcome | None = None
    rounds: int = 0
    """Those that it had a part in. With none, it is not in the total."""
    _addends: dict[tuple[bytes, ...], Ints] = field(default_factory=dict)

    @property
    def addend(self) -> Ints:
        """As the outcome's total holds it."""
        assert self.outcome and self.rounds
        return self.addend_after(self.outcome.terms, self.outcome.totals[: self.rounds - 1])

    def addend_after(self, terms: bytes, totals: Sequence[bytes]) -> Ints:
        """Each is needed several times, and a battery's takes a run through its whole day."""
        if (key := (terms, *totals)) not in self._addends:
            rule, unpacked = (
                self.position.rule,
                totals_in(totals, self.addend_after(terms, ())) if totals else [],
            )
            assert isinstance(rule, SumRule)
            self._addends[key] = rule.addend(self.position.orders, unpack(terms, TERM), unpacked)
        return self._addends[key]


@dataclass(slots=True)
class StageSums:
    owner: str
    rule: SumRule
    parts: dict[DealId, Part] = field(default_factory=dict)
    """By the root of each."""
    news: list[tuple[Signed, SumOutcome]] = field(default_factory=list)
    """Totals that others have changed while it was away, and those whose orders it has lost."""
    newest: SumOutcome | None = None
    """The one whose total it books by."""

    def decide(self, outcome: SumOutcome) -> None:
        part = self.parts[outcome.basis.root]
        part.outcome, part.rounds = outcome, outcome.rounds_of(self.owner) or 0

    def leave_out(self, root: DealId) -> None:
        """For a report, where no other member has ever booked the outcome that this one signed."""
        part = self.parts[root]
        part.outcome, part.rounds = None, 0
        part.position.book_share((), None)
        self.book()

    @property
    def lost(self) -> list[DealId]:
        """The roots of sums that it had a part in, with orders that its restored ledger lacks."""
        counted = (outcome for _, outcome in self.news if outcome.rounds_of(self.owner))
        return [outcome.basis.root for outcome in counted if outcome.basis.root not in self.parts]

    def lacks(self, head: Head) -> bool:
        return self.newest is not None and head.replaces(self.newest.basis.head)

    def counted_in(self, chain: Sequence[DealId]) -> Part | None:
        """The part whose addend is in the total of these sums."""
        parts = (self.parts.get(root) for root in reversed(chain))
        return next((part for part in parts if part and part.rounds), None)

    def basis_for(self, root: DealId) -> Basis:
        if self.newest:
            return Basis(root, self.newest.basis.chain, self.newest.basis.unless)
        doubted = (own for own, part in self.parts.items() if not (part.outcome or part.basis.earlier))
        return Basis(root, (), tuple(doubted))

    def may_join(self, basis: Basis) -> bool:
        """A member is never in two totals that can both count, and always knows what it has in one."""
        if not self.parts.keys() >= set(basis.unless) or self._is_void(basis):
            return False
        if self.newest and len(basis.earlier) < len(self.newest.basis.chain):
            return False
        for root, part in self.parts.items():
            may_count = part.outcome is None or part.rounds
            is_open = may_count and root not in basis.unless and not self._is_void(part.basis)
            is_unsure = part.outcome is None and root in basis.earlier
            if is_open and (is_unsure or part.basis.chain[0] != basis.chain[0]):
                return False
        return True

    def is_current(self, later: int | None) -> bool:
        """Whether its total is of that settlement at the latest, and holds the orders that it made then."""
        if self.newest is None:
            return False
        counted, newest = self.counted_in(self.newest.basis.chain), self.newest.deal.step.later
        made = [part.position.orders for root, part in self.parts.items() if root.step.later == later]
        is_counted = counted and made and np.array_equal(made[-1], counted.position.orders)
        return bool(is_counted) and (newest is None or (later is not None and newest <= later))

    def _is_void(self, basis: Basis) -> bool:
        outcomes = (self.parts[root].outcome for root in basis.unless if root in self.parts)
        return any(outcome and outcome.totals for outcome in outcomes)

    def book(self) -> None:
        """After new outcomes or news."""
        decided = [(part, part.outcome) for part in self.parts.values() if part.outcome]
        joined = (own for part, own in decided if part.rounds and not self._is_void(part.basis))
        self.newest = next(joined, None)
        for outcome in (*(own for _, own in decided), *(heard for _, heard in self.news)):
            if outcome.totals and self.lacks(outcome.basis.head):
                self.newest = outcome
        counted = self.counted_in(self.newest.basis.chain) if self.newest else None
        for part, outcome in decided:
            share = None
            if part is counted and self.newest:
                (total,) = totals_in(self.newest.totals[-1:], part.addend)
                terms = unpack(outcome.terms, TERM)
                share = share_of(self.rule, part.position.orders, part.addend, terms, total)
            part.position.book_share(() if outcome.has_failed else outcome.parties, share)
