"""Lays spans of energy on equal intervals, losing none."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wattmesh_formats.series.spans import Spans
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.network_limits import QUARTER_S
from wattmesh_protocol.slots import DAY_S, HOUR_S, instant_text
from wattmesh_protocol.units import Floats, Ints

MAX_INTERVALS = 6_000_000

_MAX_MISSING = 0.2


@dataclass(frozen=True, slots=True)
class Grid:
    edges: Ints

    @classmethod
    def under(cls, path: Path, all_spans: list[Spans]) -> "Grid":
        if not all_spans:
            raise InputError(f"{path}: has no readings. Export the data again.")
        start = min(int(spans.start[0]) for spans in all_spans)
        end = max(int(spans.end[-1]) for spans in all_spans)
        step = int(np.gcd.reduce([spans.interval_s for spans in all_spans]))
        if not all(spans.interval_s and (spans.start[0] - start) % step == 0 for spans in all_spans):
            step = QUARTER_S
            start -= start % step
        if (end - start) // step > MAX_INTERVALS:
            raise InputError(
                f"{path}: runs from {instant_text(start)} to {instant_text(end)}, over the limit of "
                f"{MAX_INTERVALS:,} intervals. Mend a wrong date, or export a shorter period."
            )
        return cls(np.arange(start, end + step, step, dtype=np.int64))

    @property
    def start(self) -> int:
        return int(self.edges[0])

    @property
    def step_s(self) -> int:
        return int(self.edges[1] - self.edges[0])

    def spread(self, spans: Spans, amounts: Floats) -> Floats:
        """Each span's amount, shared evenly over its time."""
        if np.array_equal(spans.start, self.edges[:-1]) and np.array_equal(spans.end, self.edges[1:]):
            return amounts
        after = amounts.cumsum()
        times = np.column_stack([spans.start, spans.end]).ravel()
        totals = np.column_stack([np.append(0, after[:-1]), after]).ravel()
        return np.asarray(np.diff(np.interp(self.edges, times, totals)), np.float64)

    def covered(self, spans: Spans) -> NDArray[np.bool_]:
        return self.spread(spans, (spans.end - spans.start).astype(np.float64)) > 0.5

    def too_many(self, missing: NDArray[np.bool_]) -> bool:
        """To fill without being told how."""
        return bool(missing.sum() > max(DAY_S // self.step_s, _MAX_MISSING * len(missing)))

    def gap_text(self, missing: NDArray[np.bool_], all_spans: list[Spans]) -> str:
        first = int(self.edges[missing.argmax()])
        before = [
            (spans.end[at], spans.lines[at])
            for spans in all_spans
            for at in np.flatnonzero(spans.end <= first)[-1:]
        ]
        line = f", after line {max(before)[1]}" if before and max(before)[1] else ""
        gaps = np.count_nonzero(np.diff(missing.astype(np.int8), prepend=0) == 1)
        hours = missing.sum() * self.step_s / HOUR_S
        return (
            f"{missing.sum():,} of {len(missing):,} intervals missing ({round(hours, 2):,g} h in {gaps:,} "
            f"{'gap' if gaps == 1 else 'gaps'}), the first at {instant_text(first)}{line}"
        )


def whole_wh(energy: Floats) -> Ints:
    """What rounding takes from one interval it gives to the next, so the sum stays."""
    return np.array(np.diff(np.rint(np.round(energy, 6).cumsum()), prepend=0), np.int64)
