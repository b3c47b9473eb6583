"""Makes readings of whichever a source has: import, export, load and generation.

Given import, export and generation, the load is import + generation - export. That also holds if the file has
a load that differs, as with a battery. Consumption that reads zero in the sun is import.
"""

import numpy as np
from numpy.typing import NDArray

from wattmesh_formats.series.grid import whole_wh
from wattmesh_formats.tables.vocabulary import EXPORT, GENERATION, IMPORT, LOAD, NET
from wattmesh_orchestrator.accounts.readings import Quality, Readings, zero
from wattmesh_protocol.units import WH_PER_KWH, Floats

REGISTER_OF = {LOAD: IMPORT, GENERATION: EXPORT}

_ENOUGH_INTERVALS = 12


def flows_of(energy: dict[str, Floats]) -> dict[str, Floats]:
    """Consumption beside export is import, unless it holds the generation that was used at home."""
    flows = {IMPORT if role == NET else role: values for role, values in energy.items()}
    if set(flows) == {LOAD, GENERATION}:
        # A home always uses something. Where that reads zero in the sun, the meter sees only the grid.
        in_the_sun = flows[LOAD][(flows[GENERATION] > 0) & ~np.isnan(flows[LOAD])]
        if len(in_the_sun) >= _ENOUGH_INTERVALS and (in_the_sun == 0).mean() > 0.2:
            return {IMPORT: flows[LOAD], EXPORT: flows[GENERATION]}
    if LOAD in flows and IMPORT not in flows:
        used = flows[GENERATION] - flows[EXPORT] if {GENERATION, EXPORT} <= set(flows) else None
        if GENERATION not in flows or (
            used is not None and np.nansum((used - flows[LOAD]).clip(0)) > np.nansum(used) / 10
        ):
            flows[IMPORT] = flows.pop(LOAD)
    return flows


def readings_of(
    start: int, slot_s: int, flows: dict[str, Floats], is_estimated: NDArray[np.bool_] | bool = False
) -> Readings:
    """`flows` are in Wh, with NaN for unknown. The registers decide, and load and generation only add."""
    registers = frozenset(flows) & {IMPORT, EXPORT}
    sides = _registers(flows) if registers else _sides(flows, LOAD, GENERATION)
    is_unknown = np.isnan(sides[0] + sides[1])
    taken_wh, given_wh = (whole_wh(np.where(is_unknown, 0, side)) for side in sides)
    quality = np.where(is_unknown, Quality.UNKNOWN, is_estimated)
    quality = quality if quality.any() else zero()
    if not registers:
        return Readings(start, slot_s, taken_wh, given_wh, quality=quality)
    used = flows[GENERATION] - sides[1] if GENERATION in flows else flows.get(LOAD, 0) - sides[0]
    used_wh = whole_wh(np.where(is_unknown, 0, np.fmax(used, 0)))
    two_way_wh = np.minimum(taken_wh, given_wh)
    return Readings(start, slot_s, taken_wh + used_wh, given_wh + used_wh, two_way_wh, quality, registers)


def _sides(flows: dict[str, Floats], takes: str, gives: str) -> tuple[Floats, Floats]:
    """A negative value is energy in the other direction."""
    none = np.zeros_like(next(iter(flows.values())))
    taken, given = flows.get(takes, none), flows.get(gives, none)
    return taken.clip(0) - given.clip(None, 0), given.clip(0) - taken.clip(None, 0)


def _registers(flows: dict[str, Floats]) -> tuple[Floats, Floats]:
    """A register that is lacking follows from load and generation. With only one of those, it is that."""
    if not {LOAD, GENERATION} <= set(flows):
        return _sides(flows, IMPORT if IMPORT in flows else LOAD, EXPORT if EXPORT in flows else GENERATION)
    net = flows[LOAD] - flows[GENERATION]
    taken, given = (flows.get(register, net * np.nan) for register in (IMPORT, EXPORT))
    taken = np.where(np.isnan(taken), (np.nan_to_num(given) + net).clip(0), taken)
    given = np.where(np.isnan(given), (taken - net).clip(0), given)
    return _sides({IMPORT: taken, EXPORT: given}, IMPORT, EXPORT)


def disagreement(flows: dict[str, Floats], readings: Readings) -> str | None:
    """Between the registers, and the load and generation beside them."""
    if not (readings.registers and {LOAD, GENERATION} <= set(flows)):
        return None
    apart_wh = np.nansum(np.abs(flows[LOAD] - flows[GENERATION] - readings.net_wh))
    if apart_wh <= np.nansum(flows[LOAD] + flows[GENERATION]) / 50:
        return None
    return f"Load less generation differs from import less export by {apart_wh / WH_PER_KWH:,.3f} kWh."


def assumptions(flows: dict[str, Floats]) -> list[str]:
    notes = []
    if set(flows) == {IMPORT, GENERATION}:
        notes.append("The file has import but no export, so all its generation counts as export.")
    if negative := np.count_nonzero(np.any([energy < -1e-6 for energy in flows.values()], axis=0)):
        notes.append(
            f"Negative values count as energy in the other direction. Intervals with one: {negative:,}."
        )
    return notes


def import_and_export_kwh(flows: dict[str, Floats]) -> tuple[float | None, float | None]:
    """Import and export as the file has them, or else each interval's difference of load and generation."""
    sides = _registers({role: np.nan_to_num(energy) for role, energy in flows.items()})
    import_kwh, export_kwh = (round(float(side.sum()) / WH_PER_KWH, 6) for side in sides)
    return (
        import_kwh if import_kwh or {IMPORT, LOAD} & set(flows) else None,
        export_kwh if export_kwh or {EXPORT, GENERATION} & set(flows) else None,
    )
