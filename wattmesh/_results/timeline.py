"""One deal across its nodes: what each signed and booked by its ledger, and when by its log."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from wattmesh._audit.findings import Verdict
from wattmesh._audit.ledgers import Ledgers
from wattmesh_node.explain.wording import kwh, listed, local_time, paying
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.runtime.log_reader import Filter, LogLine, read_logs, written_at
from wattmesh_orchestrator.deal.neighbours import neighbours_in
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.markets import AUCTION_STAGES, CLUSTERING, STORAGE
from wattmesh_protocol.messages import DealId
from wattmesh_protocol.tables import BOOKING, ORDER
from wattmesh_protocol.units import total

_EXAMPLE = "day-ahead/2017-04-03/1/home-01"
_COURSE = ("called", "offered", "decided", "booked")
_TROUBLES = {
    "in_doubt": "gave up waiting for the outcome. Its energy stays reserved",
    "deal_lapsed": "closed the day without the outcome",
    "stale_dropped": "dropped a late or repeated message from {peer}",
    "peer_absent": "stopped waiting for {peer}: {reason}",
    "call_refused": "refused the call: {reason}",
    "offer_refused": "refused the offer of {peer}: {reason}",
    "outcome_refused": "refused the outcome: {reason}",
}


def day_of(deal: str) -> date:
    try:
        return date.fromisoformat(deal.split("/")[1])
    except (IndexError, ValueError):
        raise InputError(f'--deal is "{deal}". Write stage/day/wave/convener, such as {_EXAMPLE}.') from None


def _deals_like(text: str, deals: list[str]) -> list[str]:
    def plain(deal: str) -> str:
        """home-1 is meant for home-01, and not for home-10."""
        return re.sub(r"(?<![0-9])0+(?=[0-9])", "", deal.casefold())

    return (
        [deal for deal in deals if plain(deal) == plain(text)]
        or [deal for deal in deals if deal.startswith(text)][:5]
        or get_close_matches(text, deals, 1)
    )


def timeline(folder: Path, ledgers: Ledgers, text: str, verdict: Verdict) -> dict[str, Any]:
    street = ledgers.records(day_of(text), verdict)
    deals = {str(deal): deal for record in street.values() for deal in record.deals}
    if (deal := deals.get(text)) is None:
        close = _deals_like(text, sorted(deals))
        hint = f"Did you mean {' or '.join(close)}?" if close else "`explain --at` names a slot's deals."
        raise InputError(f"{folder}: no ledger holds the deal {text}. {hint}")
    holders = {name: record for name, record in street.items() if deal in record.positions}
    zone, gate = ZoneInfo(ledgers.charter.timezone), ledgers.gate(next(iter(holders)), deal.step)
    logged, skipped = _logged(ledgers, deal, holders)
    notes = list(_notes(ledgers, deal, holders, logged))
    notes += [f"Log lines that cannot be read, and are skipped: {skipped}."] * bool(skipped)
    return {
        "deal": text,
        "title": f"Deal {text}, due at {local_time(gate, zone)} on the trading clock",
        "events": list(_events(deal, holders, logged, zone)),
        "parties": {name: _standing(record, deal) for name, record in holders.items()},
        "notes": notes,
    }


def _logged(ledgers: Ledgers, deal: DealId, holders: dict[str, DayRecord]) -> tuple[list[LogLine], int]:
    own, absences, skipped, name = [], [], Counter[Path](), str(deal)
    for reader in ledgers.readers.values():
        with suppress(InputError):  # A note names those whose times are not known.
            for line in read_logs(reader.path.parent, Filter(), skipped=skipped):
                if line.get("deal") == name and line["event"] in (*_COURSE, *_TROUBLES):
                    own.append(line)
                elif line["event"] == "peer_absent" and deal.convener in (line["node"], line.get("peer")):
                    absences.append(line)
    # A silent peer is logged with no deal. It bears on this one while the node that gave up is waiting in it.
    spans = {node: [written_at(line) for line in own if line["node"] == node] for node in holders}
    own += [
        line
        for line in absences
        if (times := spans.get(line["node"])) and min(times) <= written_at(line) <= max(times)
    ]
    order = {"called": 0, "offered": 1, "decided": 3, "booked": 4, "in_doubt": 4}
    return sorted(own, key=lambda line: (written_at(line), order.get(line["event"], 2))), skipped.total()


def _events(
    deal: DealId, holders: dict[str, DayRecord], logged: list[LogLine], zone: ZoneInfo
) -> Iterator[dict[str, Any]]:
    """A wait is by one node's clock: from its call or offer until it decided, booked or gave up."""
    since: dict[str, float] = {}
    for line in logged:
        time, node, event = written_at(line), line["node"], line["event"]
        waited_s = round(time - since[node], 6) if node in since and event not in _COURSE[:2] else None
        if event in _COURSE[:2]:
            since.setdefault(node, time)
        if event in _TROUBLES:
            text = _TROUBLES[event].format(peer=line.get("peer"), reason=line.get("reason"))
        elif node not in holders:
            text = f"{event}, which its ledger no longer holds"
        else:
            text = f"{event}: {(_ordered if event in _COURSE[:2] else _booked)(holders[node], deal)}"
        yield {
            "time": datetime.fromtimestamp(time, zone).isoformat(timespec="milliseconds"),
            "after_s": round(time - written_at(logged[0]), 6),
            "waited_s": waited_s,
            "node": node,
            "event": event,
            "text": text,
        }


def _ordered(record: DayRecord, deal: DealId) -> str:
    if deal.step.kind in (CLUSTERING, STORAGE):
        return "its day's needs and its battery" if deal.step.kind == STORAGE else "its equipment"
    orders = record.positions[deal].orders
    slots = len(set(orders[orders[:, ORDER.energy_wh] != 0, ORDER.slot].tolist()))
    sides = _sides(orders[:, ORDER.energy_wh].tolist(), "to buy", "to sell")
    return f"{sides}, in {slots} slot{'s' * (slots != 1)}" if sides else "no energy"


def _booked(record: DayRecord, deal: DealId) -> str:
    position = record.positions[deal]
    if not position.reserved and record.owner not in position.parties:
        return "the outcome leaves out its offer, which came too late or was refused"
    energy_wh = position.bookings[:, BOOKING.energy_wh]
    if not len(energy_wh):
        return (
            "no trade, or a share that a later sum has replaced"
            if record.later and position.is_summed
            else "no trade"
        )
    if not position.rule.delivers:
        return _sides(energy_wh.tolist(), "agreed to buy", "agreed to sell")
    amount = total(energy_wh * position.bookings[:, BOOKING.price])
    return f"{_sides(energy_wh.tolist(), 'bought', 'sold')}, and {paying(amount, '').rstrip()}"


def _sides(energies_wh: list[int], buying: str, selling: str) -> str:
    sums = (
        (buying, sum(wh for wh in energies_wh if wh > 0)),
        (selling, sum(wh for wh in energies_wh if wh < 0)),
    )
    return " and ".join(f"{words} {kwh(energy_wh)}" for words, energy_wh in sums if energy_wh)


def _standing(record: DayRecord, deal: DealId) -> str:
    if deal in record.doubts:
        return "in doubt: it has no outcome yet"
    if deal in record.lapsed:
        return f"lapsed with no outcome. By the other parties' word: {_booked(record, deal)}"
    return "refused the outcome" if record.positions[deal].reserved else _booked(record, deal)


def _notes(
    ledgers: Ledgers, deal: DealId, holders: dict[str, DayRecord], logged: list[LogLine]
) -> Iterator[str]:
    named = {deal.convener, *(name for record in holders.values() for name in record.positions[deal].parties)}
    if absent := sorted((named & ledgers.charter.roster.keys()) - ledgers.histories.keys()):
        yield f"The ledgers of {listed(absent)} are not here."
    if unlogged := sorted(holders.keys() - {line["node"] for line in logged}):
        yield f"No times are known for {listed(unlogged)}: no log here goes back to it at level info."
    if deal.step.kind in AUCTION_STAGES and deal.convener in holders:
        called = neighbours_in(ledgers.charter.on(deal.step.day)).on(deal.step.day).bidders(deal.convener)
        if passed := sorted(set(called) - named - holders.keys()):
            yield f"No bid came from {listed(passed)}."
