"""What a member's utility charges or pays for a kWh."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from math import gcd
from typing import Protocol, TypeVar

import numpy as np

from wattmesh_protocol.bands import Band, banded_extremes, banded_prices, slot_means, with_bands
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import TradingDay, instant_text
from wattmesh_protocol.units import MAX_PRICE, Ints, bounded_price, with_vat

UNKNOWN = -(2**62)
"""In a series, the value of an interval that has no price."""

_T = TypeVar("_T")


def held_on(day: date, dated: Mapping[date, _T]) -> _T:
    """Each value holds from its date until the next one's."""
    return dated[max(start for start in dated if start <= day)]


class NoPricesError(InputError):
    """A day's prices are not known. A replay refuses that day, and a live node waits for them."""


class Tariff(Protocol):
    def prices(self, day: TradingDay) -> Ints: ...

    def extremes(self) -> tuple[int, int]:
        """None of its prices is ever below the first, or above the second."""


@dataclass(frozen=True, slots=True)
class Flat:
    price: int

    def prices(self, day: TradingDay) -> Ints:
        return np.full(day.slots, self.price, np.int64)

    def extremes(self) -> tuple[int, int]:
        return self.price, self.price


@dataclass(frozen=True, slots=True)
class TimeOfUse:
    otherwise: int
    bands: tuple[Band, ...]

    def prices(self, day: TradingDay) -> Ints:
        return banded_prices(self.otherwise, self.bands, day).copy()

    def extremes(self) -> tuple[int, int]:
        return banded_extremes([self.otherwise], self.bands)


@dataclass(frozen=True, slots=True)
class Series:
    """A price for each interval from `start`. A slot that spans several has their mean."""

    source: str
    start: int
    interval_s: int
    values: Ints

    @property
    def end(self) -> int:
        return self.start + len(self.values) * self.interval_s

    def covers(self, day: TradingDay) -> bool:
        first, last = ((instant - self.start) // self.interval_s for instant in (day.start, day.end - 1))
        return first >= 0 and last < len(self.values) and UNKNOWN not in self.values[first : last + 1]

    def prices(self, day: TradingDay) -> Ints:
        return slot_means(self.by_minute(day), day)

    def by_minute(self, day: TradingDay) -> Ints:
        by_minute = self._at(np.arange(day.start, day.end, 60))
        if UNKNOWN in by_minute:
            has = f"prices from {instant_text(self.start)} to {instant_text(self.end)}, which leaves out"
            if UNKNOWN in self.values or not len(self.values):
                has = "no prices for some or all of"
            raise NoPricesError(
                f"{self.source} has {has} {day.date}. Add that day's prices, or choose other dates."
            )
        return by_minute

    def extremes(self) -> tuple[int, int]:
        return int(self.values.min()), int(self.values.max())

    def updated(self, newer: "Series", since: int) -> "Series":
        """From `since` on: the newer prices, and these where it has none."""
        interval_s = gcd(self.interval_s, newer.interval_s, self.start - since, newer.start - since)
        instants = np.arange(since, max(self.end, newer.end), interval_s)
        values = newer._at(instants)
        return Series(self.source, since, interval_s, np.where(values == UNKNOWN, self._at(instants), values))

    def unknown_slots(self, day: TradingDay) -> Ints:
        by_minute = self._at(np.arange(day.start, day.end, 60))
        return np.flatnonzero((by_minute == UNKNOWN).reshape(day.slots, -1).any(axis=1))

    def filled(self, start: int, end: int) -> "Series":
        """In that period, each gap takes the last price before it, if there is one."""
        interval_s = gcd(self.interval_s, self.start - start)
        instants = np.arange(start, end, interval_s)
        known = np.flatnonzero(self.values != UNKNOWN)
        last = (self.start + known * self.interval_s).searchsorted(instants, "right")
        return Series(self.source, start, interval_s, np.append(UNKNOWN, self.values[known])[last])

    def _at(self, instants: Ints) -> Ints:
        index = (instants - self.start) // self.interval_s
        values, inside = np.full(len(index), UNKNOWN, np.int64), (index >= 0) & (index < len(self.values))
        values[inside] = self.values[index[inside]]
        return values


@dataclass(frozen=True, slots=True)
class Markup:
    """How a tariff follows from spot prices: times `factor`, plus `margin`, with `bands` on top."""

    margin: int = 0
    factor: float = 1
    bands: tuple[Band, ...] = ()
    unpaid_when_negative: bool = False

    def prices(self, spot: Series, day: TradingDay) -> Ints:
        if not (self.bands or self.unpaid_when_negative):
            return self._on(spot.prices(day))
        by_minute = spot.by_minute(day)
        is_paid = (by_minute >= 0) | (not self.unpaid_when_negative)
        return slot_means(with_bands(self._on(by_minute), self.bands, day) * is_paid, day)

    def extremes(self, spot: Ints) -> tuple[int, int]:
        is_ever_unpaid = self.unpaid_when_negative and spot.min() < 0
        paid = self._on(spot.clip(min=0) if is_ever_unpaid else spot)
        lowest, highest = banded_extremes([int(paid.min()), int(paid.max())], self.bands)
        return (min(lowest, 0), max(highest, 0)) if is_ever_unpaid else (lowest, highest)

    def _on(self, spot: Ints) -> Ints:
        return np.array((np.rint(spot * self.factor) + self.margin).clip(-MAX_PRICE, MAX_PRICE), np.int64)


@dataclass(frozen=True, slots=True)
class SpotTariff:
    spot: Series
    markup: Markup

    def prices(self, day: TradingDay) -> Ints:
        return self.markup.prices(self.spot, day)

    def extremes(self) -> tuple[int, int]:
        return self.markup.extremes(self.spot.values)


@dataclass(frozen=True, slots=True)
class Dated:
    """Each tariff holds from its start until the next one's."""

    starts: tuple[date, ...]
    tariffs: tuple[Tariff, ...]
    vats_ppm: tuple[int, ...]
    """The rate that comes on top of each."""

    def on(self, day: date) -> Tariff:
        return self.tariffs[bisect_right(self.starts, day) - 1]

    def prices(self, day: TradingDay) -> Ints:
        era = bisect_right(self.starts, day.date) - 1
        return bounded_price(with_vat(self.tariffs[era].prices(day), self.vats_ppm[era]))

    def extremes(self) -> tuple[int, int]:
        extremes = np.array([tariff.extremes() for tariff in self.tariffs])
        prices = bounded_price(with_vat(extremes.T, np.array(self.vats_ppm)))
        return int(prices.min()), int(prices.max())
