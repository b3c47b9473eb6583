"""Proves a sum's totals from the members' sealed orders."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from wattmesh._audit.findings import Verdict
from wattmesh._audit.ledgers import Ledgers
from wattmesh_node.deals.masking import CHANGED, change_in, label_of, masks_of, sum_of
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.day_state import DealRecord
from wattmesh_node.ledger.records import Tally
from wattmesh_node.ledger.sums import StageSums
from wattmesh_orchestrator.deal.rule import require
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.masks import CELL, mask_partners
from wattmesh_protocol.messages import Addend, DealId, Roll, SumOutcome
from wattmesh_protocol.signing import ADDEND
from wattmesh_protocol.tables import pack
from wattmesh_protocol.units import Ints


@dataclass(frozen=True)
class SumAudit:
    """One convener's deal. In a tree, each convener's is held against the one above it."""

    ledgers: Ledgers
    records: Mapping[str, DayRecord]
    outcome: SumOutcome

    def check_convener(self) -> None:
        """Raises PeerError unless the outcome follows from what its members sent."""
        outcome, own, convener = self.outcome, self._held(self.outcome.author), self.outcome.author
        if own is None or not self._is_whole(convener):
            return
        for number, (roll, addends, _) in enumerate((t.roll, t.addends, t.key) for t in own.tallies):
            asked = outcome.terms, outcome.totals[:number]
            is_in_turn = number >= len(outcome.totals) or (roll.terms, roll.totals) == asked
            require(is_in_turn, "rolls with other terms or totals than the outcome's")
            require(len({len(addend.cells) for addend in addends}) == 1, "masked figures of several sizes")
            require(
                len(addends) == len(roll.members) and own.offers.keys() >= set(roll.members), "a false roll"
            )
            for name, addend in zip(roll.members, addends, strict=True):
                content = label_of(roll) + addend.cells
                self.ledgers.verifiers[convener].verify(
                    name, ADDEND, content, addend.signature, roll.deal.step
                )
        counted = {n: sum(n in t.roll.members for t in own.tallies[: outcome.rounds[0]]) for n in own.offers}
        stated = dict(zip(outcome.parties[1:], outcome.rounds[1:], strict=True))
        require(
            all(counted.get(n, 0) == stated.get(n, 0) for n in {*counted, *stated}), "a false count of rounds"
        )
        if outcome.rounds[0]:
            (self._check_totals if outcome.basis.root == outcome.deal else self._check_passed_on)(own)

    def false_addends(self, own: DealRecord) -> Iterator[tuple[str, list[str]]]:
        """Each fault, with the members that it names."""
        for name in own.offers:
            held = self._held(name)
            if not (held and held.own_orders is not None and name in held.offers):
                continue
            if not np.array_equal(held.offers[name].orders, self._sums(name).rule.shown(held.own_orders)):
                yield f"{name} showed other prices than its sealed orders have", [name]
        for tally in own.tallies:
            yield from self._false_addends_in(tally)

    def _false_addends_in(self, tally: Tally) -> Iterator[tuple[str, list[str]]]:
        roll, summed = tally.roll, sum_of(tally)
        changes = {name: self._change_of(name, roll.terms, roll.totals) for name in roll.members}
        known = {name: own for name, own in changes.items() if own is not None}
        is_whole = len(known) == len(changes) and all(own.shape == summed.shape for own in known.values())
        if is_whole and np.array_equal(np.sum(list(known.values()), axis=0), summed):
            return
        addends = dict(zip(roll.members, tally.addends, strict=True))
        liars = [name for name, own in known.items() if self._has_added_other(name, roll, addends[name], own)]
        for name in liars:
            yield f"{name} added other figures to the sum than it has booked", [name]
        if is_whole and not liars:
            # One of a pair has masked with another seed than it keeps, or the last mask's key is false.
            odd = [
                n
                for n in roll.members
                if any(self._seeds(o).get(n, s) != s for o, s in self._seeds(n).items())
            ]
            named = odd or [roll.deal.convener, *roll.members[:2]]
            yield f"the masks of {', '.join(named)} do not cancel", named

    def _has_added_other(self, name: str, roll: Roll, addend: Addend, change: Ints) -> bool:
        """A crash may have lost a seed at one end of a pair."""
        partners, cells = mask_partners(roll.members, name), np.frombuffer(addend.cells, CELL)
        seeds = {other: seed for other in partners if (seed := self._seeds(other).get(name))} | self._seeds(
            name
        )
        if not seeds.keys() >= partners.keys():
            return False
        return not np.array_equal(cells - masks_of(roll, name, seeds, len(cells)), change)

    def _check_totals(self, own: DealRecord) -> None:
        outcome, sums = self.outcome, self._sums(self.outcome.author)
        terms, before = (
            pack(sums.rule.terms([own.call.orders, *(o.orders for o in own.offers.values())])),
            b"",
        )
        if outcome.basis.earlier:
            held = (*(part.outcome for part in sums.parts.values()), *(heard for _, heard in sums.news))
            base = next((one for one in held if one and one.basis.chain == outcome.basis.earlier), None)
            if base is None or not base.totals:
                raise PeerError("a change to a total that its ledger lacks")
            terms, before = base.terms, base.totals[-1]
        require(outcome.terms == terms, "other prices than its members have shown")
        for number, total in enumerate(outcome.totals):
            change = self._change_of(outcome.author, terms, outcome.totals[:number])
            added = np.frombuffer(total, CELL) - (np.frombuffer(before, CELL) if before else 0)
            require(
                change is not None and np.array_equal(added, change[:CHANGED]), "a total that is not the sum"
            )
            before = total

    def _check_passed_on(self, own: DealRecord) -> None:
        outcome, record = self.outcome, self.records[self.outcome.author]
        above = (held for d, held in record.deals.items() if d.step == outcome.deal.step and held is not own)
        signed = next((held.outcome for held in above), None)
        told = decode_deal_message(signed.content) if signed else None
        is_same = isinstance(told, SumOutcome) and (told.terms, told.totals) == (
            outcome.terms,
            outcome.totals,
        )
        require(is_same, "other totals than it was told")

    def _change_of(self, name: str, terms: bytes, totals: tuple[bytes, ...]) -> Ints | None:
        """What a member had to add in a round, with all below it. None if its ledger cannot tell."""
        if not self._is_whole(name) or (part := self._sums(name).parts.get(self.outcome.basis.root)) is None:
            return None
        with suppress(PeerError, ValueError, IndexError):
            own = self.records[name].deals.get(DealId(self.outcome.deal.step, name))
            below = (sum_of(tally) for tally in (own.tallies if own else ()) if tally.roll.totals == totals)
            return sum(below, change_in(self._sums(name), part, terms, totals))
        return None

    def _is_whole(self, name: str) -> bool:
        steps = (deal.step for deal in self.outcome.basis.chain)
        return name in self.records and not any(self.ledgers.has_lost(name, step) for step in steps)

    def _held(self, name: str) -> DealRecord | None:
        return self.records[name].deals.get(self.outcome.deal) if name in self.records else None

    def _sums(self, name: str) -> StageSums:
        return self.records[name].sums_in(self.outcome.deal.step.kind)

    def _seeds(self, name: str) -> dict[str, bytes]:
        return held.seeds if (held := self._held(name)) else {}


def check_news(ledgers: Ledgers, records: Mapping[str, DayRecord], verdict: Verdict) -> None:
    """Totals that a member has booked with no part in their deal."""
    for name, record in records.items():
        for signed, outcome in (heard for sums in record.sums.values() for heard in sums.news):
            deal, convener = outcome.deal, outcome.author
            try:
                ledgers.verifiers[name].open(signed)
            except PeerError as error:
                fault = f"Deal {deal}: {name} holds a false statement: {error}."
                verdict.fail(fault, ledgers.evidence(name, deal, signed), members=[name])
                continue
            own = records[convener].deals.get(deal) if convener in records else None
            if (
                convener in records
                and not ledgers.may_lack(convener, deal.step)
                and (own and own.outcome) != signed
            ):
                fault = f"Deal {deal}: {convener}'s ledger lacks what it sent to {name}."
                verdict.fail(fault, ledgers.evidence(name, deal, signed), members=[convener, name])
