"""Checks a file of better readings, and leaves it for the member's node."""

from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from wattmesh_deploy.community.better_readings import QUANTITIES, PastDays, changes, held_by, metered_by
from wattmesh_deploy.community.founder import own_community
from wattmesh_deploy.community.meters import OnNotes
from wattmesh_formats.meters.flows import REGISTER_OF
from wattmesh_formats.meters.meter_file import in_slots, understand_meter
from wattmesh_formats.tables.hints import Hints
from wattmesh_node.ledger.store import LEDGER_FILE, LedgerReader
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.settings.community import CommunitySettings, period_of
from wattmesh_node.settings.corrections import CORRECTIONS_FOLDER, FORMAT, Correction, Corrections
from wattmesh_node.settings.node import OwnMeter, load_own_meter, name_in
from wattmesh_node.settings.section import nearest
from wattmesh_orchestrator.accounts.readings import Quality, Readings
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import FIRST_DATE, LAST_DATE, Period
from wattmesh_protocol.units import Ints


class Draft(NamedTuple):
    correction: Correction
    held: list[str]
    """The quantities that the file has."""
    old: dict[str, Ints]
    new: dict[str, Ints]
    """Both for each quantity, and the quality."""


def correct(folder: Path, file: Path, hints: Hints, known: date | None, on_notes: OnNotes) -> str:
    """Returns what will happen."""
    community, name = own_community(folder), name_in(folder)
    charter = community.directory().charter
    if name not in charter.roster:
        raise InputError(f'{folder}: "{name}" is no member. {nearest(name, charter.roster)}')
    meter = understand_meter(file, zone := ZoneInfo(charter.timezone), hints)
    readings = in_slots(meter.readings, charter.slot_minutes * 60, zone, file)
    if not len(readings.load_wh):
        raise InputError(
            f"{file}: covers no whole slot of {charter.slot_minutes} minutes. Export a longer time."
        )
    is_cut = (readings.start, readings.end) != (meter.readings.start, meter.readings.end)
    covered = charter.date_at(readings.start), charter.date_at(readings.end - 1)
    first, last = open_days(community, charter, folder, name, known and period_of(known, 1).first)
    if covered[1] < first or covered[0] > last or (known and covered[0] > known):
        latest = min(last, known or last)
        raise InputError(
            f"{file}: has readings from {covered[0]} to {covered[1]}, but only days from {first} to "
            f"{latest} can be corrected: those that {name} has traded, "
            "within the community's correction_days."
        )
    first, last = max(first, covered[0]), min(last, covered[1])
    readings = readings.between(charter.day(first).start, charter.day(last).end)
    own = load_own_meter(folder, community)
    draft = draft_for(
        folder, own, charter, name, readings, known, partial(held_by, file, meter, readings, hints)
    )
    Corrections(folder / CORRECTIONS_FOLDER).add(draft.correction)
    on_notes(file, meter.notes)
    sums, *lines = changes(draft.held, readings, draft.old, draft.new)
    lines.insert(0, f"From {first} to {last}, {name} now has {sums}")
    if is_cut:
        lines.append("The file begins or ends within a slot, which stays as it was.")
    if covered != (first, last):
        lines.append(f"The file runs from {covered[0]} to {covered[1]}. Its other days cannot be corrected.")
    if known or community.live:
        night = f"the night after {known}" if known else "the node's next night"
        lines.append(f"Days that have been settled are settled again in {night}.")
    if not community.live:
        lines.append("Earlier runs keep the old readings. Run `wattmesh simulate` again, into a new folder.")
    return "\n".join(lines)


def draft_for(
    folder: Path,
    own: OwnMeter,
    charter: Charter,
    name: str,
    readings: Readings,
    known: date | None,
    choose: Callable[[set[str], dict[str, Ints]], dict[str, Ints]],
) -> Draft:
    """`choose` tells the readings' quantities, from those that the member meters and their old values."""
    first, last = charter.date_at(readings.start), charter.date_at(readings.end - 1)
    earlier = Corrections(folder / CORRECTIONS_FOLDER).since(date.min)
    past = PastDays.of(folder, own, charter, Period(first, (last - first).days + 1))
    past = past.plus(own.added, 1).corrected(earlier).plus(own.added, -1)
    old, metered = past.columns(readings), metered_by(own, is_producer=charter.roster[name].producer)
    held = choose(metered, old)
    correction = correction_of(charter, readings, known, held, readings.quality, metered)
    if own.added.generation_wh.any():
        # The file knows nothing of the modelled panels, so they go on top of it.
        past = past.corrected([correction])
        with_panels = past.plus(own.added, 1).columns(readings)
        quality = np.maximum(readings.quality, with_panels["quality"])
        with_them = correction_of(charter, readings, known, with_panels, quality, metered)
        correction = msgspec.structs.replace(with_them, is_whole=correction.is_whole)
    else:
        # An earlier file may hold the other direction of a slot that is still unknown.
        past = past.corrected([*earlier, correction])
    return Draft(correction, list(held), old, past.columns(readings))


def correction_of(
    charter: Charter,
    like: Readings,
    known: date | None,
    held: dict[str, Ints],
    quality: Ints,
    metered: set[str],
) -> Correction:
    first, last = charter.date_at(like.start), charter.date_at(like.end - 1)
    energy_wh = {f"{one}_wh": held[one].tolist() if one in held else None for one in QUANTITIES}
    how = list(map(Quality, quality.tolist())) if quality.any() else None
    return Correction(
        FORMAT, first, last, known, like.start, **energy_wh, quality=how, is_whole=is_whole(held, metered)
    )


def is_whole(held: dict[str, Ints], metered: set[str]) -> bool:
    """Whether a file has each direction that the member has."""
    return all(held.keys() & way or not metered & way for way in map(set, REGISTER_OF.items()))


def open_days(
    community: CommunitySettings, charter: Charter, folder: Path, name: str, known: date | None
) -> tuple[date, date]:
    """The first and the last of the member's days that can be corrected."""
    live = community.live
    member = charter.roster[name]
    first, last = member.joins or FIRST_DATE, member.leaves - timedelta(1) if member.leaves else LAST_DATE
    if live:
        today = LiveClock(live).checked_today(charter)
        first, last = max(first, live.start or first), min(last, known or today)
        known = max(known or today, today)
        if exists(folder / LEDGER_FILE):
            with LedgerReader(folder / LEDGER_FILE) as ledger:
                first = max(first, ledger.first_day() or first)
    else:
        first, last = max(first, community.replay.first), min(last, community.replay.last)
    if known:
        first = max(first, known - timedelta(charter.on(known).correction_days))
    return first, last
