"""A typical year of weather, from an EPW file or a PVGIS one. Needs the extra `weather`."""

import io
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from wattmesh_formats.tables.text import read_bytes, read_text
from wattmesh_protocol.errors import InputError, missing_extra
from wattmesh_protocol.slots import DAY_S, HOUR_S
from wattmesh_protocol.units import Floats, Ints

HOURS = 365 * 24
YEAR_START = 365 * DAY_S * 53 + 13 * DAY_S
"""2023-01-01 in UTC. The sun's path is taken from this year, which has no leap day."""

_MAX_BYTES = 20 * 2**20
_LEAP_DAY = 59
# What can be real. EPW writes 9999, 999 or 99.9 for a value that is missing.
_RANGES = {
    "ghi": (-5, 2000),
    "dni": (-5, 2000),
    "dhi": (-5, 2000),
    "temp_air": (-90, 70),
    "wind_speed": (-1, 90),
}


@dataclass(frozen=True, slots=True)
class Weather:
    """Each array has a value for each hour of a 365-day year, on a clock `offset_s` ahead of UTC."""

    latitude: float
    longitude: float
    altitude_m: float
    offset_s: int
    sun_s: int
    """How far into its hour the irradiance was taken."""
    ghi: Floats
    dni: Floats
    dhi: Floats
    temp_air: Floats
    wind_speed: Floats
    """In m/s, at 10 m."""

    def hours_at(self, instants: Ints) -> Ints:
        """The hour of the typical year. A leap day repeats 28 February."""
        local = (instants + self.offset_s).astype("M8[s]")
        year = local.astype("M8[Y]")
        hour = (local - year).astype(np.int64) // HOUR_S
        leap = ((year + 1).astype("M8[D]") - year.astype("M8[D]")).astype(np.int64) == 366
        return np.array(hour - 24 * (leap & (hour >= _LEAP_DAY * 24)), np.int64)


def is_typical_year(path: Path) -> bool:
    head = read_bytes(path)[:1000].replace(b"\0", b"")
    return any(mark in head for mark in (b"LOCATION,", b"Latitude (decimal degrees)", b'"inputs"'))


def read_weather(path: Path) -> Weather:
    if find_spec("pvlib") is None:
        raise missing_extra(f"{path}: a weather file", "weather")
    text = read_text(path, _MAX_BYTES).lstrip()
    try:
        with warnings.catch_warnings(action="ignore"):
            rows, place, offset_s, sun_s = _epw(text) if text.startswith("LOCATION") else _pvgis(text)
            month, day, hour = (np.asarray(getattr(rows.index, part)) for part in ("month", "day", "hour"))
            columns = {name: rows[name].to_numpy(np.float64) for name in _RANGES}
            latitude, longitude, altitude_m = map(float, place)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
        raise InputError(
            f"{path}: is neither an EPW file nor a typical year (TMY) from PVGIS. "
            "Download one, and do not edit it."
        ) from None
    kept = np.flatnonzero((month != 2) | (day != 29))
    order = (month[kept] * 32 + day[kept]) * 24 + hour[kept]
    if len(kept) != HOURS or len(np.unique(order)) != HOURS:
        raise InputError(f"{path}: does not hold each of a year's {HOURS:,} hours once. Use a whole year.")
    if not (abs(latitude) <= 90 and abs(longitude) <= 180 and -500 <= altitude_m <= 9000):
        raise InputError(
            f"{path}: its latitude, longitude or elevation is not on Earth. Mend its first lines."
        )
    for name, (lowest, highest) in _RANGES.items():
        if not (real := (columns[name] >= lowest) & (columns[name] <= highest)).all():
            row = int(real.argmin())
            raise InputError(
                f"{path}: {name} is {columns[name][row]:g} on day {day[row]} of month {month[row]}, "
                "which marks a missing value. Use a complete file."
            )
    year = {name: values[kept[order.argsort()]] for name, values in columns.items()}
    return Weather(latitude, longitude, altitude_m, offset_s, sun_s, **year)


def _epw(text: str) -> tuple[Any, tuple[float, ...], int, int]:
    from pvlib.iotools import read_epw  # type: ignore[import-untyped]

    rows, about = read_epw(io.StringIO(text))
    place = (about["latitude"], about["longitude"], about["altitude"])
    _, marked, rest = text[:5000].partition("Irradiance Time Offset (h):")
    if marked:
        # PVGIS names the place's zone, but writes its rows in UTC. Its offset is from the hour's end.
        return rows, place, 0, round((1 + float(rest.partition("\n")[0].strip(", "))) * HOUR_S)
    return rows, place, round(about["TZ"] * HOUR_S), HOUR_S // 2


def _pvgis(text: str) -> tuple[Any, tuple[float, ...], int, int]:
    from pvlib.iotools import read_pvgis_tmy

    if text.startswith("{"):
        rows, about = read_pvgis_tmy(io.StringIO(text), pvgis_format="json")
        site = about["inputs"]["location"]
        offset_h = site.get("irradiance_time_offset", 0)
    else:
        rows, about = read_pvgis_tmy(io.BytesIO(text.encode()), pvgis_format="csv")
        site = about["inputs"]
        offset_h = site.get("irradiance time offset", 0)
    return rows, (site["latitude"], site["longitude"], site["elevation"]), 0, round(offset_h * HOUR_S)
