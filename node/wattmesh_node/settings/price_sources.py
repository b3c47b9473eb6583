"""Prices that arrive while a node runs, from a file or a feed, and the cache that keeps them.

The cache, prices-*.json, reaches back to the oldest open day, so that a node can restart while its source is
down. One that is damaged or of another format is ignored. A changed source starts a new one.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from wattmesh_formats.prices.feeds import read_answer, url_for_period
from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_orchestrator.accounts.tariffs import UNKNOWN, Dated, Markup, Series, Tariff
from wattmesh_protocol.network_limits import QUARTER_S
from wattmesh_protocol.slots import DAY_S, HOUR_S, TradingDay
from wattmesh_protocol.units import PRICE_SCALE, Ints

CACHE_FORMAT = 1
NO_PRICES = Series("", 0, QUARTER_S, np.zeros(0, np.int64))

# For a kWh. Europe's day-ahead auction clears within these.
_LOWEST, _HIGHEST = -1 * PRICE_SCALE, 5 * PRICE_SCALE
_WESTERN_TAIL_S = 2 * HOUR_S
"""The exchange's day ends at midnight in Central Europe. Further west, a day's end is priced a day later."""
_LOOK_BACK_S = 7 * DAY_S


@dataclass(frozen=True)
class PriceFile:
    path: Path
    cache: Path
    read: Callable[[], Series] = field(compare=False)
    fills_gaps: bool = False


@dataclass(frozen=True)
class PriceFeed:
    url: str = field(repr=False)
    cache: Path = field(compare=False)
    fills_gaps: bool = False

    def fetch(self, start: int, end: int) -> Series:
        """For a replay, to which no later price can come."""
        series = self.published(start, end)
        return series.filled(start, end) if self.fills_gaps else series

    def published(self, start: int, end: int) -> Series:
        # Only a node with a feed pays for loading HTTP and TLS.
        from wattmesh_node.runtime.downloads import download

        # The period may begin with a gap.
        start -= _LOOK_BACK_S * self.fills_gaps
        return download(url_for_period(self.url, start, end), partial(read_answer, start=start, end=end))


@dataclass(eq=False)
class SourcedTariff:
    """The spot prices that its source has given so far, with their markup."""

    source: PriceFile | PriceFeed
    known: Series
    markup: Markup
    is_open_ended: bool = True
    """Whether prices are still to come that may lie anywhere."""
    days: tuple[date, date] = (date.min, date.max)
    """The first on which it holds, and the first on which it no longer does."""
    is_live: bool = False
    """A live node plans on a guess where a price is still to come."""

    def lacks(self, day: TradingDay) -> bool:
        """Whether a true price is missing."""
        return self.days[0] <= day.date < self.days[1] and not self.known.covers(day)

    def lacks_only_tail(self, day: TradingDay) -> bool:
        first = self.known.unknown_slots(day)[:1]
        return bool((day.start + first * day.slot_s >= day.end - _WESTERN_TAIL_S).all())

    def prices(self, day: TradingDay) -> Ints:
        may_guess = self.is_live and self.lacks(day) and (self.source.fills_gaps or self.lacks_only_tail(day))
        return self.markup.prices(self.known.filled(day.start, day.end) if may_guess else self.known, day)

    def extremes(self) -> tuple[int, int]:
        """A battery's owner must never trade its charge at a price that a later day makes it regret."""
        known = self.known.values[self.known.values != UNKNOWN]
        is_open = self.is_open_ended or not len(known)
        return self.markup.extremes(np.append(known, [_LOWEST, _HIGHEST]) if is_open else known)


def sourced_among(tariffs: Iterable[Tariff | None]) -> list[SourcedTariff]:
    parts = (
        part for tariff in tariffs for part in (tariff.tariffs if isinstance(tariff, Dated) else [tariff])
    )
    return list(dict.fromkeys(part for part in parts if isinstance(part, SourcedTariff)))


def guessed_slots(tariffs: Iterable[Tariff], day: TradingDay) -> tuple[int, ...]:
    """Those for which a true price is missing."""
    unknown = (part.known.unknown_slots(day).tolist() for part in sourced_among(tariffs) if part.lacks(day))
    return tuple(sorted({slot for slots in unknown for slot in slots}))


class _Cache(msgspec.Struct):
    format: int
    start: int
    interval_s: Annotated[int, msgspec.Meta(gt=0)]
    prices: list[int | None]


def read_cache(path: Path) -> Series:
    """One that is missing, damaged or of another format is as good as empty."""
    with suppress(OSError, ValueError, OverflowError, RecursionError):
        cache = msgspec.json.decode(path.read_bytes(), type=_Cache)
        if cache.format == CACHE_FORMAT:
            values = np.array([UNKNOWN if price is None else price for price in cache.prices], np.int64)
            return Series(str(path), cache.start, cache.interval_s, values)
    return NO_PRICES


def write_cache(path: Path, series: Series) -> None:
    prices = [None if price == UNKNOWN else price for price in series.values.tolist()]
    write_atomically(path, msgspec.json.encode(_Cache(CACHE_FORMAT, series.start, series.interval_s, prices)))
