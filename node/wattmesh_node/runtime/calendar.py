"""When one member trades, and among whom, under the charter as it now stands."""

from collections.abc import Mapping
from datetime import date, timedelta
from typing import Literal

from wattmesh_node.runtime.progress import Phase, Progress
from wattmesh_orchestrator.deal.neighbours import Neighbourhood, neighbours_in
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.messages import Resettlement, Step
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import LAPSE_DAYS, Timetable


class Calendar:
    def __init__(self, member: str, charter: Charter, period: Period, progress: Progress) -> None:
        self.member, self._period, self._progress = member, period, progress
        self.adopt(charter, {})

    def adopt(self, charter: Charter, resettlements: Mapping[date, Resettlement]) -> None:
        self.charter, own = charter, charter.roster[self.member].days_in(self._period)
        nights = timedelta(max(charter.on(own.last).correction_days, LAPSE_DAYS))
        last_night = min(own.last + nights, self._period.last) if own.days else None
        self.timetable = Timetable(charter, own, resettlements, last_night)

    def ring_on(self, day: date) -> Neighbourhood:
        return neighbours_in(self.charter.on(day)).on(day)

    def is_switched_off(self, flag: Literal["battery", "flexible"], day: date) -> bool:
        """Whether an amendment gives the member that flag only on other days."""
        is_ever_on = any(getattr(era.roster[self.member], flag) for era in self.charter.eras)
        return is_ever_on and not getattr(self.charter.on(day).roster[self.member], flag)

    @property
    def current_day(self) -> date:
        return self._progress.step.day if self._progress.step else self.timetable.period.first

    @property
    def today(self) -> date:
        """By the gate that the node has reached, whatever the clock says."""
        return (
            self.charter.date_at(self._progress.gate) if self._progress.gate else self.timetable.period.first
        )

    def has_reached(self, day: date) -> bool:
        """Whether the node is done with all steps before that day of its own. A clock may name any day."""
        return day in self.timetable.period and self._progress.due >= self.charter.day(day).start

    def is_past(self, step: Step, phase: Phase) -> bool:
        """Whether the node has done that much of the step, or never will."""
        reached = self._progress.gate, self._progress.phase
        return step not in self.timetable or reached >= (self.timetable.gate(step), phase)
