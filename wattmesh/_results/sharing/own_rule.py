"""A sharing rule of the user's: a function from a slot's orders to its trades."""

import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import isfinite
from traceback import extract_tb
from typing import Any

import numpy as np

from wattmesh_orchestrator.sharing.day import SharedDay
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.units import MAX_PRICE, PRICE_SCALE, WH_PER_KWH, Floats

_ORDER = np.dtype([("member", object), ("energy_kwh", float), ("limit", float)])
_TRADE = ("seller", "buyer", "energy_kwh", "price")
_RETURNS = "Return a table of seller, buyer, energy_kwh and price, or [] for no trades."
# Shares of an order that are worked out in floats may add up to a hair more than the order.
_SLACK_WH, _SLACK_PART = 1e-6, 1e-9
_BUYS, _SELLS = 0, 1


class _OutcomeError(Exception):
    """Says what the rule has done wrong. Its slot is added further up."""


@dataclass(frozen=True, slots=True)
class OwnRule:
    name: str
    function: Callable[[Any], Any]

    def play(
        self, members: Sequence[str], days: Mapping[TradingDay, SharedDay]
    ) -> tuple[Floats, list[float]]:
        """Each member's gain over its bill alone, and each day's traded Wh. Fractions of a Wh are kept."""
        gains, names, traded_wh = np.zeros(len(members)), np.array(members, object), []
        rows = {name: row for row, name in enumerate(members)}
        for day, shared in days.items():
            traded_wh.append(0.0)
            # By slot, member and side.
            ordered_wh = np.array([shared.lack_wh, shared.spare_wh]).T
            limits = np.array([shared.limit, shared.export_price]).T
            for slot, (own_wh, limit) in enumerate(zip(ordered_wh, limits, strict=True)):
                try:
                    trades = self._decide(_orders(names, own_wh, limit))
                    gained, energy_wh = _settled(trades, rows, own_wh, limit)
                except _OutcomeError as error:
                    where = f'The rule "{self.name}", in the slot {day.slot_name(slot)}'
                    raise InputError(f"{where}: {error}") from error.__cause__
                gains += gained
                traded_wh[-1] += energy_wh
        return gains, traded_wh

    def _decide(self, orders: object) -> list[Sequence[Any]]:
        try:
            # The code of a generator runs only as its rows are read.
            outcome = self.function(orders)
            outcome = list(outcome) if isinstance(outcome, Iterator) else outcome
        except (Exception, SystemExit) as error:
            raise _OutcomeError(_failure(error)) from error
        try:
            return _rows(outcome)
        except KeyError as error:
            raise _OutcomeError(f"its outcome has no column {error}. {_RETURNS}") from None
        except (TypeError, ValueError):
            raise _OutcomeError(f"it returned {reprlib.repr(outcome)}. {_RETURNS}") from None


def _orders(names: np.ndarray, ordered_wh: Floats, limit: Floats) -> np.recarray:
    """A record array has named columns, rows and masks, with no need of pandas."""
    member, side = ordered_wh.nonzero()
    orders = np.empty(len(member), _ORDER)
    orders["member"], orders["limit"] = names[member], limit[member, side] / PRICE_SCALE
    orders["energy_kwh"] = ordered_wh[member, side] * np.where(side == _BUYS, 1, -1) / WH_PER_KWH
    return orders.view(np.recarray)


def _failure(error: BaseException) -> str:
    own = extract_tb(error.__traceback__)[1:]
    last = [frame for frame in own if frame.filename == own[0].filename][-1:]
    place = "".join(f" at {frame.filename}, line {frame.lineno}" for frame in last)
    hint = " `orders` is a numpy record array, and pandas.DataFrame(orders) makes a frame of it."
    return f"it failed{place} with {error!r}." + hint * ("recarray" in str(error))


def _rows(table: Any) -> list[Sequence[Any]]:
    if isinstance(table, np.ndarray) and table.dtype.names:
        table = {name: table[name] for name in table.dtype.names}
    if hasattr(table, "keys"):
        if not len(table):
            return []
        # As in a DataFrame, one value stands for a whole column.
        columns = [np.asarray(table[name], object) for name in _TRADE]
        count = max((len(column) for column in columns if column.ndim), default=1)
        return list(zip(*(c.tolist() if c.ndim else [c.item()] * count for c in columns), strict=True))
    if isinstance(table, str):
        raise TypeError
    return list(map(_row, table))


def _row(row: Any) -> Sequence[Any]:
    if hasattr(row, "keys"):
        return [row[name] for name in _TRADE]
    if all(hasattr(row, name) for name in _TRADE):
        return [getattr(row, name) for name in _TRADE]
    seller, buyer, energy_kwh, price = row
    return seller, buyer, energy_kwh, price


def _settled(
    trades: Iterable[Sequence[Any]], rows: Mapping[str, int], ordered_wh: Floats, limit: Floats
) -> tuple[Floats, float]:
    traded_wh, amounts = np.zeros((2, *ordered_wh.shape))
    for trade in trades:
        seller, buyer, energy_wh, price = _checked(trade, rows)
        for place in ((buyer, _BUYS), (seller, _SELLS)):
            traded_wh[place] += energy_wh
            amounts[place] += energy_wh * price
    if (is_over := traded_wh > ordered_wh * (1 + _SLACK_PART) + _SLACK_WH).any():
        row, side = np.argwhere(is_over)[0]
        verb, (traded, ordered) = ("buy", "sell")[side], (wh[row, side] for wh in (traded_wh, ordered_wh))
        raise _OutcomeError(
            f"{list(rows)[row]} {verb}s {traded / WH_PER_KWH:.10g} kWh, but has ordered to {verb} "
            f"{ordered / WH_PER_KWH:.10g}. No member may trade more than its order."
        )
    below_limit = traded_wh * limit - amounts
    return below_limit[:, _BUYS] - below_limit[:, _SELLS], traded_wh[:, _BUYS].sum()


def _checked(trade: Sequence[Any], rows: Mapping[str, int]) -> tuple[int, int, float, float]:
    seller, buyer, energy_kwh, price = trade
    for role, name in (("seller", seller), ("buyer", buyer)):
        if not isinstance(name, str) or name not in rows:
            raise _OutcomeError(f"the {role} {reprlib.repr(name)} is no member. Take names from `member`.")
    energy_wh, scaled = _number(energy_kwh) * WH_PER_KWH, _number(price) * PRICE_SCALE
    if not (isfinite(energy_wh) and energy_wh >= -_SLACK_WH):
        fault = f"has the energy_kwh {reprlib.repr(energy_kwh)}. It must be a number from 0."
    elif energy_wh <= _SLACK_WH:
        return rows[seller], rows[buyer], 0, 0
    elif seller == buyer:
        fault = "has one member on both sides. Its meter counted both ways, but nobody supplies itself."
    elif not abs(scaled) <= MAX_PRICE:
        most = MAX_PRICE // PRICE_SCALE
        fault = f"has the price {reprlib.repr(price)}. It must be a number from -{most} to {most}."
    else:
        return rows[seller], rows[buyer], energy_wh, scaled
    raise _OutcomeError(f"the trade from {seller} to {buyer} {fault}")


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan
