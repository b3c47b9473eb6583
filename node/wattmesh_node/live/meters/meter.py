"""A live meter: it meters each day from samples, and reads it anew for as long as it can be corrected.

One sample can change how earlier days are understood. Reading all anew saves tracking which it touches.
"""

import math
import zlib
from collections.abc import Callable, Mapping
from datetime import date
from pathlib import Path

import msgspec
import numpy as np

from wattmesh_formats.meters.plausibility import Bound
from wattmesh_node.live.meters.series import NO_VALUE, Series
from wattmesh_node.live.meters.slots import Slots, revised, slots_of
from wattmesh_node.live.meters.store import Store
from wattmesh_node.live.meters.wiring import ROWS, wiring
from wattmesh_node.runtime.logs import ThrottledLog
from wattmesh_node.settings.mqtt import GENERATION, GRID, LOAD, Feed
from wattmesh_orchestrator.accounts.battery_kinds import Measured
from wattmesh_orchestrator.accounts.forecasting import HISTORY_DAYS
from wattmesh_orchestrator.accounts.readings import Quality, Readings
from wattmesh_protocol.defaults import DEFAULTS
from wattmesh_protocol.slots import DAY_S, HOUR_S, TradingDay, instant_text
from wattmesh_protocol.units import MAX_PRICE, Floats, Ints

_AHEAD_S = 15 * 60
_STANDBY_WH = 500
_ADD = "INSERT OR IGNORE INTO samples (channel, time, value) VALUES (?, ?, ?)"
_SET_FLOW = (
    "INSERT INTO battery (start, flow_wh) VALUES (?, ?) ON CONFLICT (start) DO UPDATE SET flow_wh = ?2"
)
_FORGET = (
    "DELETE FROM slots WHERE start < ?1",
    "DELETE FROM battery WHERE start < ?1",
    # The last sample before that time stays, as a register's next gain counts from it.
    "DELETE FROM samples WHERE time < ?1 AND time < "
    "(SELECT max(time) FROM samples AS own WHERE own.channel = samples.channel AND own.time <= ?1)",
)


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
        connection_w: int | None = None,
        correction_days: int = DEFAULTS.correction_days,
        read_only: bool = False,
    ) -> None:
        """`kinds` says whether each source gives W, a register in Wh, or rows of Wh for an interval."""
        self.kinds, self.wires = kinds, wiring(kinds, feeds or {})
        # A day that was metered with other sources, scales or limits is not read anew with these.
        self._wiring = zlib.crc32(msgspec.json.encode([self.wires, connection_w], order="sorted"))
        past_w = np.maximum(history.load_wh, history.generation_wh) * HOUR_S / history.slot_s
        self._bounds = {
            source: Bound.of(connection_w if wire.channel in (GRID, LOAD) else None, past_w)
            for source, wire in self.wires.items()
        }
        self._history = history
        self._slot_s = history.slot_s
        self._now = now
        self._throttled = throttled
        self._poll = poll
        self.on_sample: Callable[[str, float, float], None] = lambda *_: None
        self.window_s = (correction_days + 1) * DAY_S
        """How late a reading may come."""
        self._keeps_s = max(self.window_s, HISTORY_DAYS * DAY_S) + DAY_S
        self.keeps_all = False
        """While the clock may be ahead, what looks old may be today's."""
        self._ends_at = math.inf
        self._store = Store(path, read_only=read_only)
        if feeds and not read_only:
            self._store.name_sources({source: feed.place for source, feed in feeds.items()})
        self._find_ends()

    def _find_ends(self) -> None:
        query, sources = "SELECT max(time) FROM samples WHERE channel = ?", self.kinds
        self.last_readings: dict[str, float] = {name: self._store.one(query, name) or 0 for name in sources}
        self.metered_to: int = self._store.one("SELECT max(start) + ? FROM slots", self._slot_s) or 0
        self._has_news = True

    @property
    def last_reading(self) -> float | None:
        return max(self.last_readings.values()) or None

    @property
    def has_ended(self) -> bool:
        return self._now() >= self._ends_at

    def end_at(self, end: int) -> None:
        """The member leaves. Later readings are the next occupant's, so none is kept."""
        if end < self._ends_at:
            self._ends_at = end
            query = "SELECT time, value FROM samples WHERE channel = ? AND time >= ? ORDER BY time LIMIT 1"
            closing = [
                sample
                for source in self.kinds
                for time, value in self._store.rows(query, source, end)
                for sample in self._closing(source, time, value)
            ]
            self._store.write(
                ("DELETE FROM samples WHERE time >= ?", [(end,)]),
                *((f"DELETE FROM {table} WHERE start >= ?", [(end,)]) for table in ("slots", "battery")),
                (_ADD, closing),
            )
            self._find_ends()

    def _closing(self, source: str, time: float, value: float) -> list[tuple[str, float, float]]:
        """What a sample from after the end tells of the end itself. The last slot needs that."""
        query = "SELECT time, value FROM samples WHERE channel = ? AND time < ? ORDER BY time DESC LIMIT 1"
        if self.kinds[source] == ROWS or not (before := self._store.rows(query, source, self._ends_at)):
            return []
        last_time, last_value = before[0]
        share = 0 if self.may_be_silent(source) else (self._ends_at - last_time) / (time - last_time)
        return [(source, self._ends_at, last_value + share * (value - last_value) if share else last_value)]

    def may_be_silent(self, source: str) -> bool:
        """Its silence counts as no energy: an inverter sleeps at night, and a still value is not sent."""
        return self.wires[source].sleeps or self.wires[source].on_change

    def add(self, source: str, time: float, value: float, *, replaces_last: bool = False) -> None:
        """Samples may come in any order. Of two for one time, the first counts."""
        about = {"taken": instant_text(int(time)), "value": value}
        if time >= self._ends_at:
            if self.last_readings[source] < self._ends_at and time <= self._now() + _AHEAD_S:
                self._store.write((_ADD, self._closing(source, time, value)))
                self.last_readings[source], self._has_news = self._ends_at, True
            return
        if time < min(self.metered_to, self._now()) - self.window_s:
            self._throttled.warn("reading_late", source, **about)
            return
        if time > self._now() + _AHEAD_S and self.kinds[source] != ROWS:
            self._throttled.warn("reading_refused", source, reason="it is from the future", **about)
            return
        query = "SELECT until > ?2 FROM samples WHERE channel = ?1 AND time < ?2 ORDER BY time DESC LIMIT 1"
        is_thinned = time < self.metered_to and self._store.one(query, source, time)
        replaced = [(source, self.last_readings[source])] * replaces_last
        if is_thinned or not self._store.write(
            ("DELETE FROM samples WHERE channel = ? AND time = ?", replaced), (_ADD, [(source, time, value)])
        ):
            self._throttled.note("reading_repeated", source, **about)
            return
        self.last_readings[source], self._has_news = max(time, self.last_readings[source]), True
        self.on_sample(source, time, value)

    def take_back_no_value(self, source: str, time: float) -> None:
        query = "DELETE FROM samples WHERE channel = ? AND time = ? AND value = ?"
        self._store.write((query, [(source, time, NO_VALUE)]))
        self._has_news = True

    def catch_up(self, samples: list[tuple[str, float, float]]) -> None:
        """With a whole file, as at each start. What is old by then is neither late nor repeated."""
        oldest = self._now() - self._keeps_s
        self._store.write((_ADD, [sample for sample in samples if oldest <= sample[1] < self._ends_at]))
        self._has_news = True
        for source, time, _ in samples:
            self.last_readings[source] = max(min(time, self._ends_at), self.last_readings[source])

    def value_before(self, source: str, time: float) -> float | None:
        query = "SELECT value FROM samples WHERE channel = ? AND time < ? ORDER BY time DESC LIMIT 1"
        value: float | None = self._store.one(query, source, time)
        return value

    def read_day(self, day: TradingDay, planned_wh: Ints | int) -> Readings:
        sources = self._sources()
        self._revise(sources)
        slots, starts = slots_of(sources.values(), self._edges(day.start, day.end)), day.slot_starts()
        for name, source in sources.items():
            self._tell_of_faults(name, source, day, slots.quality)
        about = np.broadcast_arrays(planned_wh, day.date.toordinal(), self._wiring, 0 * starts)
        self._store.write(
            (
                "INSERT OR REPLACE INTO slots VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                np.column_stack([starts, *slots[:-1], *about]).tolist(),
            ),
            (_SET_FLOW, np.column_stack([starts, slots.battery_wh])[slots.battery_wh != 0].tolist()),
        )
        self.metered_to = max(self.metered_to, day.end)
        for name, source in sources.items():
            if (fewer := source.thinned(day.start)) is not None:
                self._store.write(
                    ("DELETE FROM samples WHERE channel = ? AND time < ?", [(name, day.start)]),
                    ("INSERT INTO samples VALUES (?, ?, ?, ?)", [(name, *row) for row in fewer.tolist()]),
                )
        if not self.keeps_all:
            self._store.write(
                ("DELETE FROM advice WHERE day < ?", [(str(day.date),)]),
                *((query, [(day.start - self._keeps_s,)]) for query in _FORGET),
            )
        return Readings(day.start, self._slot_s, *slots[:-1])

    def forget_after(self, time: float) -> None:
        """What a clock that was ahead has stamped or metered. A file's rows have stamps of their own."""
        stamped = [(source, time) for source, kind in self.kinds.items() if kind != ROWS]
        self._store.write(
            ("DELETE FROM samples WHERE channel = ? AND time > ?", stamped),
            (
                "DELETE FROM slots WHERE start > ?1 OR day IN (SELECT day FROM slots WHERE start > ?1)",
                [(time,)],
            ),
            ("DELETE FROM battery WHERE start > ?", [(time,)]),
        )
        self._find_ends()

    def revisions(self) -> dict[date, int]:
        """The metered days that later samples have changed, each with a number that every change raises."""
        self._poll()
        if self._has_news:
            self._revise(self._sources())
        rows = self._store.rows("SELECT day, sum(revisions) FROM slots WHERE revisions GROUP BY day")
        return {date.fromordinal(day): count for day, count in rows}

    def revised_day(self, day: TradingDay) -> Readings | None:
        """None unless later samples have changed it."""
        columns = "load_wh, generation_wh, two_way_wh, quality, revisions"
        query = f"SELECT {columns} FROM slots WHERE day = ? ORDER BY start"
        *slots, revisions = _columns(self._store.rows(query, day.date.toordinal()), 5)
        is_revised = revisions.any() and len(revisions) == day.slots
        return Readings(day.start, self._slot_s, *slots) if is_revised else None

    def so_far(self, day: TradingDay) -> tuple[Ints, Ints, np.typing.NDArray[np.bool_]]:
        """Load and generation of a day that is not metered yet, and which slots are over and were read."""
        slots = slots_of(self._sources().values(), self._edges(day.start, day.end))
        is_over = day.slot_starts() + day.slot_s <= self._now()
        return slots.load_wh, slots.generation_wh, is_over & (slots.quality < Quality.UNKNOWN)

    def home_net_wh(self, day: TradingDay, step_s: int) -> Ints:
        """The home apart from its battery, in steps shorter than a slot, until the next day is metered."""
        edges = np.arange(day.start, day.end + 1, step_s, dtype=np.float64)
        steps = slots_of(self._sources().values(), edges)
        return steps.load_wh - steps.generation_wh

    def keep_limits(self, start: int, limit: int, floor: int) -> None:
        """The prices within which the control loop has traded in a slot."""
        query = (
            "INSERT INTO battery VALUES (?, 0, ?, ?) ON CONFLICT (start) DO UPDATE SET most = ?2, least = ?3"
        )
        self._store.write((query, [(start, limit, floor)]))

    def measured(self, day: TradingDay) -> Ints:
        """A row of Measured for each slot of a day that has been read."""
        rows = np.tile(Measured(0, MAX_PRICE, -MAX_PRICE), (day.slots, 1))
        columns = "start, flow_wh, ifnull(most, ?1), ifnull(least, -?1)"
        query = f"SELECT {columns} FROM battery WHERE start BETWEEN ?2 AND ?3"
        for start, *row in self._store.rows(query, MAX_PRICE, day.start, day.end - 1):
            rows[(start - day.start) // self._slot_s] = row
        return rows

    def recall(self, day: TradingDay) -> Readings:
        """A metered day as far as it is still known, without its planned appliances."""
        return self._remembered(day.start, day.end)

    def past(self, start: int, end: int) -> Readings:
        """For forecasts, which are for what is not scheduled, as the plan comes on top of it."""
        past = self._remembered(start, end := end - (end - start) % self._slot_s)
        slots = slots_of(self._sources().values(), self._edges(start, end))
        is_new = (past.slot_starts() >= max(self.metered_to, end - 2 * DAY_S)) | ~past.is_known
        columns = np.where(is_new & (slots.quality < Quality.UNKNOWN), slots[:-1], past.columns)
        return Readings(start, self._slot_s, *columns).to_learn_from()

    def keep_advice(self, day: date, advice_wh: Mapping[str, Ints], *, of_heat: bool = False) -> None:
        """What each device is to draw, or its store of heat to hold. Not in the ledger, which others read."""
        given = {name: values.tolist() for name, values in advice_wh.items()}
        packed = msgspec.msgpack.encode(self.advice(day, of_heat=of_heat) | given)
        self._store.write(
            ("INSERT OR REPLACE INTO advice VALUES (?, ?)", [(f"{day}{' heat' * of_heat}", packed)])
        )

    def advice(self, day: date, *, of_heat: bool = False) -> dict[str, list[int]]:
        packed = self._store.one("SELECT set_points FROM advice WHERE day = ?", f"{day}{' heat' * of_heat}")
        return msgspec.msgpack.decode(packed, type=dict[str, list[int]]) if packed else {}

    def close(self) -> None:
        self._store.close()

    def _edges(self, start: int, end: int) -> Floats:
        return np.arange(start, end + 1, self._slot_s, dtype=np.float64)

    def _sources(self) -> dict[str, Series]:
        self._poll()
        samples = {source: self._store.samples(source) for source in self.kinds}
        heard = np.unique(np.concatenate([[self._now()], *(own.times for own in samples.values())]))
        heard = heard[heard <= self._now()]
        return {
            source: Series(wire, samples[source], heard, self._bounds[source], self._slot_s)
            for source, wire in self.wires.items()
        }

    def _remembered(self, start: int, end: int) -> Readings:
        """From the metered slots, or else the meter file."""
        columns = np.array(self._history.padded(start, end).columns)
        query = (
            "SELECT start, max(load_wh - planned_wh, 0), generation_wh, two_way_wh, quality FROM slots "
            "WHERE start >= ? AND start < ? AND quality < ?"
        )
        starts, *stored = _columns(self._store.rows(query, start, end, Quality.UNKNOWN), 5)
        columns[:, (starts - start) // self._slot_s] = stored
        return Readings(start, self._slot_s, *columns)

    def _revise(self, sources: dict[str, Series]) -> None:
        """Reads all metered slots anew, as one sample can change how many days before it are understood."""
        query = (
            "SELECT start, day, load_wh, generation_wh, two_way_wh, quality, ifnull(flow_wh, 0) "
            "FROM slots LEFT JOIN battery USING (start) WHERE wiring = ? ORDER BY start"
        )
        starts, days, *old = _columns(self._store.rows(query, self._wiring), 7)
        edges = np.union1d(starts, starts + self._slot_s).astype(np.float64)
        if len(starts):
            new = np.array(slots_of(sources.values(), edges))[:, edges.searchsorted(starts)]
            rows = np.column_stack([starts, *new])[revised(Slots(*old), Slots(*new), days)]
            columns = "load_wh = ?2, generation_wh = ?3, two_way_wh = ?4, quality = ?5"
            self._store.write(
                (
                    f"UPDATE slots SET {columns}, revisions = revisions + 1 WHERE start = ?1",
                    rows[:, :-1].tolist(),
                ),
                (_SET_FLOW, rows[:, [0, -1]].tolist()),
            )
            for day in np.unique(days[starts.searchsorted(rows[:, 0])]).tolist():
                self._throttled.note("readings_revised", "meter", day=str(date.fromordinal(day)))
        self._has_news = False

    def _tell_of_faults(self, name: str, source: Series, day: TradingDay, of_home: Ints) -> None:
        edges = self._edges(day.start, day.end)
        missing = np.flatnonzero(np.minimum(source.quality(edges), of_home) == Quality.UNKNOWN)
        # A file's columns are missing together.
        if len(missing) and (source.wire.kind != ROWS or name == LOAD):
            self._throttled.warn(
                "readings_missing", name, slot=day.slot_name(int(missing[0])), slots=len(missing)
            )
        if left_out := _count_in(day, source.times[~source.is_believed & source.has_value]):
            self._throttled.warn("readings_implausible", name, **left_out)
        if breaks := _count_in(day, source.breaks):
            self._throttled.warn("register_reset", name, **breaks)
        if source.wire.channel == GENERATION and source.energy_wh(edges).sum() < -_STANDBY_WH:
            hint = "it was booked as load. If the meter reports generation below zero, set scale = -1"
            self._throttled.warn("generation_negative", name, day=str(day.date), reason=hint)


def _count_in(day: TradingDay, times: Floats) -> dict[str, object]:
    times = times[(times > day.start) & (times <= day.end)]
    return {"taken": instant_text(int(times[0])), "count": len(times)} if len(times) else {}


def _columns(rows: list[tuple[int, ...]], width: int) -> Ints:
    return np.array(rows, np.int64).reshape(-1, width).T
