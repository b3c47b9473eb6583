"""A live meter: it keeps samples on disk until their day is metered, and four weeks of slots after that."""

import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from wattmesh_node.live.meters import integration
from wattmesh_node.runtime.atomic_files import writing
from wattmesh_node.runtime.logs import ThrottledLog
from wattmesh_node.runtime.private_files import ensure_private_file
from wattmesh_node.settings.mqtt import BATTERY_FLOW, GENERATION, GRID, Feed, channel_of
from wattmesh_orchestrator.accounts.battery_kinds import Measured
from wattmesh_orchestrator.accounts.forecasting import HISTORY_DAYS
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.errors import FailureError, InputError
from wattmesh_protocol.slots import DAY_S, TradingDay, instant_text
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, Floats, Ints

METER_STORE = "meter.db"
FORMAT = 1
POWER, REGISTER, ROWS = "power", "register", "rows"

_MIN_COVER = 0.9
_AHEAD_S = 15 * 60
_STANDBY_WH = 500
_SCHEMA = f"""
CREATE TABLE IF NOT EXISTS samples (channel TEXT, time REAL, value REAL, PRIMARY KEY (channel, time))
    WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS slots (start INTEGER PRIMARY KEY, load_wh INTEGER, generation_wh INTEGER);
CREATE TABLE IF NOT EXISTS advice (day TEXT PRIMARY KEY, set_points BLOB);
CREATE TABLE IF NOT EXISTS battery (start INTEGER PRIMARY KEY, flow_wh INTEGER, most INTEGER, least INTEGER);
PRAGMA user_version = {FORMAT};
"""


class _Sampled(NamedTuple):
    load_wh: Ints
    generation_wh: Ints
    known: np.typing.NDArray[np.bool_]
    """The slots that a forecast may learn from."""
    gaps: dict[str, Ints]
    """The slots that each source does not cover."""
    is_generation_negative: bool
    battery_wh: Ints


class LiveMeter:
    def __init__(
        self,
        path: Path,
        kinds: Mapping[str, str],
        history: Readings,
        now: Callable[[], float],
        throttled: ThrottledLog,
        poll: Callable[[], None] = lambda: None,
        feeds: Mapping[str, Feed] | None = None,
        *,
        read_only: bool = False,
    ) -> None:
        """`kinds` says whether each source gives W, a register in Wh, or rows of Wh for an interval."""
        self._scales = {source: feed.scale for source, feed in (feeds or {}).items()}
        self._on_change = {source for source, feed in (feeds or {}).items() if feed.on_change}
        self._path = path
        self.kinds = kinds
        self._history = history
        self._slot_s = history.slot_s
        self._now = now
        self._throttled = throttled
        self._poll = poll
        self.on_sample: Callable[[str, float, float], None] = lambda *_: None
        with self._failing():
            if not read_only:
                with writing(path):
                    ensure_private_file(path)
            self._db = sqlite3.connect(f"{path.resolve().as_uri()}{'?mode=ro' * read_only}", uri=True)
            if (version := self._one("PRAGMA user_version")) not in (0, FORMAT):
                raise InputError(f"{path}: has format {version}, not {FORMAT}. Upgrade wattmesh.")
            if not read_only:
                self._db.executescript(f"PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; {_SCHEMA}")
            last_slot = self._one("SELECT max(start) FROM slots")
            query = "SELECT max(time) FROM samples WHERE channel = ?"
            self.last_readings = {source: self._one(query, source) or 0 for source in kinds}
        self.metered_to = int(last_slot) + self._slot_s if last_slot else 0

    @property
    def last_reading(self) -> float | None:
        return max(self.last_readings.values()) or None

    def may_be_silent(self, source: str) -> bool:
        """Its silence counts as no energy: an inverter sleeps at night, and a still value is not sent."""
        return channel_of(source) in (GENERATION, BATTERY_FLOW) or source in self._on_change

    def add(self, source: str, time: float, value: float, *, replaces_last: bool = False) -> None:
        """Samples may come in any order. Of two for one time, the first counts."""
        about = {"taken": instant_text(int(time)), "value": value}
        if time < self.metered_to:
            self._throttled.warn("reading_late", source, reason="use `wattmesh correct`", **about)
            return
        if time > self._now() + _AHEAD_S and self.kinds[source] != ROWS:
            self._throttled.warn("reading_refused", source, reason="it is from the future", **about)
            return
        with self._failing(), self._db:
            if replaces_last:
                last = source, self.last_readings[source]
                self._db.execute("DELETE FROM samples WHERE channel = ? AND time = ?", last)
            if not self._db.execute(
                "INSERT OR IGNORE INTO samples VALUES (?, ?, ?)", (source, time, value)
            ).rowcount:
                self._throttled.note("reading_repeated", source, **about)
                return
            before = self.value_before(source, time) if self.kinds[source] == REGISTER else None
            if before is not None and (value - before) * self._direction(source, before) < 0:
                self._throttled.warn("register_reset", source, **about)
        self.last_readings[source] = max(time, self.last_readings[source])
        self.on_sample(source, time, value)

    def value_before(self, source: str, time: float) -> float | None:
        query = "SELECT value FROM samples WHERE channel = ? AND time < ? ORDER BY time DESC LIMIT 1"
        with self._failing():
            return self._one(query, source, time)

    def read_day(self, day: TradingDay, planned_wh: Ints | int) -> Readings:
        load_wh, generation_wh, known, gaps, is_generation_negative, battery_wh = self._sampled(
            day.start, day.end
        )
        for source, slots in gaps.items():
            if len(slots):
                tell = self._throttled.note if self.may_be_silent(source) else self._throttled.warn
                tell("readings_missing", source, slot=day.slot_name(int(slots[0])), slots=len(slots))
        if is_generation_negative:
            hint = "it was booked as load. If the meter reports generation below zero, set scale = -1"
            self._throttled.warn("generation_negative", GENERATION, day=str(day.date), reason=hint)
        # The forecast is for what is not scheduled, as the plan comes on top of it.
        rows = np.column_stack([day.slot_starts(), np.maximum(load_wh - planned_wh, 0), generation_wh])[known]
        with self._failing(), self._db:
            self._db.executemany("INSERT OR REPLACE INTO slots VALUES (?, ?, ?)", rows.tolist())
            self._db.executemany(
                "INSERT INTO battery (start, flow_wh) VALUES (?, ?) "
                "ON CONFLICT (start) DO UPDATE SET flow_wh = ?2",
                np.column_stack([day.slot_starts(), battery_wh])[battery_wh != 0].tolist(),
            )
            self._db.execute("DELETE FROM battery WHERE start < ?", (day.start - HISTORY_DAYS * DAY_S,))
            self._db.execute("DELETE FROM samples WHERE time < ?", (day.start - DAY_S,))
            self._db.execute("DELETE FROM slots WHERE start < ?", (day.start - HISTORY_DAYS * DAY_S,))
            self._db.execute("DELETE FROM advice WHERE day < ?", (str(day.date),))
        self.metered_to = max(self.metered_to, day.end)
        return Readings(day.start, self._slot_s, load_wh, generation_wh)

    def so_far(self, day: TradingDay) -> tuple[Ints, Ints, np.typing.NDArray[np.bool_]]:
        """Load and generation of a day that is not metered yet, and which slots are over and were read."""
        load_wh, generation_wh, known, *_ = self._sampled(day.start, day.end)
        return load_wh, generation_wh, known & (day.slot_starts() + day.slot_s <= self._now())

    def keep_limits(self, start: int, limit: int, floor: int) -> None:
        """The prices within which the control loop has traded in a slot."""
        query = (
            "INSERT INTO battery VALUES (?, 0, ?, ?) ON CONFLICT (start) DO UPDATE SET most = ?2, least = ?3"
        )
        with self._failing(), self._db:
            self._db.execute(query, (start, limit, floor))

    def measured(self, day: TradingDay) -> Ints:
        """A row of Measured for each slot of a day that has been read."""
        rows = np.tile(Measured(0, MAX_PRICE, -MAX_PRICE), (day.slots, 1))
        columns = "start, flow_wh, ifnull(most, ?1), ifnull(least, -?1)"
        query = f"SELECT {columns} FROM battery WHERE start BETWEEN ?2 AND ?3"
        with self._failing():
            for start, *row in self._db.execute(query, (MAX_PRICE, day.start, day.end - 1)):
                rows[(start - day.start) // self._slot_s] = row
        return rows

    def recall(self, day: TradingDay) -> Readings:
        """A metered day as far as it is still known, from the stored slots or else the meter file."""
        readings = self._history.padded(day.start, day.end)
        with self._failing():
            query = "SELECT * FROM slots WHERE start >= ? AND start < ?"
            for start, *sides in self._db.execute(query, (day.start, day.end)):
                slot = (int(start) - day.start) // self._slot_s
                readings.load_wh[slot], readings.generation_wh[slot] = sides
        return readings

    def past(self, start: int, end: int) -> Readings:
        """For forecasts: from the first known slot to the last, with a gap filled from the day before."""
        starts = np.arange(start, end - self._slot_s + 1, self._slot_s)
        values = np.full((len(starts), 2), -1, np.int64)
        older = self._history.between(start, end)
        recent = max(start, self.metered_to, int(starts[-1]) - 2 * DAY_S)
        load_wh, generation_wh, known, *_ = self._sampled(recent, max(recent, int(starts[-1]) + self._slot_s))
        with self._failing():
            stored = np.array(self._db.execute("SELECT * FROM slots").fetchall(), np.int64).reshape(-1, 3)
        fresh = np.array([recent + self._slot_s * np.arange(len(known)), load_wh, generation_wh])[:, known]
        for start_at, *sides in ((older.slot_starts(), older.load_wh, older.generation_wh), stored.T, fresh):
            inside = (start_at >= start) & (start_at <= starts[-1])
            values[(start_at[inside] - start) // self._slot_s] = np.column_stack(sides)[inside]
        found = np.flatnonzero(values.min(axis=1) >= 0)
        values = values[found[0] : found[-1] + 1] if len(found) else values[:0]
        per_day = DAY_S // self._slot_s
        for slot in np.flatnonzero(values.min(axis=1) < 0):
            values[slot] = values[slot - per_day if slot >= per_day else slot - 1]
        return Readings(int(starts[found[0]]) if len(found) else start, self._slot_s, *values.T)

    def keep_advice(self, day: date, set_points_wh: Mapping[str, Ints]) -> None:
        """Kept here and not in the ledger, which others read."""
        given = {name: values.tolist() for name, values in set_points_wh.items()}
        packed = msgspec.msgpack.encode(self.advice(day) | given)
        with self._failing(), self._db:
            self._db.execute("INSERT OR REPLACE INTO advice VALUES (?, ?)", (str(day), packed))

    def advice(self, day: date) -> dict[str, list[int]]:
        with self._failing():
            rows = self._db.execute("SELECT set_points FROM advice WHERE day = ?", (str(day),)).fetchall()
        return msgspec.msgpack.decode(rows[0][0], type=dict[str, list[int]]) if rows else {}

    def close(self) -> None:
        self._db.close()

    def _sampled(self, start: int, end: int) -> _Sampled:
        """Each source counts where it has readings. Where load is missing, nothing is left over to sell."""
        self._poll()
        edges = np.arange(start, end + 1, self._slot_s, dtype=np.int64)
        sides, battery_wh = np.zeros((2, len(edges) - 1), np.int64), np.zeros(len(edges) - 1, np.int64)
        heard, known, lacks_load = np.zeros((3, len(edges) - 1), bool)
        gaps, samples = {}, {source: self._samples(source) for source in self.kinds}
        all_times = np.unique(np.concatenate([own[0] for own in samples.values()]))
        for source, own in samples.items():
            energy_wh, cover = integration.in_slots(self._spans(source, own, all_times), edges)
            covered, is_load = cover >= _MIN_COVER, channel_of(source) != GENERATION
            gaps[source] = np.flatnonzero(~covered)
            if channel_of(source) == BATTERY_FLOW:
                battery_wh += energy_wh
                continue
            if not self.may_be_silent(source):
                energy_wh *= covered
                lacks_load |= ~covered
            heard |= covered
            known |= covered & is_load
            sides[0 if is_load else 1] += energy_wh
        battery_wh = battery_wh.clip(-MAX_WH, MAX_WH) * ~lacks_load
        if GRID in map(channel_of, self.kinds):
            sides[0] += battery_wh + sides[1]
        is_generation_negative = bool(sides[1].sum() < -_STANDBY_WH)
        # A meter at the grid connection reads below zero while the home exports.
        sides = (np.maximum(sides, 0) + np.maximum(-sides[::-1], 0)).clip(0, MAX_WH)
        load_wh, generation_wh = sides[0], np.where(lacks_load, sides.min(axis=0), sides[1])
        return _Sampled(
            load_wh, generation_wh, known | (heard & ~lacks_load), gaps, is_generation_negative, battery_wh
        )

    def _samples(self, source: str) -> Floats:
        """A row of times, and a row of values."""
        with self._failing():
            rows = self._db.execute("SELECT time, value FROM samples WHERE channel = ? ORDER BY 1", (source,))
            return np.fromiter(chain.from_iterable(rows), np.float64).reshape(-1, 2).T

    def _spans(self, source: str, samples: Floats, all_times: Floats) -> integration.Spans:
        times, values = samples
        scale = self._scales.get(source, 1)
        if self.kinds[source] == POWER:
            on_change = source in self._on_change
            holds_s = integration.UNCHANGED_POWER_HOLDS_S if on_change else integration.POWER_HOLDS_S
            return integration.from_power(times, values * scale, self._now(), holds_s)
        if self.kinds[source] == REGISTER:
            direction = self._direction(source, values.sum())
            heard = all_times if self.may_be_silent(source) else None
            spans = integration.from_register(times, values * direction, heard)
            return spans._replace(energy_wh=spans.energy_wh * direction * scale)
        return integration.Spans(times, times + np.diff(times).min(initial=self._slot_s), values)

    def _direction(self, source: str, reading: float) -> int:
        """A meter that reports its energy below zero has a register that counts down."""
        return -1 if self._scales.get(source, 1) < 0 and reading <= 0 else 1

    def _one(self, query: str, *parameters: object) -> float | None:
        value: float | None = (self._db.execute(query, parameters).fetchone() or [None])[0]
        return value

    @contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise FailureError(f"{self._path}: cannot be used ({error}). Check the disk.") from error
