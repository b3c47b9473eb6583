"""Finds out when a source's readings were taken, from their stamps and from when they arrive.

Stamps that stay over five minutes from their arrival show a wrong clock. With no offset they are read in the
time zone that fits, if one does. Those ahead, or behind by more than the days that can be corrected, are
moved to their arrival. Those behind by less are believed, since readings may be slow to come.
"""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from wattmesh_node.live.meters.samples import instants_of
from wattmesh_protocol.slots import DAY_S, HOUR_S

_AGREES_S = 5 * 60
_JITTER_S = 2 * 60
_ZONE_STEP_S = 15 * 60
_WAITS_S = 65 * 60
_MAX_WAITING = 100_000


class SourceClock:
    """Tells a wrong clock from a backlog: only the clock stays the same distance from arrival for minutes."""

    def __init__(self, zone: ZoneInfo, slowest_s: float) -> None:
        self._zone, self._slowest_s = zone, slowest_s
        self.behind_s = 0
        """How far its stamps lag behind arrival, once that is sure."""
        self.is_faulty = False
        """It is off, and not merely set to another time zone."""
        self._correction_s: float | None = None
        self._steady_since, self._steady_lag_s = 0.0, math.inf
        self._waiting: list[tuple[datetime, float, float]] = []
        self._previous = 0.0

    def place(self, stamp: datetime, value: float, arrival: float) -> Iterator[tuple[float, float]]:
        """The times and values that are now sure. A reading whose stamp is in doubt waits for later ones."""
        lag_s = arrival - _face_value(stamp)
        if abs(lag_s - self._steady_lag_s) > _JITTER_S:
            self._steady_since, self._steady_lag_s = arrival, lag_s
        if is_steady := arrival - self._steady_since > 2 * _JITTER_S:
            self._judge(stamp, arrival)
        late_s = arrival - self._instant(stamp, arrival)
        in_doubt = late_s < -_AGREES_S or (late_s > _AGREES_S and not stamp.tzinfo) or bool(self._waiting)
        self._waiting.append((stamp, value, arrival))
        is_overdue = arrival - self._waiting[0][2] > _WAITS_S or len(self._waiting) > _MAX_WAITING
        if is_steady or is_overdue or not in_doubt:
            yield from self.release()

    def release(self) -> Iterator[tuple[float, float]]:
        """All that waits, by what is known of the clock so far."""
        waiting, self._waiting = self._waiting, []
        for stamp, value, arrival in waiting:
            self._previous = self._instant(stamp, arrival)
            yield self._previous, value

    def _judge(self, stamp: datetime, arrival: float) -> None:
        lag_s = arrival - _face_value(stamp)
        if self._correction_s is not None and abs(lag_s - self._correction_s) <= _JITTER_S:
            return
        behind_s = min((arrival - instant for instant in instants_of(stamp, self._zone)), key=abs)
        zone_s = round(lag_s / _ZONE_STEP_S) * _ZONE_STEP_S
        is_zone = not stamp.tzinfo and abs(lag_s - zone_s) <= _JITTER_S < abs(behind_s) - _ZONE_STEP_S < DAY_S
        # Stamps that are behind may just be late, unless whole hours part them from UTC or from local time.
        is_zone &= behind_s < 0 or not zone_s % HOUR_S or not round(behind_s - lag_s + zone_s) % HOUR_S
        is_off = abs(behind_s) > _AGREES_S
        self.behind_s, self.is_faulty = round(behind_s) * is_off, is_off and not is_zone
        # Stamps that are only somewhat behind may be true, and their readings slow to come.
        may_be_true = -_AGREES_S <= behind_s < self._slowest_s
        self._correction_s = zone_s if is_zone else None if may_be_true else lag_s

    def _instant(self, stamp: datetime, arrival: float) -> float:
        if self._correction_s is not None:
            return _face_value(stamp) + self._correction_s
        earlier, later = instants_of(stamp, self._zone)
        is_repeat = later - _AGREES_S <= arrival and earlier <= self._previous
        return later if is_repeat or abs(arrival - later) <= _AGREES_S else earlier


class Bursts:
    """Spots readings without stamps that their sender held back in an outage, and now sends all at once."""

    def __init__(self, last_arrival: float, longest_s: float) -> None:
        self._last_arrival, self._longest_s = last_arrival, longest_s
        self._step_s = self._usual_s = math.inf
        self._ends = 0.0

    def continues(self, arrival: float) -> bool:
        """Whether this one follows the last, just after a silence, much faster than the source sends."""
        step_s, self._last_arrival = arrival - self._last_arrival, arrival
        if arrival < self._ends and step_s < self._usual_s / 4:
            return True
        self._usual_s, self._step_s = min(step_s, self._step_s), step_s
        is_first = step_s == arrival
        self._ends = 0 if is_first else arrival + min(step_s / 10, self._longest_s)
        return False


def _face_value(stamp: datetime) -> float:
    return stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp()
