"""Price files: a market's export in, and the plain format out: `timestamp`, and `price` for a kWh."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.series.channels import Channel, blank_ends, listed, named
from wattmesh_formats.series.grid import Grid
from wattmesh_formats.series.row_kinds import constant_labels, kinds_of_row
from wattmesh_formats.series.spans import interval_spans
from wattmesh_formats.tables import vocabulary
from wattmesh_formats.tables.hints import NO_HINTS, Hints, UnsettledError
from wattmesh_formats.tables.sheet import quoted
from wattmesh_formats.tables.table import plain_name
from wattmesh_formats.tables.vocabulary import says, unit_of, words
from wattmesh_formats.times.layout import Layout, is_numeric, read_layout, sample
from wattmesh_formats.times.timing import Timing, read_timing, settle_marks
from wattmesh_orchestrator.accounts.tariffs import UNKNOWN, Series
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import MAX_PRICE, PRICE_SCALE, price_text

_PER_KWH = {"per-kWh": 1, "per-MWh": 0.001, "cents-per-kWh": 0.01}
_CODES = "eur|dkk|sek|nok|gbp|chf|pln|czk|huf|ron|usd|aud|nzd|cad"
_SIGNS = {"€": "eur", "euro": "eur", "£": "gbp"}
_CENTS = re.compile(r"\b(ct|c|cents?|eurocents?|p|pence|ore|rp|rappen|snt)\b")
# SMARD names areas in words, where everyone else has the codes of the bidding zones.
_AREAS = {
    "de lu": "deutschland luxemburg|germany luxembourg",
    "de": "deutschland|germany",
    "at": "osterreich|austria",
    "be": "belgien|belgium",
    "ch": "schweiz|switzerland",
    "cz": "tschechien|czech",
    "dk1": "danemark 1|denmark 1",
    "dk2": "danemark 2|denmark 2",
    "fr": "frankreich|france",
    "hu": "ungarn|hungary",
    "it north": "italien|italy",
    "nl": "niederlande|netherlands",
    "no2": "norwegen 2|norway 2",
    "pl": "polen|poland",
    "se4": "schweden 4|sweden 4",
    "si": "slowenien|slovenia",
}
# With no unit given, prices for a kWh are far below this, and wholesale prices for a MWh above.
_BETWEEN_KWH_AND_MWH = 5
# Beside the coupled day-ahead auction, which tariffs follow, ENTSO-E lists EXAA's and the intraday ones.
_OTHER_AUCTION = re.compile(r"sequence [2-9]|intraday")


@dataclass(frozen=True, slots=True)
class Prices:
    series: Series
    summary: str
    notes: list[str]


def read_prices(
    path: Path,
    zone: ZoneInfo,
    margin: int,
    hints: Hints = NO_HINTS,
    currency: str | None = None,
    factor: float | None = None,
    *,
    keep_gaps: bool = False,
) -> Series:
    """For callers that show no notes. Unless the hints give a rule, gaps are refused, or kept as unknown."""
    hints = replace(hints, price_gaps=hints.price_gaps or "refuse")
    return understand_prices(path, zone, margin, hints, currency, factor, keep_gaps=keep_gaps).series


def understand_prices(
    path: Path,
    zone: ZoneInfo,
    margin: int = 0,
    hints: Hints = NO_HINTS,
    currency: str | None = None,
    factor: float | None = None,
    *,
    keep_gaps: bool = False,
) -> Prices:
    """The file's price for a kWh, times `factor`, plus `margin`. Another currency needs a factor."""
    layout = read_layout(path)
    if _is_entsoe(layout.table.columns):
        # The dates of a single day cannot show their order.
        hints = replace(hints, date_order=hints.date_order or "day-first")
    timing = read_timing(layout, zone, hints)
    channel, said = _choose(_channels(layout, timing, hints), hints, currency)
    if factor is None:
        check_currency(path, said, currency)
    unit = hints.price_unit or _unit(channel, said, " ".join(layout.titles), currency)
    notes = [*layout.notes, *blank_ends([channel])]
    marks = timing.marks or (
        "start" if plain_name(channel.name) == "price" else settle_marks(timing, path)[0]
    )
    duplicates = "refuse" if hints.price_gaps == "refuse" else hints.duplicates
    spans = interval_spans(channel, marks, notes, duplicates, sampled=False)
    grid = Grid.under(path, [spans] if len(spans.start) else [])
    prices = np.rint(spans.values * _PER_KWH[unit] * (1 if factor is None else factor) * PRICE_SCALE) + margin
    if (beyond := np.abs(prices) > MAX_PRICE).any():
        raise InputError(
            f"{path}, line {spans.lines[beyond.argmax()]}: the price comes to "
            f"{prices[beyond.argmax()] / PRICE_SCALE:g} a kWh. "
            f"It must lie within {MAX_PRICE // PRICE_SCALE} of zero."
        )
    missing, keep_gaps = ~grid.covered(spans), keep_gaps and hints.price_gaps == "refuse"
    if missing.any() and not keep_gaps:
        if hints.price_gaps == "refuse" or (not hints.price_gaps and grid.too_many(missing)):
            raise UnsettledError(f"{path}: has {grid.gap_text(missing, [spans])}.", "price_gaps")
        notes.append(f"Gaps: {grid.gap_text(missing, [spans])}. Each takes the last price before it.")
    values = prices[np.searchsorted(spans.start, grid.edges[:-1], "right") - 1].astype(np.int64)
    summary = (
        f"{len(values):,} prices of {grid.step_s // 60} minutes from {quoted(channel.name)}, "
        f"read as {unit}. "
        f"Their mean is {price_text(int(values.mean()))} a kWh. Clock: {timing.clock.partition(' (else')[0]}."
    )
    values[missing & keep_gaps] = UNKNOWN
    return Prices(Series(str(path), grid.start, grid.step_s, values), summary, notes)


def check_currency(source: object, said: str, currency: str | None) -> None:
    theirs, ours = _currency(said), _currency(currency or "")
    if theirs and ours and theirs != ours:
        raise UnsettledError(f"{source}: its prices are in {theirs.upper()}, not {currency}.", "price_factor")


def prices_text(series: Series, zone: ZoneInfo) -> str:
    """The plain format."""
    lines = ["timestamp,price\n"]
    for number, price in enumerate(series.values.tolist()):
        stamp = datetime.fromtimestamp(series.start + number * series.interval_s, zone).isoformat()
        lines.append(f"{stamp},{price_text(price)}\n")
    return "".join(lines)


def _is_entsoe(columns: Iterable[str]) -> bool:
    return any(name.upper().startswith("MTU") for name in columns)


def _channels(layout: Layout, timing: Timing, hints: Hints) -> list[tuple[Channel, str]]:
    """Each series of prices, with all that its name and its rows say about it."""
    table = layout.table
    rest = {
        name: cells for name, cells in table.columns.items() if name not in timing.columns and sample(cells)
    }
    numeric = [
        name for name, cells in rest.items() if is_numeric(cells) and not says(vocabulary.IDENTIFIER, name)
    ]
    columns = [name for name in numeric if says(vocabulary.PRICE, name) or _currency(name) or _is_cents(name)]
    columns = columns or [name for name in numeric if not vocabulary.role_of(name)]
    numbers = {name: table.floats(name, hints.decimal) for name in columns}
    lines, found = np.array(table.lines), []
    for labels, rows in kinds_of_row(table, timing, columns):
        own, constants = timing.of_rows(rows), constant_labels(table, timing, rows).values()
        for column, values in numbers.items():
            if not np.isnan(values[rows]).all():
                name = " ".join([*labels.values(), column])
                channel = Channel(table.path, name, own, values[rows], lines[rows])
                found.append((channel, " ".join([name, *constants, *(n for n in table.columns if "|" in n)])))
    if not found:
        raise InputError(f"{table.path}: has no column of prices. Give it the columns timestamp and price.")
    return found


def _choose(found: list[tuple[Channel, str]], hints: Hints, currency: str | None) -> tuple[Channel, str]:
    channels, said = [channel for channel, _ in found], {channel.name: text for channel, text in found}
    if hints.area is not None:
        names = [*filter(None, _AREAS.get(words(hints.area), "").split("|")), hints.area]
        # A file of one area may name it in a column of its own.
        described = [replace(channel, name=said[channel.name]) for channel in channels]
        fits = next(
            (fits for name in names if (fits := named(described, name, loosely=name == hints.area))), []
        )
        if not fits:
            raise UnsettledError(
                f'{channels[0].path}: has no area "{hints.area}", but {listed(described)}.', "area"
            )
        channels = [channel for channel in channels if said[channel.name] in {fit.name for fit in fits}]
    if _is_entsoe(channels[0].timing.columns):
        main = [channel for channel in channels if not says(_OTHER_AUCTION, said[channel.name])]
        channels = main or channels
        if not main and len(channels) == len(found) and not says(_OTHER_AUCTION, hints.area or ""):
            others = listed([replace(channel, name=said[channel.name]) for channel in channels])
            raise UnsettledError(
                f"{channels[0].path}: has no day-ahead prices of sequence 1 yet, only {others}.", "area"
            )
    for wanted in (_currency(currency or ""), "eur"):
        if own := [channel for channel in channels if wanted and _currency(channel.name) == wanted]:
            channels = own
            break
    if len(channels) > 1:
        raise UnsettledError(f"{channels[0].path}: has several series of prices: {listed(channels)}.", "area")
    return channels[0], said[channels[0].name]


def _currency(text: str) -> str | None:
    match = re.search(rf"\b({_CODES}|euro)\b|[€£]", words(text))
    return _SIGNS.get(match[0], match[0]) if match else None


def _is_cents(text: str) -> bool:
    return unit_of(text) == "kWh" and (says(_CENTS, text) or "¢" in text)


def _unit(channel: Channel, said: str, titles: str, currency: str | None) -> str:
    for text in (channel.name, said, titles):
        if unit_of(text) == "MWh":
            return "per-MWh"
        if unit_of(text) == "kWh":
            return "cents-per-kWh" if _is_cents(text) else "per-kWh"
    usual = float(np.nanmedian(np.abs(channel.values)))
    if says(vocabulary.WHOLESALE, channel.name) and _currency(channel.name):
        # So Energi Data Service has it. No wholesale price for a kWh is this high.
        if np.nanmax(np.abs(channel.values)) > 4 * _BETWEEN_KWH_AND_MWH or usual > _BETWEEN_KWH_AND_MWH:
            return "per-MWh"
    elif usual < _BETWEEN_KWH_AND_MWH and not says(_CENTS, channel.name):
        return "per-kWh"
    elif (channel.name, *channel.timing.columns) == ("price", "timestamp") and not _currency(currency or ""):
        # The plain format is for a kWh, and in a currency such as the yen that is a large number.
        return "per-kWh"
    raise UnsettledError(f"{channel.path}: gives no unit for {listed([channel])}.", "price_unit")
