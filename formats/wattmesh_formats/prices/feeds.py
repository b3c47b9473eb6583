"""The day-ahead feeds of Energy-Charts and aWATTar: how to ask for a period, and what the answer means."""

from itertools import pairwise
from urllib.parse import parse_qsl, urlencode, urlsplit

import msgspec
import numpy as np

from wattmesh_orchestrator.accounts.tariffs import UNKNOWN, Series
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.network_limits import QUARTER_S
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import MAX_PRICE, PRICE_SCALE


class _AwattarPrice(msgspec.Struct):
    start_timestamp: int
    end_timestamp: int
    marketprice: float | None
    unit: str


class _Answer(msgspec.Struct):
    """aWATTar has `data`, and Energy-Charts the rest."""

    data: list[_AwattarPrice] | None = None
    unix_seconds: list[int] | None = None
    price: list[float | None] | None = None
    unit: str | None = None


def url_for_period(url: str, start: int, end: int) -> str:
    parts = urlsplit(url)
    per_s = 1000 if "marketdata" in parts.path else 1
    query = dict(parse_qsl(parts.query)) | {"start": start * per_s, "end": end * per_s}
    return parts._replace(query=urlencode(query)).geturl()


def read_answer(url: str, content: bytes, start: int, end: int) -> Series:
    """Euros for a kWh, in each quarter of an hour of the period. What the answer leaves out is unknown."""
    values = np.full((end - start) // QUARTER_S, UNKNOWN, np.int64)
    try:
        for begins, ends, per_mwh, unit in _rows(msgspec.json.decode(content, type=_Answer)):
            if unit.replace(" ", "").lower() != "eur/mwh":
                raise ValueError(f'its unit is "{unit[:20]}", not EUR/MWh')
            if begins % QUARTER_S or ends % QUARTER_S or ends <= begins:
                raise ValueError("its times are not quarters of an hour in order")
            if per_mwh is None:
                continue
            if abs(price := per_mwh * PRICE_SCALE / 1000) > MAX_PRICE:
                raise ValueError(f"it has a price of {per_mwh:g} EUR/MWh")
            values[max(0, begins - start) // QUARTER_S : max(0, ends - start) // QUARTER_S] = round(price)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{url}: does not answer as Energy-Charts or aWATTar do: {error}.") from None
    return Series(url, start, QUARTER_S, values)


def _rows(answer: _Answer) -> list[tuple[int, int, float | None, str]]:
    if answer.data is not None:
        return [
            (p.start_timestamp // 1000, p.end_timestamp // 1000, p.marketprice, p.unit) for p in answer.data
        ]
    starts, prices = answer.unix_seconds, answer.price
    if starts is None or prices is None or len(starts) != len(prices):
        raise ValueError("it has neither data, nor a price for each of its unix_seconds")
    # Only starts are given. The shorter step to a neighbour keeps a price from reaching over a gap.
    steps = [later - earlier for earlier, later in pairwise(starts)]
    return [
        (
            begins,
            begins + min(HOUR_S, *steps[max(0, row - 1) : row + 1] or [QUARTER_S]),
            price,
            answer.unit or "",
        )
        for row, (begins, price) in enumerate(zip(starts, prices, strict=True))
    ]
