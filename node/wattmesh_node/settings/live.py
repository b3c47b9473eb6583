"""Settings for running on the wall clock: the community's [live] and [gates]."""

from dataclasses import dataclass
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

from wattmesh_node.settings.section import Section
from wattmesh_protocol.charter import Gates
from wattmesh_protocol.defaults import DEFAULTS
from wattmesh_protocol.slots import DAY_S, MAX_DAYS, midnight

_BEFORE_ANY_FOUNDING = datetime(2025, 1, 1, tzinfo=UTC).timestamp()


@dataclass(frozen=True, slots=True)
class Live:
    start: date | None = None
    days: int | None = None
    time_scale: int = 1
    begins: float = 0
    opening: float = 0
    """In a rehearsal, the instant for which `begins` stands."""
    founded: float = _BEFORE_ANY_FOUNDING
    """On the host's clock, also in a rehearsal of earlier days."""

    def instant_at(self, wall: float) -> float:
        return self.opening + (wall - self.begins) * self.time_scale


def read_gates(top: Section) -> Gates:
    section, usual = top.section("gates", ("day_ahead", "metering")), DEFAULTS.gates

    def minute(key: str, earliest: str, latest: str, default: int) -> int:
        if key in section and not earliest <= section.text(key).zfill(5) <= latest:
            raise section.error(key, f'is "{section.text(key)}". It must lie from {earliest} to {latest}.')
        return section.minute_of_day(key) if key in section else default

    return Gates(
        minute("day_ahead", "11:00", "22:00", usual.day_ahead_minute),
        minute("metering", "00:05", "04:00", usual.metering_minute),
    )


def read_live(top: Section, zone: ZoneInfo) -> Live | None:
    if "live" not in top:
        return None
    section = top.section("live", ("start", "days", "time_scale", "begins", "founded"))
    days = section.whole("days", 1, MAX_DAYS) if "days" in section else None
    founded = section.instant("founded") if "founded" in section else _BEFORE_ANY_FOUNDING
    if "time_scale" not in section and "begins" not in section:
        return Live(section.day("start") if "start" in section else None, days, founded=founded)
    # A rehearsal opens on the day before its first, 90 minutes before the day-ahead gate.
    start, scale = section.day("start"), section.units("time_scale", 1, 1, DAY_S, 1)
    lead_s = DAY_S - (read_gates(top).day_ahead_minute - 90) * 60
    return Live(start, days, scale, section.instant("begins"), midnight(start, zone) - lead_s, founded)
