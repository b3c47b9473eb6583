"""Integer units: energy in Wh, prices in millionths of the currency per kWh, amounts as their product."""

from decimal import ROUND_HALF_EVEN, Context, Decimal
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
_Money = TypeVar("_Money", int, Ints)

WH_PER_KWH = 10**3
PRICE_SCALE = 10**6
AMOUNT_SCALE = WH_PER_KWH * PRICE_SCALE
# What is agreed on holds no floats: a factor is in thousandths, or in parts per million.
MILLI = 10**3
PPM = 10**6

# Two prices add up within 32 bits, and a slot's energy times a price stays within 64.
MAX_PRICE = 10**9
MAX_WH = 10**8
MAX_STANDING_CHARGE = 10**6 * AMOUNT_SCALE


def parse_decimal(text: str) -> Decimal:
    """A user's number, for a check of its range. Too large a one is infinite, and other text is NaN."""
    return Context(Emax=99, traps=[]).create_decimal(text.strip().replace("_", ""))


def scaled(value: Decimal, scale: int) -> int:
    """The whole number of units nearest to `value`, where `scale` units make one."""
    return int((value * scale).to_integral_value(ROUND_HALF_EVEN))


def total(values: Ints) -> int:
    """An exact sum. A day of amounts can pass 64 bits, where numpy would wrap around."""
    exact: int = sum(values.ravel().tolist())
    return exact


def bounded_wh(energy_wh: Ints) -> Ints:
    """As much of it as one order can hold."""
    return np.minimum(np.maximum(energy_wh, -MAX_WH), MAX_WH)


def bounded_price(price: Ints) -> Ints:
    return np.minimum(np.maximum(price, -MAX_PRICE), MAX_PRICE)


def with_vat(money: _Money, vat_ppm: _Money | int) -> _Money:
    """To the nearest unit."""
    taxed: _Money = money + (money * vat_ppm + PPM // 2) // PPM
    return taxed


def kwh_text(energy_wh: int) -> str:
    return _decimal_text(energy_wh, 3)


def price_text(price: int) -> str:
    return _decimal_text(price, 6, least_places=2)


def price_range_text(lowest: int, highest: int) -> str:
    return " to ".join(map(price_text, sorted({lowest, highest})))


def amount_text(amount: int) -> str:
    return _decimal_text(amount, 9, least_places=2)


def cents(amount: int) -> int:
    """An amount in whole cents, with halves rounded up."""
    cent = AMOUNT_SCALE // 100
    return (amount + cent // 2) // cent


def saving_cents(alone: int, bill: int, battery_gain: int) -> int:
    """A member's saving, wherever it is shown. It adds up from its parts as they are shown."""
    return cents(alone) - cents(bill) + cents(battery_gain)


def cents_text(whole_cents: int) -> str:
    return _decimal_text(whole_cents, 2)


def money_text(amount: int) -> str:
    return cents_text(cents(amount))


def _decimal_text(units: int, places: int, least_places: int | None = None) -> str:
    digits = str(abs(units)).zfill(places + 1)
    fraction = digits[-places:].rstrip("0").ljust(least_places or places, "0")
    return f"{'-' if units < 0 else ''}{digits[:-places]}.{fraction}"
