"""Bob's books with no node around them, so that a test takes each step itself."""

from dataclasses import replace
from datetime import timedelta

import msgspec
import numpy as np
from structlog.testing import LogCapture

from tests.node.ledger.support import MON, by_slot, charter_with
from tests.support import FLAT, member
from wattmesh_node.books.bookkeeper import Bookkeeper
from wattmesh_node.books.home_model import HomeModel
from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.logs import bound_log
from wattmesh_node.settings.corrections import FORMAT, Correction, Corrections
from wattmesh_node.settings.devices import BATTERY
from wattmesh_node.settings.price_sources import PriceFeed, SourcedTariff
from wattmesh_node.settings.site import Site
from wattmesh_orchestrator.accounts.forecasters import FromFile
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_orchestrator.accounts.tariffs import UNKNOWN, Markup, Series
from wattmesh_protocol.messages import Step, stage_name
from wattmesh_protocol.slots import Period
from wattmesh_protocol.units import MAX_PRICE

_BOB = msgspec.structs.replace(member("bob"), battery=True, flexible=True)
NO_MARKETS = msgspec.structs.replace(charter_with(markets=()), members=(member("ann"), _BOB, member("cat")))
START = NO_MARKETS.day(MON).start
HOUR, DAY = 3600, 86400


def readings_of(*net_wh, start=START):
    """Each day has what is lacking or spare by slot, or None where that is unknown."""
    net = np.concatenate([by_slot({slot: wh or 0 for slot, wh in day.items()}) for day in net_wh])
    quality = np.concatenate(
        [by_slot({slot: 2 * (wh is None) for slot, wh in day.items()}) for day in net_wh]
    )
    return Readings(start, HOUR, net.clip(0), (-net).clip(0), quality=quality)


def spot(*prices):
    """By the hour from Monday on, with None for one that has not come."""
    return Series("feed", START, HOUR, np.array([UNKNOWN if own is None else own for own in prices]))


def feed(*prices, fills_gaps=False):
    return SourcedTariff(PriceFeed("", None, fills_gaps), spot(*prices), Markup(), is_live=True)


def corrections(net_wh, day=MON, known=None):
    own = readings_of(net_wh, start=NO_MARKETS.day(day).start)
    correction = Correction(
        FORMAT, day, day, known, own.start, own.load_wh.tolist(), own.generation_wh.tolist()
    )
    return Corrections(None, {"1": correction})


class Samples:
    """In place of a live meter: what its samples come to."""

    def __init__(self, *net_wh, flows_wh=(), minutes_wh=()):
        self.readings, self.revised, self.kept, self.metered_to = readings_of(*net_wh), None, None, 0
        self.flows_wh, self.minutes_wh = dict(flows_wh), dict(minutes_wh)
        self.planned_wh, self.advice = {}, {}

    def read_day(self, day, planned_wh):
        self.planned_wh[day.date] = int(np.sum(planned_wh))
        return self.readings.between(day.start, day.end)

    def revised_day(self, day):
        return self.revised and self.revised.between(day.start, day.end)

    def recall(self, day):
        return self.kept.between(day.start, day.end)

    def past(self, start, end):
        return self.readings.between(start, end)

    def measured(self, day):
        return np.array([(self.flows_wh.get(slot, 0), MAX_PRICE, -MAX_PRICE) for slot in range(day.slots)])

    def home_net_wh(self, day, step_s):
        return by_slot(self.minutes_wh, (day.end - day.start) // step_s)

    def keep_advice(self, day, advice_wh):
        self.advice[day] = advice_wh


class Inverter:
    """In place of a home's devices."""

    def __init__(self, *, is_run=True, charge=None):
        self._is_run, self._charge = is_run, charge

    def is_controlled(self, name):
        return name == BATTERY and self._is_run

    def charge(self, name):
        return self._charge if name == BATTERY else None


class Home:
    def __init__(self, journal, *net_wh, live=None, devices=None, tariffs=FLAT, **site):
        readings, self._log = readings_of(*net_wh or [{}]), LogCapture()
        self.journal, self.live, self.devices = journal, live, devices
        self.site = Site("bob.csv", readings, *tariffs, **{"forecaster": FromFile("bob", readings)} | site)
        self.calendar = Calendar("bob", journal.directory.charter, Period(MON, 40), journal.progress)
        self.edit()

    def edit(self, **settings):
        self.site, log = replace(self.site, **settings), bound_log(None, "info", [self._log])
        self.meter = SiteMeter(self.site, self.live, self.devices)
        self.model = HomeModel(self.journal, self.calendar, self.meter, log)
        self.books = Bookkeeper(self.journal, self.calendar, self.meter, self.model, log)

    def close(self, day, later=None):
        self.journal.progress.gate = self.calendar.timetable.gate(Step(stage_name("closing", later), day, 1))
        self.books.update()

    def settle(self, *days):
        for day in days:
            self.books.meter(day)
            self.close(day)

    def settle_again(self, day, later=3):
        self.journal.reopen(day, later)
        anew = self.books.reading_anew(day, self.journal.day(day), day + timedelta(later))
        self.books.replace_reading(Step(stage_name("metering", later), day, 1), *anew)
        self.close(day, later)

    def bills(self, *days):
        """As they are on disk, and None for a day that is open."""
        return [closing and int(closing.bill) for closing in (self.journal.read(day).closing for day in days)]

    def kinds(self, day):
        self.journal.commit()
        return [entry.kind for entry in self.journal.ledger.entries(day=str(day))]

    def logged(self, event):
        lines = (line for line in self._log.entries if line["event"] == event)
        return [
            {key: own for key, own in line.items() if key not in ("event", "log_level")} for line in lines
        ]
