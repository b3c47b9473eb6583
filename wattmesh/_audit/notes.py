"""What is absent, unfinished or lost. It is noted, and fails no audit."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta

from wattmesh._audit.day import AuditedDay
from wattmesh._audit.ledgers import Ledgers
from wattmesh._audit.limits import LimitCheck
from wattmesh_formats.tables.sheet import first_few
from wattmesh_protocol.messages import Step
from wattmesh_protocol.timetable import METERING

_MOST_NAMED = 5


@dataclass(slots=True)
class Notes:
    _ledgers: Ledgers
    _last_days: dict[str, date] = field(default_factory=dict)
    _open_days: Counter[str] = field(default_factory=Counter)
    _lost_days: Counter[str] = field(default_factory=Counter)
    _overdrawn_days: Counter[str] = field(default_factory=Counter)
    _behind_days: Counter[str] = field(default_factory=Counter)
    _shareless_days: Counter[str] = field(default_factory=Counter)
    _worked_out_days: Counter[str] = field(default_factory=Counter)
    _left_out_days: Counter[str] = field(default_factory=Counter)
    _lapsed: list[str] = field(default_factory=list)
    _doubts: list[str] = field(default_factory=list)
    _limits: LimitCheck = field(default_factory=LimitCheck)

    def add(self, audited: AuditedDay) -> None:
        self._last_days |= dict.fromkeys(audited.accounts, audited.booked.day.date)
        self._open_days.update(audited.unclosed)
        self._lost_days.update(audited.mirrored)
        self._overdrawn_days.update(audited.overdrawn)
        self._behind_days.update(audited.behind)
        self._shareless_days.update(audited.booked.shareless)
        self._worked_out_days.update(audited.shareless)
        self._left_out_days.update(audited.left_out)
        self._lapsed += audited.lapsed
        self._doubts += audited.doubts
        self._limits.add(audited.booked)

    def lines(self, marked: Collection[str]) -> Iterator[str]:
        charter, at_hand = self._ledgers.charter, {*self._ledgers.readers, *marked}
        if not charter.signed:
            yield "This run was simulated without signatures, so none were checked."
        topics = {
            "Members with no ledger here": [m.name for m in charter.members if m.name not in at_hand],
            "Ledgers that end earlier than the rest, and so do their bills": list(self._older_ledgers()),
            "Days not yet closed": _counted(self._open_days),
            "Days lost from a restored ledger, and booked from the other side's alone": _counted(
                self._lost_days
            ),
            "Days with trades beyond a corrected meter, still to be taken back": _counted(
                self._overdrawn_days
            ),
            "Days whose newest totals a member has yet to book": _counted(self._behind_days),
            "Days on which a ledger lacks its share of a total": _counted(self._shareless_days),
            "Days on which a lost share was worked out from the other ledgers": _counted(
                self._worked_out_days
            ),
            "Days whose allocation still lacks a member, and so differs from the operator's": _counted(
                self._left_out_days
            ),
            "Ledgers with retracted entries, from a clock that was ahead": [
                name for name, reader in self._ledgers.readers.items() if reader.has_retractions
            ],
            "Deals that lapsed, as their outcomes never came": self._lapsed,
            "Deals still in doubt": self._doubts,
        }
        yield from (f"{topic}: {first_few(items, _MOST_NAMED)}." for topic, items in topics.items() if items)
        yield from self._limits.lines()

    def _older_ledgers(self) -> Iterator[str]:
        """Each with the last day that it has booked."""
        if (newest := max(self._last_days.values(), default=None)) is None:
            return
        for member in self._ledgers.charter.members:
            name, last = member.name, self._last_days.get(member.name)
            if name not in self._ledgers.readers or last == newest:
                continue
            has_more_days = member.trades_on(last + timedelta(1) if last else newest)
            if has_more_days and self._ledgers.ends_before(name, Step(METERING, newest, 1)):
                yield f"{name} ({last or 'no day'})"


def _counted(days: Counter[str]) -> list[str]:
    return [f"{name} ({count})" for name, count in sorted(days.items())]
