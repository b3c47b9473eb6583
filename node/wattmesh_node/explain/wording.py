"""Figures as a household reads them. A side is 1 for buying, and -1 for selling."""

from collections import Counter
from collections.abc import Sequence
from datetime import date, datetime
from zoneinfo import ZoneInfo

from wattmesh_node.explain.slot import SlotTrade
from wattmesh_protocol.units import amount_text, kwh_text, price_text

_NAMES_SHOWN = 6


def kwh(energy_wh: int) -> str:
    return f"{kwh_text(abs(int(energy_wh)))} kWh"


def money(amount: int, currency: str) -> str:
    """To a hundredth of a cent, as a slot is often worth less than one."""
    return f"{amount_text(round(abs(int(amount)), -5))} {currency}"


def paying(amount: int, currency: str) -> str:
    return f"{'earned' if amount < 0 else 'paid'} {money(amount, currency)}"


def mean_price(amount: int, energy_wh: int) -> str:
    return price_text(round(amount // energy_wh, -2))


def need(energy_wh: int) -> str:
    """Follows "to"."""
    if not energy_wh:
        return "have nothing to buy or sell"
    return f"lack {kwh(energy_wh)}" if energy_wh > 0 else f"have {kwh(energy_wh)} spare"


def had(energy_wh: int) -> str:
    if not energy_wh:
        return "lacked nothing and had nothing spare"
    return f"lacked {kwh(energy_wh)}" if energy_wh > 0 else f"had {kwh(energy_wh)} spare"


def slots_text(count: int) -> str:
    return f"{count:,} slot{'s' * (count != 1)}"


def days_text(days: Sequence[date]) -> str:
    return f"{days[0]}" if len(days) == 1 else f"{len(days)} days from {days[0]} to {days[-1]}"


def bought(side: int) -> str:
    return "bought" if side > 0 else "sold"


def at_limit(side: int, limit: int) -> str:
    return f"at {price_text(limit)} or {'less' if side > 0 else 'more'}"


def listed(words: Sequence[str], most: int = _NAMES_SHOWN) -> str:
    words = [*words[:most], f"{len(words) - most} more"] if len(words) > most else words
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def traded(trades: Sequence[SlotTrade]) -> str:
    """Such as "bought 0.400 kWh from ash at 0.19", with each peer once, at its mean price."""
    sides = []
    for side, word in ((1, "from"), (-1, "to")):
        energy_wh, amount = Counter[str](), Counter[str]()
        for trade in (trade for trade in trades if trade.energy_wh * side > 0):
            energy_wh[trade.peer] += trade.energy_wh
            amount[trade.peer] += trade.energy_wh * trade.price
        prices = {peer: mean_price(amount[peer], wh) for peer, wh in sorted(energy_wh.items())}
        common = f", all at {min(prices.values())}" if len(set(prices.values())) == 1 < len(prices) else ""
        parts = [
            f"{kwh(energy_wh[peer])} {word} {peer}{f' at {price}' * (not common)}"
            for peer, price in prices.items()
        ]
        sides += [f"{bought(side)} {listed(parts, len(parts))}{common}"] * bool(parts)
    return ", and ".join(sides)


def local_time(instant: float, zone: ZoneInfo) -> str:
    return f"{datetime.fromtimestamp(instant, zone):%Y-%m-%d %H:%M}"
