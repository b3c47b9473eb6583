"""Checks a file of better readings, and leaves it for the member's node."""

import os
from datetime import date, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_deploy.community.founder import own_community
from wattmesh_deploy.community.meters import OnNotes
from wattmesh_formats.meters.meter_file import in_slots, understand_meter
from wattmesh_formats.tables.hints import Hints
from wattmesh_node.ledger.records import READING, Profile, accepting, decode_record
from wattmesh_node.ledger.store import LEDGER_FILE, LedgerReader
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.runtime.atomic_files import sync, writing
from wattmesh_node.settings.community import CommunitySettings, period_of
from wattmesh_node.settings.corrections import CORRECTIONS_FOLDER, FORMAT, Correction, Corrections
from wattmesh_node.settings.node import name_in
from wattmesh_node.settings.section import nearest
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import FIRST_DATE, LAST_DATE
from wattmesh_protocol.units import kwh_text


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
    first, last = _open_days(community, folder, name, known and period_of(known, 1).first)
    if covered[1] < first or covered[0] > last or (known and covered[0] > known):
        latest = min(last, known or last)
        raise InputError(
            f"{file}: has readings from {covered[0]} to {covered[1]}, but only days from {first} to "
            f"{latest} can be corrected: those that {name} has traded, "
            "within the community's correction_days."
        )
    first, last = max(first, covered[0]), min(last, covered[1])
    readings = readings.between(charter.day(first).start, charter.day(last).end)
    sides = {
        side: energy_wh.tolist() if total is not None or energy_wh.any() else None
        for side, energy_wh, total in (
            ("load", readings.load_wh, meter.import_kwh),
            ("generation", readings.generation_wh, meter.export_kwh),
        )
    }
    _store(folder, Correction(FORMAT, first, last, known, readings.start, *sides.values()))
    on_notes(file, meter.notes)
    sums = [
        f"{kwh_text(sum(wh))} kWh of {side}{was}" if wh else f"its {side} as metered"
        for (side, wh), was in zip(sides.items(), _as_metered(community, folder, readings), strict=True)
    ]
    lines = [f"From {first} to {last}, {name} now has {' and '.join(sums)}."]
    if is_cut:
        lines.append("The file begins or ends within a slot, which stays as it was.")
    if covered != (first, last):
        lines.append(f"The file runs from {covered[0]} to {covered[1]}. Its other days cannot be corrected.")
    night = f"the night after {known}" if known else "the node's next night"
    lines.append(f"Days that have been settled are settled again in {night}, as far as")
    lines.append("the neighbours that it traded with are there. Otherwise its log says `correction_waits`.")
    return "\n".join(lines)


def _store(member_folder: Path, correction: Correction) -> None:
    corrections = Corrections(folder := member_folder / CORRECTIONS_FOLDER)
    corrections.since(date.min)  # Refuses what the node could not read.
    with writing(folder):
        folder.mkdir(mode=0o700, exist_ok=True)
        if os.geteuid() == 0:  # The daemon may have a user of its own, who must be able to read it.
            owner = member_folder.stat()
            os.chown(folder, owner.st_uid, owner.st_gid, follow_symlinks=False)
        sync(member_folder)
    corrections.add(correction)


def _as_metered(community: CommunitySettings, folder: Path, better: Readings) -> list[str]:
    """For each side, what the ledger has for the same time. A wrong file or unit shows beside it."""
    charter, days = community.charter, dict[str, Readings]()
    if (folder / LEDGER_FILE).exists():
        with LedgerReader(folder / LEDGER_FILE) as ledger:
            first, last = charter.date_at(better.start), charter.date_at(better.end - 1)
            for entry in ledger.entries_since(first, [READING], last):
                with accepting(ledger, entry):
                    if isinstance(profile := decode_record(entry), Profile):
                        meter, start = profile.day(), charter.day(date.fromisoformat(entry.day)).start
                        old = Readings(start, better.slot_s, meter.load_wh, meter.generation_wh)
                        days[entry.day] = old.between(better.start, better.end)
    if sum(len(old.load_wh) for old in days.values()) < len(better.load_wh):
        return ["", ""]
    sides_wh = [old.load_wh for old in days.values()], [old.generation_wh for old in days.values()]
    return [f" (it was {kwh_text(int(np.concatenate(side).sum()))})" for side in sides_wh]


def _open_days(
    community: CommunitySettings, folder: Path, name: str, known: date | None
) -> tuple[date, date]:
    charter, live = community.directory().charter, community.live
    member = charter.roster[name]
    first, last = member.joins or FIRST_DATE, member.leaves - timedelta(1) if member.leaves else LAST_DATE
    if live:
        today = LiveClock(live).checked_today(charter)
        first, last = max(first, live.start or first), min(last, known or today)
        known = max(known or today, today)
        if (folder / LEDGER_FILE).exists():
            with LedgerReader(folder / LEDGER_FILE) as ledger:
                first = max(first, ledger.first_day() or first)
    else:
        first, last = max(first, community.replay.first), min(last, community.replay.last)
    if known:
        first = max(first, known - timedelta(charter.on(known).correction_days))
    return first, last
