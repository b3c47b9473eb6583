"""What a result says besides money: self-sufficiency, self-consumption, the peak and CO2."""

from dataclasses import dataclass
from typing import NamedTuple

from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import WH_PER_KWH, Ints


class EnergyDay(NamedTuple):
    """Of one member, or added up over the neighbours."""

    load_wh: int
    generation_wh: int
    imported_wh: int
    """From the utility, and so not from a neighbour."""
    exported_wh: int
    """To the utility, or to an outside buyer."""
    net_wh: Ints
    """What the grid sees in each slot."""
    hidden: int
    """How many of them do not show what they used of their own generation."""


@dataclass(slots=True)
class Indicators:
    load_wh: int = 0
    generation_wh: int = 0
    imported_wh: int = 0
    exported_wh: int = 0
    peak_w: int = 0
    peak_export_w: int = 0
    co2_mg: int | None = 0
    """None once a day has had no intensity."""
    is_whole: bool = True
    """Whether all load and generation is known. The shares of it are unknown otherwise."""

    def add(self, day: EnergyDay, slot_s: int, co2_g_per_kwh: int | None) -> None:
        self.is_whole &= not day.hidden
        self.load_wh += day.load_wh
        self.generation_wh += day.generation_wh
        self.imported_wh += day.imported_wh
        self.exported_wh += day.exported_wh
        self.peak_w = max(self.peak_w, int(day.net_wh.max()) * HOUR_S // slot_s)
        self.peak_export_w = max(self.peak_export_w, -int(day.net_wh.min()) * HOUR_S // slot_s)
        if self.co2_mg is not None:
            self.co2_mg = None if co2_g_per_kwh is None else self.co2_mg + day.imported_wh * co2_g_per_kwh

    @property
    def self_sufficiency(self) -> float | None:
        """A battery that charges from the grid can take the imports past the load."""
        return max(0, 1 - self.imported_wh / self.load_wh) if self.is_whole and self.load_wh else None

    @property
    def self_consumption(self) -> float | None:
        is_known = self.is_whole and self.generation_wh
        return max(0, 1 - self.exported_wh / self.generation_wh) if is_known else None

    def as_dict(self) -> dict[str, float | None]:
        return {
            "self_sufficiency": self.self_sufficiency,
            "self_consumption": self.self_consumption,
            "peak_kw": self.peak_w / WH_PER_KWH,
            "peak_export_kw": self.peak_export_w / WH_PER_KWH,
            "co2_kg": None if self.co2_mg is None else self.co2_mg / 10**6,
        }

    def texts(self) -> dict[str, str]:
        """For people, by label. What does not apply is left out."""
        forms = {
            "self_sufficiency": ("Self-sufficiency", "{:.1%}"),
            "self_consumption": ("Self-consumption", "{:.1%}"),
            "peak_kw": ("Peak", "{:,.2f} kW"),
            "co2_kg": ("CO2", "{:,.1f} kg"),
        }
        values = self.as_dict()
        return {
            label: form.format(values[key]) for key, (label, form) in forms.items() if values[key] is not None
        }
