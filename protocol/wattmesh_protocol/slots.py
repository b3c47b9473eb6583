"""Slots and trading days. An instant is whole seconds since 1970 in UTC."""

import re
from calendar import monthrange
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import Ints

SLOT_MINUTES = (15, 30, 60)
HOUR_S = 3600
DAY_S = 24 * HOUR_S
DAY_MINUTES = 24 * 60
MAX_DAYS = 36_600
FIRST_DATE = date(1971, 1, 1)
LAST_DATE = date(2999, 12, 31)


@dataclass(frozen=True, slots=True)
class TradingDay:
    """A day in the community's time zone: 23, 24 or 25 hours of slots."""

    date: date
    zone: ZoneInfo
    start: int
    end: int
    slot_s: int

    @property
    def slots(self) -> int:
        return (self.end - self.start) // self.slot_s

    def slot_starts(self) -> Ints:
        return np.arange(self.start, self.end, self.slot_s, dtype=np.int64)

    def times_of_day(self) -> Ints:
        """Each slot's number within a day in UTC, to which the sun keeps when the clocks change."""
        return self.slot_starts() % DAY_S // self.slot_s

    def slot_name(self, slot: int) -> str:
        return instant_text(self.start + slot * self.slot_s)


@lru_cache(maxsize=64)
def trading_day(day: date, timezone: str, slot_minutes: int) -> TradingDay:
    zone = ZoneInfo(timezone)
    start, end = midnight(day, zone), midnight(day + timedelta(days=1), zone)
    if (end - start) % (slot_minutes * 60):
        raise InputError(
            f"{day} in {timezone} is not a whole number of {slot_minutes}-minute slots. Use shorter slots."
        )
    return TradingDay(day, zone, start, end, slot_minutes * 60)


def window_minutes(start_minute: int, end_minute: int) -> int:
    """From one minute on the wall clock to the next time that it shows the other."""
    return (end_minute - start_minute) % DAY_MINUTES or DAY_MINUTES


def midnight(day: date, zone: ZoneInfo) -> int:
    return int(datetime.combine(day, time(), zone).timestamp())


@lru_cache(maxsize=256)
def instant_text(instant: int) -> str:
    return datetime.fromtimestamp(instant, UTC).isoformat().replace("+00:00", "Z")


@dataclass(frozen=True, slots=True)
class Period:
    """The trading days of a run."""

    first: date
    days: int

    @property
    def last(self) -> date:
        return self.first + timedelta(days=self.days - 1)

    def since(self, day: date) -> "Period":
        first = max(day, self.first)
        return Period(first, max(0, self.days - (first - self.first).days))

    def dates(self) -> list[date]:
        return [self.first + timedelta(days=offset) for offset in range(self.days)]

    def __contains__(self, day: date) -> bool:
        return 0 <= (day - self.first).days < self.days


def month_of(day: date) -> Period:
    return Period(day.replace(day=1), monthrange(day.year, day.month)[1])


def named_month(name: str, text: str) -> Period:
    match = re.fullmatch(r"([0-9]{4})-(0?[1-9]|1[0-2])", text.strip())
    if not (match and FIRST_DATE.year <= int(match[1]) <= LAST_DATE.year):
        raise InputError(f'{name} is "{text}". Write a year and a month, such as 2027-01.')
    return month_of(date(int(match[1]), int(match[2]), 1))


def stretches(days: Collection[date]) -> list[Period]:
    """Each run of days that follow each other."""
    firsts = sorted(day for day in days if day - timedelta(1) not in days)
    lasts = sorted(day for day in days if day + timedelta(1) not in days)
    return [Period(first, (last - first).days + 1) for first, last in zip(firsts, lasts, strict=True)]
