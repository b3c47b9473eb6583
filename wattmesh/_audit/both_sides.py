"""Each flow between members has its mirror image, so energy and money add up to zero."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from wattmesh._audit.booked import BookedDay
from wattmesh._audit.findings import Verdict
from wattmesh._audit.ledgers import Ledgers
from wattmesh_node.ledger.day import DayRecord
from wattmesh_orchestrator.accounts.books import BATTERY, OWN_ACCOUNTS, Flows, with_own_accounts
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_protocol.messages import DealId
from wattmesh_protocol.tables import pack


def reconcile(
    ledgers: Ledgers,
    records: Mapping[str, DayRecord],
    void: Collection[str],
    booked: BookedDay,
    verdict: Verdict,
) -> set[str]:
    """Returns the members whose ledgers lack trades of the day, which are booked from the other side."""
    books, day, mirrored = booked.books, booked.day.date, set[str]()
    booked.lost.update(m.name for m in booked.charter.members if m.name in void and m.trades_on(day))
    for name in void:
        if own_books := _mirror_of(name, books):
            mirrored.add(name)
            booked.meters[name], books[name] = _meter_for(own_books), own_books
    _check_witnesses(ledgers, records, verdict)
    marked = verdict.marked
    for market, pair in _disagreements(books):
        # A finding about one side explains the difference, and leaves the other side's figures right.
        if not all(name in books and name in records and name not in marked for name in pair):
            continue
        steps = {
            deal.step for name in pair for deal in _in_market(market, records[name], records[name].deals)
        }
        in_doubt = any(_in_market(market, records[name], records[name].doubts) for name in pair)
        sides = pair, pair[::-1]
        cut = [
            s
            for s in sides
            if any((c.rule.market, *c.parties) == (market, s[0]) for c in records[s[1]].cuts())
        ]
        if cut and not in_doubt:
            # A delivery cannot pass either side's meter, so a cut binds the side that was away.
            name, peer = cut[0]
            _follow(ledgers, booked, name, market, peer)
        elif in_doubt or any(ledgers.ends_before(name, step) for name in pair for step in steps):
            continue
        elif restored := [side for side in sides if any(ledgers.has_lost(side[0], step) for step in steps)]:
            name, peer = restored[0]
            mirrored.add(name)
            _follow(ledgers, booked, name, market, peer)
        elif lapsed := [s for s in sides if _in_market(market, records[s[1]], records[s[1]].lapsed)]:
            # The day has closed without these trades, so the side that holds them alone does without too.
            name, peer = lapsed[0]
            _follow(ledgers, booked, name, market, peer)
        else:
            name, peer = pair
            fault = f"{name}, {day}: its {market} flows with {peer} differ from {peer}'s books."
            verdict.fail(fault, members=pair)
    return mirrored


def _disagreements(books: dict[str, list[Flows]]) -> list[tuple[str, tuple[str, str]]]:
    """Each market and pair of members once."""
    if not (traded := _traded(books)):
        return []
    sides = [
        (name, flows.market, *account)
        for name, flows in traded
        for account in zip(flows.counterparties, flows.directions, strict=True)
    ]
    rows = {side: row for row, side in enumerate(sides)}
    mirrors = np.array(
        [rows.get((peer, market, name, -way), len(sides)) for name, market, peer, way in sides]
    )
    # A side that has no mirror is held against a last row of zeros.
    nothing = np.zeros_like(traded[0][1].amount[:1])
    energy_wh = np.concatenate([*(flows.energy_wh for _, flows in traded), nothing])
    amount = np.concatenate([*(flows.amount for _, flows in traded), nothing])
    differs = (energy_wh[:-1] != -energy_wh[mirrors]) | (amount[:-1] != -amount[mirrors])
    odd = (sides[row] for row in np.flatnonzero(differs.any(axis=1)))
    summed = {(flows.market, flows.summed_account) for _, flows in traded}
    pairs = ((market, name, peer) for name, market, peer, _ in odd if (market, peer) not in summed)
    return sorted({(market, (min(name, peer), max(name, peer))) for market, name, peer in pairs})


def _in_market(market: str, record: DayRecord, deals: Iterable[DealId]) -> list[DealId]:
    return [deal for deal in deals if record.rules[deal.step.kind].market == market]


def _follow(ledgers: Ledgers, booked: BookedDay, name: str, market: str, peer: str) -> None:
    """Makes the member's flows with the peer mirror the peer's. The utility takes the difference."""
    own = {(f.market, other): f.only_with(other) for f in booked.books[name] for other in f.counterparties}
    own.pop((market, peer), None)
    own |= {(f.market, peer): f for f in _mirror_of(name, {peer: booked.books[peer]}) if f.market == market}
    traded = [own[held, other] for held, other in sorted(own) if held not in OWN_ACCOUNTS]
    day = booked.day.date
    fee, battery_wh = ledgers.histories[name].charter_on(day).fees(day), own[BATTERY, BATTERY].energy_wh
    booked.books[name] = with_own_accounts(booked.meters[name], traded, fee, battery_wh=battery_wh[0])


def _check_witnesses(ledgers: Ledgers, records: Mapping[str, DayRecord], verdict: Verdict) -> None:
    """A witness does not sign its word, so either of the two may have made it up."""
    marked = verdict.marked
    for name, record in records.items():
        told = [(deal, witness) for deal in record.lapsed for witness in record.deals[deal].witnesses]
        for deal, witness in told:
            peer = witness.member
            position = records[peer].positions.get(deal) if peer in records else None
            if position is None or marked & {name, peer}:
                continue
            if position.reserved and ledgers.may_lack(peer, deal.step):
                continue
            if pack(position.bookings_with(name) * (1, -1, 1)) != witness.bookings:
                fault = f"Deal {deal}: {name} holds other trades as {peer}'s word than {peer} has booked."
                verdict.fail(fault, members=[name, peer])


def _mirror_of(name: str, books: dict[str, list[Flows]]) -> list[Flows]:
    """A member's trades as the others booked them."""
    theirs = [(peer, flows.only_with(name)) for peer, flows in _traded(books) if name in flows.counterparties]
    return [
        Flows(
            flows.market, [peer] * len(flows.amount), -flows.energy_wh[::-1], -flows.amount[::-1], flows.rule
        )
        for peer, flows in theirs
    ]


def _meter_for(own_books: list[Flows]) -> MeteredDay:
    """Stands in for a lost reading: just what was traded, at the price paid, so that it shows no saving."""
    energy_wh = np.concatenate([flows.energy_wh for flows in own_books]).sum(axis=0)
    amount = np.concatenate([flows.amount for flows in own_books]).sum(axis=0)
    price = np.floor_divide(amount, energy_wh, out=np.zeros_like(amount), where=energy_wh != 0)
    return MeteredDay(np.maximum(energy_wh, 0), np.maximum(-energy_wh, 0), price, price)


def _traded(books: dict[str, list[Flows]]) -> list[tuple[str, Flows]]:
    return [(name, f) for name, own in books.items() for f in own if f.market not in OWN_ACCOUNTS]
