"""What a feeder check found: as JSON, as rows and sentences for people, and as a limit file."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np

from wattmesh._feeder.check import FeederCheck
from wattmesh._feeder.power_flow import EXTREMES, LINE, LOSSES_W, MAX_VOLTAGE, MIN_VOLTAGE, TRANSFORMER, Flows
from wattmesh._feeder.suggestion import MARGIN
from wattmesh_formats.tables.sheet import first_few
from wattmesh_protocol.slots import HOUR_S, instant_text
from wattmesh_protocol.units import WH_PER_KWH, Ints

_TITLES = ("Lowest voltage", "Highest voltage", "Transformer loading", "Line loading")
_MOST_NAMED = 5


def as_json(check: FeederCheck) -> dict[str, Any]:
    return {
        **_figures(check, check.market),
        "alone": _figures(check, check.alone),
        "suggested_limit": {
            f"{side}_kw": most and most.suggested_kw for side, most in check.capacities.items()
        },
        "slots": len(check.slot_starts),
        "places": check.places,
        "notes": check.notes,
    }


def headline(check: FeederCheck) -> str:
    market, alone = (int(f.failed_or_breached(check.band).sum()) for f in (check.market, check.alone))
    slots = f"{len(check.slot_starts):,} slots"
    verdict = f"is out of limits in {market:,} of {slots}" if market else f"stays in range in all {slots}"
    if np.array_equal(check.market.values, check.alone.values, equal_nan=True):
        return f"The network {verdict}. The market moves no load, so it is the same alone."
    return f"With the market, the network {verdict}. Alone, it would be out in {alone or 'none'}."


def rows(check: FeederCheck) -> Iterator[list[str]]:
    """A title, and its figure with the market and alone."""
    cases = check.market, check.alone
    for row, title in enumerate(_TITLES):
        if any(_worst_slot(flows, row) is not None for flows in cases):
            yield [title, *(_worst_text(check, flows, row) for flows in cases)]
    yield ["Losses", *(f"{_losses_kwh(check, flows):,.1f} kWh" for flows in cases)]
    for title, kinds in (
        (f"Slots past ±{check.band * 100:g}% voltage", [MIN_VOLTAGE, MAX_VOLTAGE]),
        ("Slots overloaded", [TRANSFORMER, LINE]),
    ):
        yield [title, *(f"{flows.breaches(check.band)[kinds].any(axis=0).sum():,}" for flows in cases)]


def sentences(check: FeederCheck) -> Iterator[str]:
    for case, flows in (("With the market", check.market), ("Alone", check.alone)):
        if len(out := check.slot_starts[flows.breaches(check.band).any(axis=0)]):
            yield f"{case}, it is out of limits at {_times(check, out)}."
        if len(failed := check.slot_starts[flows.failed]):
            yield (
                f"{case}, the power flow does not converge at {_times(check, failed)}. The load is likely "
                "more than the network can carry at all, and the figures leave those slots out."
            )
    for side, most in check.capacities.items():
        if most is None:
            yield f"No {side} limit would keep it in range. Check the source's voltage and the taps."
        else:
            yield (
                f"Suggested {side} limit: {most.suggested_kw:,} kW, {MARGIN:.0%} below the "
                f"{most.power_w / 1000:,.1f} kW at which {most.cause} reaches its limit."
            )


def limit_text(check: FeederCheck) -> str:
    limits = ",".join(str(most.suggested_kw) if most else "" for most in check.capacities.values())
    return f"from,to,import_kw,export_kw\n00:00,24:00,{limits}\n"


def _figures(check: FeederCheck, flows: Flows) -> dict[str, Any]:
    figures: dict[str, Any] = dict.fromkeys(EXTREMES)
    where = {}
    for row, name in enumerate(EXTREMES):
        if (slot := _worst_slot(flows, row)) is not None:
            figures[name], start = float(flows.values[row, slot]), int(check.slot_starts[slot])
            where[name] = {"id": int(flows.ids[row, slot]), "slot_start": instant_text(start)}
    loadings = [figures[name] for name in EXTREMES[TRANSFORMER:] if name in where]
    out = flows.breaches(check.band).any(axis=0)
    return figures | {
        "max_loading": max(loadings, default=None),
        "losses_kwh": _losses_kwh(check, flows),
        "where": where,
        "slots_out_of_limits": list(map(instant_text, check.slot_starts[out].tolist())),
        "slots_not_converged": list(map(instant_text, check.slot_starts[flows.failed].tolist())),
    }


def _worst_slot(flows: Flows, row: int) -> int | None:
    values = flows.values[row]
    return None if np.isnan(values).all() else int(np.nanargmax(-values if row == MIN_VOLTAGE else values))


def _worst_text(check: FeederCheck, flows: Flows, row: int) -> str:
    if (slot := _worst_slot(flows, row)) is None:
        return "unknown"
    value, part = flows.values[row, slot], check.feeder.name_of(int(flows.ids[row, slot]))
    figure = f"{value:.4f} pu" if row in (MIN_VOLTAGE, MAX_VOLTAGE) else f"{value:.1%}"
    return f"{figure} at {part}\n{_times(check, check.slot_starts[[slot]])}"


def _losses_kwh(check: FeederCheck, flows: Flows) -> float:
    return float(np.nansum(flows.values[LOSSES_W])) * check.slot_s / HOUR_S / WH_PER_KWH


def _times(check: FeederCheck, starts: Ints) -> str:
    times = [datetime.fromtimestamp(start, check.zone) for start in starts[:_MOST_NAMED].tolist()]
    return first_few([f"{time:%Y-%m-%d %H:%M}" for time in times], _MOST_NAMED, len(starts))
