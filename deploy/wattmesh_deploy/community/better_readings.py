"""Works out which of a member's quantities a file of better readings holds, and what it changes."""

from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from wattmesh_formats.meters.exports import PLAIN
from wattmesh_formats.meters.flows import REGISTER_OF
from wattmesh_formats.meters.meter_file import Meter
from wattmesh_formats.tables.hints import Hints
from wattmesh_formats.tables.vocabulary import EXPORT, GENERATION, IMPORT, LOAD
from wattmesh_node.books.corrected_days import both_ways, corrected, measured_flow_wh
from wattmesh_node.ledger.profiles import Profile
from wattmesh_node.ledger.records import READING, UNPRICED, accepting, decode_record
from wattmesh_node.ledger.store import LEDGER_FILE, LedgerReader
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.settings.corrections import Correction
from wattmesh_node.settings.mqtt import BATTERY_FLOW, GRID
from wattmesh_node.settings.node import OwnMeter
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.readings import Quality, Readings
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import Period, TradingDay
from wattmesh_protocol.units import Ints, kwh_text

QUANTITIES = LOAD, GENERATION, IMPORT, EXPORT


@dataclass(frozen=True, slots=True)
class PastDays:
    """A member's days as its meter saw them, without what a simulation adds."""

    days: dict[TradingDay, MeteredDay]

    @classmethod
    def of(cls, folder: Path, own: OwnMeter, charter: Charter, period: Period) -> "PastDays":
        days, booked = {}, _booked(folder, period) if own.channels is not None else None
        for day in map(charter.day, period.dates()):
            readings = own.recorded if booked is None else own.recorded.between(day.start, day.start)
            zeros = np.zeros(day.slots, np.int64)
            recorded = MeteredDay(zeros, zeros, zeros, zeros).with_readings(
                readings.padded(day.start, day.end)
            )
            days[day] = (booked or {}).get(day.date, recorded)
        return cls(days)

    def corrected(self, corrections: Sequence[Correction]) -> "PastDays":
        return PastDays({day: corrected(meter, day, list(corrections)) for day, meter in self.days.items()})

    def plus(self, added: Readings, sign: int) -> "PastDays":
        """With the generation of modelled panels on top, or taken off again."""
        days = {}
        for day, meter in self.days.items():
            added_wh = sign * added.padded(day.start, day.end).generation_wh * meter.is_known
            days[day] = replace(meter, generation_wh=(meter.generation_wh + added_wh).clip(0))
        return PastDays(days)

    def columns(self, like: Readings) -> dict[str, Ints]:
        """Each of the quantities and the quality, in the slots of `like`."""
        days = []
        for meter in self.days.values():
            grid_wh = both_ways(meter.net_wh - measured_flow_wh(meter)) + meter.two_way_wh
            days.append([meter.load_wh, meter.generation_wh, *grid_wh, meter.quality])
        first = (like.start - next(iter(self.days)).start) // like.slot_s
        table = np.hstack(days)[:, first : first + len(like.load_wh)]
        return dict(zip((*QUANTITIES, "quality"), table, strict=True))


def _booked(folder: Path, period: Period) -> dict[date, MeteredDay]:
    days = {}
    if exists(folder / LEDGER_FILE):
        with LedgerReader(folder / LEDGER_FILE) as ledger:
            for entry in ledger.entries_since(period.first, [UNPRICED, READING], period.last):
                with accepting(ledger, entry):
                    if isinstance(profile := decode_record(entry), Profile):
                        days[date.fromisoformat(entry.day)] = profile.day()
    return days


def metered_by(own: OwnMeter, *, is_producer: bool) -> set[str]:
    """What the member has a meter for."""
    recorded = own.recorded
    if own.channels:
        registers = {IMPORT, *[EXPORT] * (is_producer or BATTERY_FLOW in own.channels)}
        return set(own.channels & {LOAD, GENERATION, BATTERY_FLOW}) | (
            registers if GRID in own.channels else set()
        )
    gives = recorded.generation_wh.any() or (is_producer and own.channels is not None)
    takes = recorded.load_wh.any() or not recorded.generation_wh.any()
    if not recorded.registers and len(recorded.load_wh):
        return {*[LOAD] * bool(takes), *[GENERATION] * bool(gives)}
    has_inverter = (recorded.load_wh > recorded.import_wh).any()
    return {*[IMPORT] * bool(takes), *[EXPORT] * bool(gives), *[GENERATION] * bool(has_inverter)}


def held_by(
    file: Path, meter: Meter, better: Readings, hints: Hints, metered: set[str], old: dict[str, Ints]
) -> dict[str, Ints]:
    """The file's energy by quantity. A single column is not taken at its word where that has two meanings."""
    if not (side := _only_side(meter.roles, better)):
        return _as_named(better)
    is_named = bool(hints.columns) or ("Format", PLAIN) in meter.facts
    energy_wh = getattr(better, f"{side}_wh")
    return {_meaning(file, side, energy_wh, better, metered, old, is_named=is_named): energy_wh}


def held_by_operator(roles: Set[str], better: Readings) -> dict[str, Ints]:
    """An operator sees only the grid meter, so what it calls consumption or production is a register."""
    side = _only_side(roles, better)
    return {REGISTER_OF[side]: getattr(better, f"{side}_wh")} if side else _as_named(better)


def _only_side(roles: Set[str], better: Readings) -> str | None:
    """Load or generation, if the file has just that. A signed column has both."""
    side, is_signed = next(iter(roles)), better.load_wh.any() and better.generation_wh.any()
    return side if len(roles) == 1 and side in REGISTER_OF and not is_signed else None


def _as_named(better: Readings) -> dict[str, Ints]:
    columns = {quantity: getattr(better, f"{quantity}_wh") for quantity in QUANTITIES}
    if not better.registers:
        return {side: columns[side] for side in REGISTER_OF}
    if (better.load_wh > better.import_wh).any():
        return columns
    return {one: columns[one] for one in (IMPORT, EXPORT) if one in better.registers or columns[one].any()}


def _meaning(
    file: Path,
    side: str,
    energy_wh: Ints,
    better: Readings,
    metered: set[str],
    old: dict[str, Ints],
    *,
    is_named: bool,
) -> str:
    """A utility calls the import "consumption" and the export "production", as a home does its own."""
    register, has_grid_meter = REGISTER_OF[side], not metered.isdisjoint(REGISTER_OF.values())
    if metered <= {side, register}:
        return register if has_grid_meter else side
    if is_named and side == GENERATION and has_grid_meter:
        raise InputError(
            f"{file}: holds generation, but this member is billed by its grid meter, which that does not "
            "change. If it is what reached the grid, pass --direction export instead."
        )
    if is_named:
        return side if GENERATION in metered or not has_grid_meter else register
    counts = better.is_known & (old["quality"] < Quality.UNKNOWN)
    new, own, grid = (wh[counts] / (wh[counts].sum() or 1) for wh in (energy_wh, old[side], old[register]))
    from_own, from_grid = np.abs(new - own).sum(), np.abs(new - grid).sum()
    if counts.any() and not has_grid_meter and 2 * from_own < from_grid + 1e-9:
        return side
    if counts.any() and (2 * from_grid < from_own or (has_grid_meter and from_grid < 0.1)):
        return register
    raise InputError(
        f"{file}: does not say whether it holds the {register} or all the {side}. "
        f"Pass --direction {register}, or else --{side}-column NAME."
    )


def changes(held: list[str], better: Readings, old: dict[str, Ints], new: dict[str, Ints]) -> Iterator[str]:
    """Old and new of what the file holds, and then what became of the slots that one of them lacks."""
    sums = [
        f"{kwh_text(int(new[one].sum()))} kWh of {one} (it was {kwh_text(int(old[one].sum()))})"
        for one in held
    ]
    other = {LOAD: GENERATION, GENERATION: LOAD, IMPORT: EXPORT, EXPORT: IMPORT}[held[0]]
    yield " and ".join([*sums, *[f"its {other} as metered"] * (len(held) == 1)]) + "."
    was_unknown, is_unknown = (columns["quality"] == Quality.UNKNOWN for columns in (old, new))
    if all(map(np.array_equal, old.values(), new.values())) and not is_unknown.any():
        yield "The file agrees with what was metered, so nothing changes."
    if filled := np.count_nonzero(was_unknown & ~is_unknown):
        yield f"Slots that had no reading, and now have one: {filled:,}."
    if waiting := np.count_nonzero(is_unknown & better.is_known):
        yield f"Slots that stay unknown until a meter or a file gives their {other} too: {waiting:,}."
    if kept := np.count_nonzero((better.quality > Quality.MEASURED) & (was_unknown == is_unknown)):
        yield f"Slots that the file lacks or only estimates, and that stay as they were: {kept:,}."
