"""A member's own steps: it meters each day, carries its battery's charge forward, and closes its books."""

from dataclasses import replace
from datetime import date

from wattmesh_node.deals.seat import Seat
from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.site import Site
from wattmesh_orchestrator.metering import Charged, MeteredDay
from wattmesh_protocol.messages import Step
from wattmesh_protocol.timetable import CLOSING, METERING
from wattmesh_protocol.units import amount_text


class Bookkeeper:
    def __init__(self, seat: Seat, site: Site) -> None:
        self._seat = seat
        self._journal = seat.journal
        self._site = site

    def expect(self, step: Step) -> MeteredDay:
        """A stage's forecast. It is stored, so that all waves, and a restarted node, use the same one."""
        seat = self._seat
        forecasts = self._journal.day(step.day).forecasts
        if step.stage not in forecasts:
            day, now = seat.charter.day(step.day), seat.timetable.gate(Step(step.stage, step.day, 1))
            expected = self._site.expected(day, now, self._journal.day(step.day).plan)
            if self._site.battery:
                expected = replace(
                    expected, charged=Charged(self._site.battery, day.slot_s, self._levels()[0])
                )
            self._journal.add(step.day, records.FORECAST, records.Profile.of(step.stage, expected))
        return forecasts[step.stage]

    def meter(self, day: date) -> None:
        if self._journal.day(day).meter is not None:
            return
        trading_day = self._seat.charter.day(day)
        meter = self._site.metered(trading_day, self._journal.day(day).plan)
        if self._site.battery:
            earlier = self._open_day_before(day)
            level_alone = earlier.metered.alone[1] if earlier else self._levels()[1]
            meter = replace(meter, charged=Charged(self._site.battery, trading_day.slot_s, level_alone))
        self._journal.add(day, records.READING, records.Profile.of(METERING, meter))

    def update(self) -> None:
        """Closes what can be closed. A day with a deal in doubt stays open, while later days go on."""
        seat = self._seat
        metered = sorted(day for day, record in self._journal.open_days.items() if record.meter)
        if any(not self._journal.day(day).can_settle for day in metered):
            self._carry_charge(metered)
        for day in metered:
            record = self._journal.day(day)
            is_due = self._journal.gate >= seat.timetable.gate(Step(CLOSING, day, 1))
            if is_due and record.can_settle and not record.doubts:
                closing = record.closing_for(record.pages(seat.charter.fee))
                self._journal.add(day, records.CLOSING, closing)
                amounts = {name: amount_text(int(getattr(closing, name))) for name in ("bill", "bill_alone")}
                seat.log.info("day_closed", day=day, **amounts)
        self._journal.commit()

    def _carry_charge(self, metered: list[date]) -> None:
        """While a deal that moves the battery is in doubt, the level may be anything.

        It is known again when that deal is resolved, or when an empty and a full battery would have met.
        """
        low = high = 0
        for day in metered:
            record = self._journal.day(day)
            if record.metered.charged is None:
                continue
            if record.level is None and self._open_day_before(day) is None:
                low = high = self._levels()[0]
            if record.level is None and low == high:
                self._journal.add(day, records.CHARGE, records.Charge(low))
            if record.level is not None:
                low = high = record.level
            if any(record.positions[deal].rule.moves_batteries for deal in record.doubts):
                store = record.metered.charged.battery.store
                low, high = min(low, store.floor), max(high, store.top)
            else:
                low, high = record.level_after(low), record.level_after(high)

    def _open_day_before(self, day: date) -> DayRecord | None:
        """The last metered day before this one, unless that one is closed."""
        journal = self._journal
        closed = journal.last_closed[0] if journal.last_closed and journal.last_closed[0] < day else date.min
        earlier = [
            other for other, record in journal.open_days.items() if record.meter and closed < other < day
        ]
        return journal.open_days[max(earlier)] if earlier else None

    def _levels(self) -> tuple[int, int]:
        """The battery's level after the last closed day: as it is, and as it would be alone."""
        if self._journal.last_closed:
            _, closing = self._journal.last_closed
            return closing.level, closing.level_alone
        return self._site.first_level, self._site.first_level
