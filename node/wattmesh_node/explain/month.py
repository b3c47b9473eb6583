"""Works out a member's statement from its own ledger, and from the statements that are final.

A month holds its days as they were last settled, until it is invoiced. What changes on them after that goes
on the month after the last one that is invoiced.
"""

from collections.abc import Mapping
from datetime import date, timedelta
from typing import NamedTuple

from msgspec.structs import replace

from wattmesh_node.explain.alone import PutOffDays, battery_gain
from wattmesh_node.explain.figures import Figures
from wattmesh_node.explain.statement import FORMAT, OF_A_RUN, StatedDay, Statement
from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.history import History
from wattmesh_node.ledger.store import LedgerError
from wattmesh_orchestrator.accounts.battery_kinds import ModelledBattery
from wattmesh_orchestrator.accounts.books import Flows, bill
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.messages import MAX_CORRECTION_DAYS, Step, stage_name
from wattmesh_protocol.sharing import ONE_METER
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import CLOSING, Timetable

LOOK_BACK = timedelta(2 * MAX_CORRECTION_DAYS)
"""No statement holds a correction to a day that lies further back."""


def origin_of(charter: Charter) -> str:
    return charter.community + OF_A_RUN * bool(charter.run)


def is_past(history: History, last: date) -> bool:
    """Whether the node is past the night after that day, with all that is settled again in it."""
    step, entry = Step(CLOSING, last, 1), history.ledger.last_of()
    if again := history.resettlements.get(last):
        step = Step(stage_name(CLOSING, (again.night - again.last).days), again.last, 1)
    gate = Timetable(history.directory.charter, Period(step.day, 1)).gate(step)
    return history.has_ended or (entry is not None and entry.gate >= gate)


class SettledDay(NamedTuple):
    figures: Figures
    is_modelled: bool

    @classmethod
    def of(
        cls, books: list[Flows], meter: MeteredDay, charter: Charter, member: str, gain: int
    ) -> "SettledDay":
        """`gain` is the day's `battery_gain`."""
        # An outside buyer has a connection of its own.
        is_one_meter = charter.sharing == ONE_METER and not charter.roster[member].buyer
        figures = Figures.of(books, meter, is_one_meter=is_one_meter)
        return cls(replace(figures, battery_gain=gain), isinstance(meter.battery, ModelledBattery))

    def less_put_off(self, amount: int) -> "SettledDay":
        return self._replace(figures=replace(self.figures, alone=self.figures.alone - amount))


class _Closed(NamedTuple):
    closing: records.Closing
    booked: date

    @property
    def mark(self) -> str:
        return f"{self.closing.bill} {self.closing.alone} {self.closing.unmetered_slots}"


def _as_invoiced(stated: Figures, now: Figures, closings: list[Figures], *, is_audited: bool) -> Figures:
    """Where a day was lost after its invoice, which may know more, only what has changed since counts."""
    alike = [own for own in closings if own.neighbours == stated.neighbours]
    if not (alike or is_audited):
        return stated
    if now.unknown_slots + now.estimated_slots <= stated.unknown_slots + stated.estimated_slots:
        return now
    before = alike[-1] if alike else replace(now, neighbours=stated.neighbours, fees=stated.fees)
    return stated.plus(replace(now.plus(before, -1), unknown_slots=0, estimated_slots=0))


class MemberMonth:
    def __init__(
        self, history: History, month: Period, finals: Mapping[date, Statement], *, is_issued: bool = False
    ) -> None:
        """A month that `is_issued` now takes the corrections even if the one before it was passed over."""
        self._history, self._month, self._finals = history, month, finals
        self._closed: dict[date, list[_Closed]] = {}
        self._reopened: dict[date, date] = {}
        self._put_off = PutOffDays(history)
        self._read_closings()
        # Release 0.1.0 ended a month with its last night, and people have paid by that.
        lasts = {day.replace(day=1): own[0].closing for day, own in sorted(self._closed.items())}
        self._ended_by_night = {first for first, closing in lasts.items() if not closing.awaits_invoice}
        earlier = (final for first, final in sorted(finals.items()) if first < month.first)
        self._stated = {day: stated for final in earlier for day, stated in final.days.items()}
        latest = max(finals, default=date.max)
        is_next = latest == (month.first - timedelta(1)).replace(day=1)
        self._takes_corrections = is_next or (is_issued and latest < month.first)
        self.unsure_days: set[date] = set()
        """Those that closed anew, or without an outcome. Another member may lack their totals."""
        self.shares_changed = 0
        """The amount by which those have changed its shares of sums."""

    @property
    def final(self) -> Statement | None:
        return self._finals.get(self._month.first)

    @property
    def finals(self) -> list[Statement]:
        """In the order in which they were invoiced."""
        return sorted(self._finals.values(), key=lambda final: final.serial)

    def may_hold(self, day: date) -> bool:
        """Whether this month takes what is due for that day, or what has changed since it was invoiced."""
        is_earlier = self._month.first - LOOK_BACK <= day < self._month.first
        is_corrected = is_earlier and self._takes_corrections and day.replace(day=1) in self._finals
        return day in self._month or is_corrected

    @property
    def lacks_a_final(self) -> bool:
        """Whether one is missing between those that are at hand. Its corrections then seem to be new."""
        serials = sorted(final.serial for final in self._finals.values())
        return bool(serials) and serials[-1] - serials[0] >= len(serials)

    def changed_days(self) -> list[date]:
        """The days of earlier months that this one may hold a correction to."""
        return [day for day in self._closed if day < self._month.first and self._has_changed(day)]

    def months_passed_over(self) -> set[date]:
        """Earlier ones that still wait for their invoices."""
        months = {day.replace(day=1) for day in self._closed if day < self._month.first}
        return months - self._finals.keys() - self._ended_by_night

    def days_unlike(self, final: Statement) -> list[date]:
        """The days on a final statement that this ledger has never closed with the same bill."""
        bills = {day: {int(own.closing.bill) for own in self._closed.get(day, ())} for day in final.days}
        unlike = (day for day, own in bills.items() if own and final.days[day].figures.amount not in own)
        return sorted(day for day in unlike if not self._history.was_lost(day))

    def statement(self, audited: Mapping[date, SettledDay] | None = None) -> Statement | None:
        """A draft if one of its days is open. Whether more days are to come is for the caller to say.

        An `audited` day is from all ledgers, so it also has the totals that this member has yet to book.
        """
        history, month, audited = self._history, self._month, audited or {}
        if self.final:
            return self.final
        if (first := history.ledger.first_day()) is None or first > month.last:
            return None
        statement = self._blank(first)
        if earlier := sorted({*self.changed_days(), *filter(self._is_billed_again, audited)}):
            history.ledger.check_chain(history.ledger.numbers_of(earlier[0], month.last))
        for day in (*earlier, *history.ledger.days(month.first, month.last)):
            if self._due(day):
                self._add(statement, day, audited.get(day))
            elif day < history.void_before:
                lost = Figures(unknown_slots=history.charter_on(day).day(day).slots)
                statement.own = statement.own.plus(lost)
            else:
                statement.is_draft = True
        statement.is_draft |= any(self._month_of(*opened) == month.first for opened in self._reopened.items())
        statement.is_final = statement.rounds_each_line = month.first in self._ended_by_night
        return statement

    def _blank(self, first: date) -> Statement:
        month, charter = self._month.first, self._history.charter_on(self._month.last)
        last = max(self._finals.values(), key=lambda final: final.serial, default=None)
        since, number = (last.month, last.number) if last else (first, 1)
        number += (month.year - since.year) * 12 + month.month - since.month
        statement = Statement(
            FORMAT, origin_of(charter), self._history.owner, number, month, charter.currency, charter.sharing
        )
        if last:
            statement.carried, statement.serial = last.left_over, last.serial + 1
        return statement

    def _add(self, statement: Statement, day: date, audited: SettledDay | None) -> None:
        due, is_own = self._due(day), day in self._month
        earlier = 0 if is_own or self._is_invoiced(day) else self._due(day, self._month.first)
        is_newest = audited is not None and due == len(self._closed[day])
        put_off = self._put_off.growth_on(day)
        was_lost = day in self._stated and self._history.was_lost(day)
        read = [] if is_newest and not (earlier or was_lost) else self._read(day)
        settled = [own.less_put_off(put_off) for own in read]
        newest = audited.less_put_off(put_off) if audited and is_newest else settled[due - 1]
        figures, is_modelled = newest
        if was_lost:
            closings = [own.figures for own in settled]
            figures = _as_invoiced(self._stated[day].figures, figures, closings, is_audited=is_newest)
        statement.days[day] = StatedDay.of(self._closed[day][due - 1].mark, figures)
        if is_own:
            statement.own = statement.own.plus(figures)
            statement.is_modelled |= is_modelled
            first, last = (self._closed[day][number].closing for number in (0, due - 1))
            statement.guessed_days += [day] * bool(last.guessed_slots)
            if (first.bill, first.unmetered_slots) != (last.bill, last.unmetered_slots):
                statement.revised[day] = int(last.bill) - int(first.bill)
            change = figures.plus(settled[0].figures, -1) if settled and due > 1 else Figures()
        else:
            before = self._stated[day].figures if day in self._stated else Figures()
            change = figures.plus(settled[earlier - 1].figures if earlier else before, -1)
            is_changed = change.neighbours or change.utility_parts or change.fees or change.unknown_slots
            if is_changed and not earlier and self._history.charter_on(day).currency != statement.currency:
                statement.unbilled_days.append(day)
            elif is_changed:
                statement.corrections = statement.corrections.plus(change)
                statement.corrected_days.append(day)
        self.shares_changed += change.shares
        self.unsure_days.update([day] * (due > 1))

    def _has_changed(self, day: date) -> bool:
        if not self._is_invoiced(day):
            return self._due(day) > self._due(day, self._month.first)
        stated, mark = self._stated.get(day), self._closed[day][self._due(day) - 1].mark
        return self._is_billed_again(day) and (stated is None or stated.closing != mark)

    def _is_billed_again(self, day: date) -> bool:
        """Whether this month takes what has changed on that day since it was invoiced."""
        is_earlier = day < self._month.first and day in self._closed
        return self._takes_corrections and is_earlier and self._is_invoiced(day)

    def _is_invoiced(self, day: date) -> bool:
        return day in self._stated or day.replace(day=1) in self._finals

    def _due(self, day: date, before: date | None = None) -> int:
        """How many of a day's closings belong to this month or an earlier one, or to those `before` a day."""
        before = before or self._month.last + timedelta(1)
        return sum(self._month_of(day, own.booked) < before for own in self._closed.get(day, ()))

    def _month_of(self, day: date, booked: date) -> date:
        return (booked if day.replace(day=1) in self._ended_by_night else day).replace(day=1)

    def _read_closings(self) -> None:
        ledger, kinds = self._history.ledger, (records.CLOSING, records.REOPENING)
        for entry in ledger.entries_since(self._month.first - LOOK_BACK, kinds, self._month.last):
            with records.accepting(ledger, entry):
                day, record = date.fromisoformat(entry.day), records.decode_record(entry)
            if isinstance(record, records.Closing):
                self._closed.setdefault(day, []).append(_Closed(record, self._reopened.pop(day, day)))
            elif isinstance(record, records.Reopening) and day in self._closed:
                self._reopened[day] = record.booked

    def _read(self, day: date) -> list[SettledDay]:
        """The day at each of its closings."""
        history, settled = self._history, list[SettledDay]()
        charter = history.charter_on(day)

        def on_closing(record: DayRecord) -> None:
            books = record.books(charter.fees(day))
            if bill(books) != int(record.closings[-1].bill):
                fault = "a closing entry differs from its day's books. Run `wattmesh audit`."
                raise LedgerError(f"{history.ledger.path}: {fault}")
            gain = battery_gain(record, record.closings[-1])
            settled.append(SettledDay.of(books, record.metered, charter, history.owner, gain))
            self.unsure_days.update([day] * bool(record.lapsed))

        history.blank(day).read(history.ledger, None, on_closing, day=str(day))
        return settled
