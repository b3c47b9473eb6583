"""What is absent, unfinished or lost. It is noted, and fails no audit."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta

from wattmesh._audit.day import AuditedDay, DayNote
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
    _days: dict[DayNote, Counter[str]] = field(default_factory=lambda: {note: Counter() for note in DayNote})
    _lapsed: list[str] = field(default_factory=list)
    _doubts: list[str] = field(default_factory=list)
    _limits: LimitCheck = field(default_factory=LimitCheck)

    def add(self, audited: AuditedDay) -> None:
        self._last_days |= dict.fromkeys(audited.accounts, audited.booked.day.date)
        for note, names in audited.noted.items():
            self._days[note].update(names)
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
            **{note.value: _counted(days) for note, days in self._days.items()},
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
