"""meter.db: a live meter's samples, the slots that it has metered, and what the node has asked of devices.

It keeps every sample for two days at most, and then about eight an hour, with those around a gap or a turn.
"""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wattmesh_node.runtime.atomic_files import writing
from wattmesh_node.runtime.private_files import ensure_private_file
from wattmesh_protocol.errors import FailureError, InputError
from wattmesh_protocol.units import Floats

METER_STORE = "meter.db"

# Each makes the next format. A slot of format 1 has no wiring, and so is never read anew.
_STEPS = (
    """
    CREATE TABLE IF NOT EXISTS samples (channel TEXT, time REAL, value REAL, PRIMARY KEY (channel, time))
        WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS slots (start INTEGER PRIMARY KEY, load_wh INTEGER, generation_wh INTEGER);
    CREATE TABLE IF NOT EXISTS advice (day TEXT PRIMARY KEY, set_points BLOB);
    """,
    """
    CREATE TABLE IF NOT EXISTS battery
        (start INTEGER PRIMARY KEY, flow_wh INTEGER, most INTEGER, least INTEGER);
    CREATE TABLE IF NOT EXISTS sources (channel TEXT PRIMARY KEY, place TEXT);
    ALTER TABLE samples ADD COLUMN until REAL;
    ALTER TABLE slots ADD COLUMN two_way_wh INTEGER DEFAULT 0;
    ALTER TABLE slots ADD COLUMN quality INTEGER DEFAULT 0;
    ALTER TABLE slots ADD COLUMN planned_wh INTEGER DEFAULT 0;
    ALTER TABLE slots ADD COLUMN day INTEGER;
    ALTER TABLE slots ADD COLUMN wiring INTEGER;
    ALTER TABLE slots ADD COLUMN revisions INTEGER DEFAULT 0;
    """,
)
FORMAT = len(_STEPS)


class Samples(NamedTuple):
    times: Floats
    values: Floats
    thinned: Floats
    """The times of those that stand for all that once came between them and the next."""


class Store:
    def __init__(self, path: Path, *, read_only: bool) -> None:
        self._path = path
        with self._failing():
            if not read_only:
                with writing(path):
                    ensure_private_file(path)
            self._db = sqlite3.connect(f"{path.resolve().as_uri()}{'?mode=ro' * read_only}", uri=True)
            if not 0 <= (version := self.one("PRAGMA user_version")) <= FORMAT:
                raise InputError(f"{path}: has format {version}, not {FORMAT}. Upgrade wattmesh.")
            if not read_only:
                self._db.executescript(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; "
                    f"BEGIN; {''.join(_STEPS[version:])} PRAGMA user_version = {FORMAT}; COMMIT;"
                )

    def rows(self, query: str, *parameters: object) -> list[Any]:
        with self._failing():
            return self._db.execute(query, parameters).fetchall()

    def one(self, query: str, *parameters: object) -> Any:
        return next(chain.from_iterable(self.rows(query, *parameters)), None)

    def samples(self, source: str) -> Samples:
        thinned = self.rows("SELECT time FROM samples WHERE channel = ? AND until > time", source)
        with self._failing():
            rows = self._db.execute("SELECT time, value FROM samples WHERE channel = ? ORDER BY 1", (source,))
            times, values = np.fromiter(chain.from_iterable(rows), np.float64).reshape(-1, 2).T
        return Samples(times, values, np.ravel(thinned))

    def write(self, *changes: tuple[str, Iterable[Sequence[object]]]) -> int:
        """Runs each statement for each of its rows, all or none. Tells how many rows the last has changed."""
        with self._failing(), self._db:
            return [self._db.executemany(*change).rowcount for change in changes][-1]

    def name_sources(self, places: Mapping[str, str]) -> None:
        """A source that has been moved, as from `load` to `grid`, takes its samples to its new name."""
        left = {place: name for name, place in self.rows("SELECT * FROM sources") if name not in places}
        moves = [
            (name, left.pop(place))
            for name, place in places.items()
            if place in left and not self.one("SELECT 1 FROM samples WHERE channel = ? LIMIT 1", name)
        ]
        self.write(
            ("UPDATE samples SET channel = ? WHERE channel = ?", moves),
            ("DELETE FROM sources WHERE channel = ?", [(former,) for _, former in moves]),
            ("INSERT OR REPLACE INTO sources VALUES (?, ?)", places.items()),
        )

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise FailureError(f"{self._path}: cannot be used ({error}). Check the disk.") from error
