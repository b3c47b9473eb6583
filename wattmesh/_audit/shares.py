"""Completes a day's shares from all ledgers, where a total is false, or a member lacks it or its part."""

from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np

from wattmesh._audit.booked import BookedDay
from wattmesh._audit.findings import Verdict
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.records import OUTCOME, TOTALS
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.deal.sum_rule import Share, settle
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.markets import POOL
from wattmesh_protocol.messages import DealId, Signed
from wattmesh_protocol.sharing import FIXED_KEYS
from wattmesh_protocol.tables import ORDER, Orders


def catch_up(records: Mapping[str, DayRecord]) -> set[str]:
    """Signed totals bind a member that has yet to hear of them. Returns those whose records it adds to."""
    behind, signed, told = set[str](), dict[DealId, Signed](), set[DealId]()
    for name, record in records.items():
        own = {deal: held.outcome for deal, held in record.deals.items() if held.outcome}
        own |= {outcome.deal: heard for sums in record.sums.values() for heard, outcome in sums.news}
        signed |= own
        told.update(deal for deal in own if deal.convener != name)
    for name, record in records.items():
        for deal in [
            d for d in (*record.doubts, *record.lapsed) if record.positions[d].is_summed and d in signed
        ]:
            with suppress(PeerError, LookupError, ValueError):
                if deal in told or deal in record.doubts:
                    record.add(OUTCOME, signed[deal])
                    behind.add(name)
                else:
                    # The others have closed without it, and perhaps with a retry.
                    records[deal.convener].sums[deal.step.kind].leave_out(deal)
                    behind.add(deal.convener)
    newest = (sums.newest for record in records.values() for sums in record.sums.values())
    changed = {outcome.basis.head: outcome.deal for outcome in newest if outcome and outcome.basis.earlier}
    for name, record in records.items():
        for head, deal in changed.items():
            with suppress(PeerError):
                if (sums := record.sums.get(deal.step.kind)) and sums.lacks(head):
                    record.add(TOTALS, signed[deal])
                    behind.add(name)
    return behind


def lacking_shares(records: Mapping[str, DayRecord]) -> dict[DealId, set[str]]:
    """By its first sum, the members of a total whose ledgers are not here, or do not show their part."""
    parts = (
        part for record in records.values() for sums in record.sums.values() for part in sums.parts.values()
    )
    outcomes = {part.outcome.deal: part.outcome for part in parts if part.outcome}
    lacking = dict[DealId, set[str]]()
    for outcome in outcomes.values():
        for name, rounds in zip(outcome.parties, outcome.rounds, strict=False):
            sums = records[name].sums.get(outcome.deal.step.kind) if name in records else None
            if rounds and not (sums and sums.counted_in([outcome.basis.root])):
                lacking.setdefault(outcome.basis.chain[0], set()).add(name)
    return lacking


def work_out_share(own: DayRecord, first: DealId, records: Mapping[str, DayRecord]) -> None:
    """For the only member that lacks its part of a total, which is what all the others' parts leave."""
    kind, parts = first.step.kind, []
    for record in records.values():
        if record is not own and (sums := record.sums.get(kind)) and sums.newest:
            chain = sums.newest.basis.chain
            parts += [part.position] if chain[0] == first and (part := sums.counted_in(chain)) else []
    if not (shares := [position.share for position in parts if position.share]):
        return
    terms, total = shares[0].terms, shares[0].total
    addend = total - np.sum([share.addend for share in shares], axis=0)
    # Only their form is needed: a purchase for each slot, and then a sale for each.
    orders, slots = np.zeros_like(parts[0].orders), len(own.metered.load_wh)
    orders[:, ORDER.slot], orders[:slots, ORDER.energy_wh] = parts[0].orders[:, ORDER.slot], 1
    rule = own.sums_in(kind).rule
    own.positions = {d: p for d, p in own.positions.items() if not (p.is_summed and d.step.kind == kind)}
    position = own.positions[first] = Position(first, rule, orders, is_summed=True)
    position.book_share((), Share(terms, total, addend, *rule.share(orders, addend, terms, total)))


def pool_anew(records: Iterable[DayRecord]) -> set[str]:
    """In place of a false total, adds up the members' sealed orders. Returns those whose shares it books."""
    pools: dict[DealId, list[tuple[DayRecord, Position]]] = {}
    for record in records:
        sums = record.sums.get(POOL)
        if sums and sums.newest and (part := sums.counted_in(chain := sums.newest.basis.chain)):
            pools.setdefault(chain[0], []).append((record, part.position))
    for members in pools.values():
        orders = [_within_meter(record, position.orders) for record, position in members]
        for (_, position), share in zip(members, settle(members[0][0].sums[POOL].rule, orders), strict=True):
            position.book_share((), share)
    return {record.owner for members in pools.values() for record, _ in members}


def _within_meter(record: DayRecord, orders: Orders) -> Orders:
    """A later market may have taken what the false total had left, and a liar may have ordered anything."""
    left_wh, cut = np.concatenate(record.before_sums(POOL).unsettled_wh()), orders.copy()
    cut[:, ORDER.energy_wh] = orders[:, ORDER.energy_wh].clip(-left_wh, left_wh)
    return cut


def check_rounding(booked: BookedDay, verdict: Verdict) -> None:
    # Under fixed keys, a member may round off both what it takes and what it gives.
    most_wh = len(booked.books) * (2 if booked.charter.sharing == FIXED_KEYS else 1)
    for rest in booked.rounding():
        for slot in np.flatnonzero(np.abs(rest.energy_wh[0]) > most_wh)[:1].tolist():
            verdict.fail(
                f"{booked.day.slot_name(slot)}: the shares of the {rest.counterparties[0]} differ from its "
                f"totals by {abs(rest.energy_wh[0, slot])} Wh, which is more than rounding."
            )
