"""What the member's page shows of a day: its charts, its month, its peers and its last warnings."""

import time
from collections import Counter
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from wattmesh_node.explain.income import add_income
from wattmesh_node.explain.month import MemberMonth, is_past
from wattmesh_node.explain.own_ledger import open_history
from wattmesh_node.explain.statement import finals_in
from wattmesh_node.explain.story import books_of
from wattmesh_node.explain.wording import local_time
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.history import History
from wattmesh_node.ledger.records import READING
from wattmesh_node.page.day_series import day_series
from wattmesh_node.page.node_state import NodeState
from wattmesh_node.runtime.events import EVENTS, Event
from wattmesh_node.runtime.log_reader import HEAD, Filter, LogLine, read_logs, written_at
from wattmesh_orchestrator.accounts.books import OWN_ACCOUNTS, SUMMED_ACCOUNTS, Flows
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import month_of
from wattmesh_protocol.units import cents, kwh_text, total

_WARNINGS_SHOWN = 10
_LOG_BYTES = 2 * 2**20
_STALLED_S = 10
_DETAIL_CHARACTERS = 600


def overview(
    ledger: Path, chosen: date | None, state: NodeState | None, last_day: date | None = None
) -> dict[str, Any]:
    """With no day chosen: a live node's today, or else the last day that was metered."""
    with open_history(ledger) as history:
        charter, days = history.directory.charter, history.ledger.days()
        today = charter.date_at(state.now) if state and state.meter_kinds else None
        last = history.ledger.last_of(READING)
        latest = date.fromisoformat(last.day) if last else min(days, default=charter.date_at(time.time()))
        shown = chosen or today or latest
        day, record = charter.day(shown), history.read(shown)
        books = books_of(record, history.charter_on(shown).fees(shown))
        series = day_series(record, books, day, state)
        first_slot = int(state.now - day.start) // day.slot_s if state and shown == today else day.slots // 2
        return {
            "member": history.owner,
            "day": shown,
            "is_today": shown == today,
            "span": (min([*days, shown]), max([*days, shown, today or shown])),
            "earlier": max((other for other in days if other < shown), default=None),
            "later": min((other for other in days if other > shown), default=None),
            "currency": charter.currency,
            "month": _month(history, shown, last_day),
            "is_revised": len(record.closings) > 1,
            "peers": _peers(record, books, state),
            "troubles": _troubles(state),
            "is_running": state is not None,
            "knows_peers": state is not None and state.peers is not None,
            "data": series
            | {"member": history.owner, "day": str(shown), "slot": first_slot}
            | {"currency": charter.currency, "is_running": state is not None},
            **_warnings(ledger.parent, day.zone),
        }


def _month(history: History, day: date, last_day: date | None) -> dict[str, Any] | None:
    month = month_of(day)
    own = MemberMonth(history, month, finals_in(history.ledger.path.parent, history.owner))
    if (statement := own.statement()) is None or not statement.days:
        return None
    add_income(history.directory.charter, {history.owner: own}, {history.owner: statement})
    income = [(statement.income_label(plant), amount) for plant, amount in statement.income.items()]
    if not statement.invoiced:
        statement.is_draft |= not is_past(history, last_day if last_day and last_day in month else month.last)
    parts = [(f"Your utility: {name}", amount) for name, amount in statement.parts.items()]
    owed = parts if statement.has_charges else [("Your utility", statement.utility)]
    owed += [("Network fees", statement.fees)] * bool(statement.fees)
    return {
        "days": len(statement.own_days),
        "saving": statement.saving,
        "total": cents(statement.exact),
        "alone": cents(statement.figures.alone),
        "owed": [*owed, *statement.neighbours.items(), *income],
        "settling": statement.settling,
        "has_income": bool(income),
        "battery_notes": statement.battery_notes,
        "is_draft": statement.is_draft,
        "is_final": statement.is_final,
        "invoiced": statement.invoiced,
        "corrections": statement.correction_notes,
        "corrected_days": sorted([*statement.revised, *statement.corrected_days]),
        "has_buyer": any(m.buyer and m.name in statement.neighbours for m in history.charter_on(day).members),
        "is_modelled": statement.is_modelled,
        "caveats": statement.caveats,
        "is_incomplete": bool(statement.unknown_slots),
    }


def _peers(record: DayRecord, books: list[Flows], state: NodeState | None) -> list[tuple[str, str, str, str]]:
    """Each with how it is doing, and the day's kWh from it and to it."""
    states, bought_wh, sold_wh = (state and state.peers) or {}, Counter[str](), Counter[str]()
    for flows in books:
        for peer, energy_wh in zip(flows.counterparties, flows.energy_wh, strict=True):
            if flows.market not in OWN_ACCOUNTS:
                bought_wh[peer] += total(energy_wh.clip(min=0))
                sold_wh[peer] -= total(energy_wh.clip(max=0))
    met = {name for held in record.positions.values() for name in (held.deal.convener, *held.parties)}
    states = dict.fromkeys(met.intersection(SUMMED_ACCOUNTS), "shared account") | states
    return [
        (name, states.get(name, "not heard from"), kwh_text(bought_wh[name]), kwh_text(sold_wh[name]))
        for name in sorted({*states, *met} - {record.owner})
    ]


def _troubles(state: NodeState | None) -> list[str]:
    if state and (silent_s := time.time() - state.sent) > _STALLED_S:
        return [f"The daemon has been stalled for {silent_s:.0f} seconds. Restart it if that lasts."]
    return state.troubles if state else []


def _warning(line: LogLine, zone: ZoneInfo) -> tuple[str, str, str, str]:
    """Its time, what it means, its details, and what to do."""
    meaning, advice = EVENTS.get(line["event"], Event(line["event"].replace("_", " ").capitalize()))
    details = ", ".join(f"{key}: {value}" for key, value in line.items() if key not in (*HEAD, "clock"))
    if len(details) > _DETAIL_CHARACTERS:
        # A reason ends with its remedy.
        details = f"{details[: _DETAIL_CHARACTERS // 2]} … {details[-_DETAIL_CHARACTERS // 2 :]}"
    return local_time(written_at(line), zone), meaning, f"{line['event']} {details}", advice


def _warnings(folder: Path, zone: ZoneInfo) -> dict[str, Any]:
    lines, skipped = [], Counter[Path]()
    with suppress(InputError):  # The bills are shown without the log.
        lines = list(read_logs(folder, Filter("warning"), skipped=skipped, last_bytes=_LOG_BYTES))
    return {
        "warnings": [_warning(line, zone) for line in reversed(lines[-_WARNINGS_SHOWN:])],
        "skipped": skipped.total(),
    }
