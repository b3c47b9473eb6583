"""Works out what the network operator's file changes for each member, and what it lacks."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np

from wattmesh_deploy.community.better_readings import held_by_operator, metered_by
from wattmesh_deploy.community.correcting import correction_of, draft_for, is_whole, open_days
from wattmesh_deploy.community.later_months import LaterMonths
from wattmesh_formats.meters.members import Member
from wattmesh_formats.tables.sheet import first_few, quoted
from wattmesh_formats.tables.vocabulary import EXPORT, IMPORT
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.settings.community import NODE_FILE, CommunitySettings
from wattmesh_node.settings.corrections import CORRECTIONS_FOLDER, Correction, Corrections
from wattmesh_node.settings.node import load_own_meter
from wattmesh_orchestrator.accounts.readings import NoLoad, Readings
from wattmesh_protocol.charter import Charter

HANDED_FOLDER = "handed"
"""Keeps what was sent to members that have no folder here, so that the same part is never a new one."""
MOST_NAMED = 50

_LEAVING = "If one has left, say so with `wattmesh revoke DIR NAME --start DATE`."
_NO_METER = f"Members with no meter in the file: {{}}. {_LEAVING}"
_ENDS_EARLY = f"Members whose readings end early: {{}}. {_LEAVING}"
_GAPS = "Slots that the file has no reading for, and that stay as they were: {}."
_METER_MISSING = "Meters that earlier files had, and this one lacks: {}."
_ONE_WAY = "The file has only one direction of {}. Their unknown slots stay so until the other comes."
_NO_MEMBER = "Readings from before a member joined, or from after it left, are in no books: {}."


@dataclass(slots=True)
class Part:
    """What one member gets."""

    readings: Readings
    corrections: Corrections
    correction: Correction | None = None
    serial: int | None = None
    """Once the correction is stored, by this run or by an earlier one."""
    is_new: bool = False
    state: str = ""


@dataclass(slots=True)
class MemberParts:
    """For a file that runs from `start` to `end`. It writes nothing."""

    community: CommunitySettings
    charter: Charter
    start: int
    end: int
    known: date | None
    later: LaterMonths | None
    remembered: Mapping[str, str]
    _named: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """By the note that names them."""
    _too_old: date | None = None

    def part_for(self, name: str, member: Member, readings: Readings) -> Part:
        charter, home = self.charter, self.community.node_folder(name)
        own = load_own_meter(home, self.community) if exists(home / NODE_FILE) else None
        kept = home / CORRECTIONS_FOLDER if own else self.community.folder / HANDED_FOLDER / home.name
        part, is_producer = Part(readings, Corrections(kept)), charter.eras[-1].roster[name].producer
        first, last = open_days(self.community, charter, home, name, self.known)
        missing = [
            one for one, owner in self.remembered.items() if owner == name and one not in member.meters
        ]
        if own:
            metered = metered_by(own, is_producer=is_producer)
        else:
            metered = {*[IMPORT] * (bool(missing) or not is_producer), *[EXPORT] * is_producer}
        roles = frozenset[str]().union(*(meter.roles for meter in member.meters.values()))
        has_both = is_whole(held_by_operator(roles, readings), metered)
        self._note_lacks(name, readings, first, missing, has_both=has_both)

        end = charter.day(last).end
        if self.later and own:
            # A meter file cannot hold one direction alone, so a correction does.
            if self.later.extend(name, own, readings if has_both else None):
                part.is_new, part.state = True, "added"
            end = readings.end if self.later.goes_on(name, last) else end
            end = min(end, own.recorded.end) if has_both and not isinstance(own.recorded, NoLoad) else end
        if not len((past := readings.between(charter.day(first).start, end)).load_wh):
            return part
        held, is_needed = held_by_operator(roles, past), True
        if own:
            new, _, old, now = draft_for(home, own, charter, name, past, self.known, lambda *_: held)
            # In a live street it also overrides what the meter may yet send, so one that agrees is kept too.
            is_same = all(map(np.array_equal, old.values(), now.values()))
            is_needed = not (self.later and is_same and (has_both or not old["quality"].any()))
        else:
            new = correction_of(charter, past, self.known, held, past.quality, metered)
        if repeated := part.corrections.repeated_by(new, past.slot_s):
            part.serial, part.correction = repeated
        elif is_needed:
            part.correction, part.is_new = new, True
            part.state = "corrected and added" if part.state else "corrected"
        part.state = part.state or "unchanged"
        return part

    def leave_out(self, name: str) -> None:
        member, (start, end) = self.charter.roster[name], self._stay_of(name)
        if start < end and not member.buyer:
            self._named[_NO_METER].append(quoted(name))
        if self.later:
            self.later.extend(name, load_own_meter(self.community.node_folder(name), self.community), None)

    def notes(self) -> Iterator[str]:
        for note, names in self._named.items():
            if names:
                yield note.format(first_few(names, MOST_NAMED))
        if self._too_old:
            yield f"The file's days before {self._too_old} were not traded, or are too old to be corrected."

    def _stay_of(self, name: str) -> tuple[int, int]:
        """The part of the file's time in which it is a member."""
        member, day = self.charter.roster[name], self.charter.day
        return (
            max(self.start, day(member.joins).start) if member.joins else self.start,
            min(self.end, day(member.leaves).start) if member.leaves else self.end,
        )

    def _note_lacks(
        self, name: str, readings: Readings, first: date, missing: list[str], *, has_both: bool
    ) -> None:
        (start, end), named, date_at = self._stay_of(name), self._named, self.charter.date_at
        named[_METER_MISSING] += (f"{quoted(meter)} of {quoted(name)}" for meter in missing)
        named[_ONE_WAY] += [quoted(name)] * (not has_both)
        if np.sum(readings.between(start, end).columns[:2]) < np.sum(readings.columns[:2]):
            named[_NO_MEMBER].append(quoted(name))
        if start >= end:
            return
        if (ends := date_at(readings.end - 1)) <= date_at(end - 1) - timedelta(1):
            named[_ENDS_EARLY].append(f"{quoted(name)} on {ends}")
            end = max(start, readings.end)
        if unknown := np.count_nonzero(~readings.padded(start, end).is_known):
            named[_GAPS].append(f"{quoted(name)} ({unknown:,})")
        if max(start, readings.start) < self.charter.day(first).start:
            self._too_old = min(first, self._too_old or first)
