"""The parts of a node that decide and book, with its days in memory alone."""

from datetime import date, timedelta
from typing import NamedTuple

from wattmesh_node.books.bookkeeper import Bookkeeper
from wattmesh_node.books.home_model import HomeModel
from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.home.planner import Planner
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.history import Rulebook
from wattmesh_node.ledger.open_days import OpenDays
from wattmesh_node.ledger.records import Closing, Record
from wattmesh_node.ledger.signed import SignedOrders
from wattmesh_node.markets.roles import Roles
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.clock import ReplayClock
from wattmesh_node.runtime.logs import silent_log
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.accounts.books import Flows
from wattmesh_orchestrator.cooperative.standing import memory_days
from wattmesh_orchestrator.scheduling.horizon import WEEK
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.slots import Period


class ClosedDay(NamedTuple):
    record: DayRecord
    books: list[Flows]


class _DaysInMemory(OpenDays):
    """Keeps closed days for as long as a role or a plan can look back."""

    def __init__(self, charter: Charter, owner: str, rules: Rulebook) -> None:
        self.closed: dict[date, ClosedDay] = {}
        cooperatives = (era.cooperative for era in charter.eras if "cooperative" in era.markets)
        self._kept = timedelta(max([WEEK, *map(memory_days, cooperatives)]))
        super().__init__(Directory(charter), owner, rules)

    def read(self, day: date, known: dict[bytes, SignedOrders] | None = None, **equal: str) -> DayRecord:
        return self.closed[day].record if day in self.closed else self.blank(day)

    def close_books(self, day: date, books: list[Flows]) -> Closing:
        self.closed.pop(day - self._kept, None)
        self.closed[day] = ClosedDay(self.open_days[day], books)
        return super().close_books(day, books)

    def add(self, day: date, kind: str, record: Record) -> None:
        self.day(day).add(kind, record)

    def commit(self) -> None:
        """Nothing outlasts the run."""


class UnrecordedMember:
    def __init__(self, settings: NodeSettings, charter: Charter, period: Period, rules: Rulebook) -> None:
        self.name, meter, log = settings.name, SiteMeter(settings.site), silent_log()
        self.journal = journal = _DaysInMemory(charter, self.name, rules)
        calendar = Calendar(self.name, charter, period, journal.progress)
        self.period = calendar.timetable.period
        home = HomeModel(journal, calendar, meter, log)
        self.books = Bookkeeper(journal, calendar, meter, home, log)
        self.roles = Roles(settings, journal, calendar, home, ReplayClock())
        self.planner = Planner(journal, calendar, home, log)
