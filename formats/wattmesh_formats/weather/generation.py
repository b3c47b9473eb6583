"""What panels or a turbine would generate in a typical year's weather.

Panels follow pvlib's Hay-Davies sky, Faiman's cell temperature and the PVWatts module. The generic turbine is
cubic from 3 to 12 m/s, and level up to 25. In a leap year, 29 February repeats the day before.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wattmesh_formats.series.grid import whole_wh
from wattmesh_formats.weather.weather_file import HOURS, YEAR_START, Weather
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import Floats, Ints

_POWER_PER_KELVIN = -0.0037
_MEASURED_AT_M = 10
_CUT_IN_MS, _RATED_MS, _CUT_OUT_MS = 3, 12, 25
# Every zone's hours, and every slot, are made of these.
_STEP_S = 300


@dataclass(frozen=True, slots=True)
class Panels:
    peak_w: float
    tilt_deg: float = 30
    azimuth_deg: float | None = None
    """Clockwise from north. None faces the equator."""
    losses: float = 0.14

    def power_w(self, weather: Weather) -> Floats:
        import pandas as pd  # type: ignore[import-untyped]
        from pvlib import irradiance, pvsystem, solarposition, temperature  # type: ignore[import-untyped]

        instants = YEAR_START + np.arange(HOURS) * HOUR_S + weather.sun_s - weather.offset_s
        times = pd.to_datetime(instants, unit="s", utc=True)
        sun = solarposition.get_solarposition(times, weather.latitude, weather.longitude, weather.altitude_m)
        on_panel = irradiance.get_total_irradiance(
            self.tilt_deg,
            (180 if weather.latitude >= 0 else 0) if self.azimuth_deg is None else self.azimuth_deg,
            sun["apparent_zenith"].to_numpy(),
            sun["azimuth"].to_numpy(),
            weather.dni,
            weather.ghi,
            weather.dhi,
            dni_extra=irradiance.get_extra_radiation(times).to_numpy(),
            model="haydavies",
        )["poa_global"]
        cell_c = temperature.faiman(on_panel, weather.temp_air, weather.wind_speed)
        direct_w = pvsystem.pvwatts_dc(on_panel, cell_c, self.peak_w, _POWER_PER_KELVIN)
        return np.asarray(np.nan_to_num(direct_w * (1 - self.losses)).clip(0, self.peak_w), np.float64)


@dataclass(frozen=True, slots=True)
class Turbine:
    curve: Sequence[tuple[float, float]]
    """Wind speed in m/s and power in W, by rising speed. Outside it, the turbine stands still."""
    hub_height_m: float
    shear: float = 1 / 7

    def power_w(self, weather: Weather) -> Floats:
        at_hub_ms = weather.wind_speed * (self.hub_height_m / _MEASURED_AT_M) ** self.shear
        speeds_ms, powers_w = zip(*self.curve, strict=True)
        return np.asarray(np.interp(at_hub_ms, speeds_ms, powers_w, left=0, right=0), np.float64)


def generic_curve(rated_w: float) -> list[tuple[float, float]]:
    """Power grows with the cube of the wind, from 3 m/s up to its rating at 12, and stops above 25."""
    speeds_ms = np.linspace(_CUT_IN_MS, _RATED_MS, 37)
    powers_w = rated_w * (speeds_ms**3 - _CUT_IN_MS**3) / (_RATED_MS**3 - _CUT_IN_MS**3)
    return [*zip(speeds_ms.tolist(), powers_w.tolist(), strict=True), (_CUT_OUT_MS, rated_w)]


def generation_wh(
    weather: Weather, plants: Sequence[Panels | Turbine], slot_starts: Ints, slot_s: int
) -> Ints:
    """What the plants give together in each slot, of any year."""
    power_w = sum((plant.power_w(weather) for plant in plants), np.zeros(HOURS))
    steps = slot_starts[:, None] + np.arange(0, slot_s, _STEP_S)
    return whole_wh(power_w[weather.hours_at(steps)].mean(axis=1) * slot_s / HOUR_S)
