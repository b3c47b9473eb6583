"""An emulated home: power that changes each minute, a battery, and the meters of both.

Its random swings are assumed, not measured. They add up to each slot's load and generation in the meter file.
"""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import sub
from typing import NamedTuple

from wattmesh_deploy.rehearsal.battery import EmulatedBattery

# The standard deviation of the logarithm of power, and how much of a swing is left a minute later.
_LOAD_SWING, _GENERATION_SWING, _PERSISTENCE = 0.5, 0.2, 0.9
_STEP_S = 5
"""The meter nets no flows that lie further apart."""


@dataclass(frozen=True, slots=True)
class HomeSpec:
    name: str
    seed: int
    start: int
    slot_s: int
    load_wh: list[int]
    generation_wh: list[int]
    battery: EmulatedBattery | None

    @property
    def end(self) -> int:
        return self.start + len(self.load_wh) * self.slot_s


class Minute(NamedTuple):
    """A row of the home's own record. Import and discharge are positive."""

    start: int
    grid_wh: int
    battery_wh: int
    charge_wh: int
    steered_s: int
    """For how long the battery followed a set-point."""
    import_wh: int
    export_wh: int


@dataclass(slots=True)
class Registers:
    """A meter that counts each direction apart, and shows whole Wh."""

    _forward_wh: float = 0
    _backward_wh: float = 0

    def count(self, flow_wh: float) -> None:
        if flow_wh > 0:
            self._forward_wh += flow_wh
        else:
            self._backward_wh -= flow_wh

    @property
    def shown_wh(self) -> tuple[int, int]:
        return round(self._forward_wh), round(self._backward_wh)


def by_minute(slots_wh: Sequence[int], minutes: int, swing: float, draw: random.Random) -> Iterator[float]:
    """Wh for each minute. They wander, and add up to each slot's."""
    level = 0.0
    for slot_wh in slots_wh:
        weights = []
        for _ in range(minutes):
            level = _PERSISTENCE * level + draw.gauss(0, swing * math.sqrt(1 - _PERSISTENCE**2))
            weights.append(math.exp(level))
        scale = slot_wh / sum(weights)
        yield from (weight * scale for weight in weights)


class Home:
    def __init__(self, spec: HomeSpec) -> None:
        draw, minutes = random.Random(f"{spec.seed} {spec.name}"), spec.slot_s // 60
        load_wh = by_minute(spec.load_wh, minutes, _LOAD_SWING, draw)
        generation_wh = by_minute(spec.generation_wh, minutes, _GENERATION_SWING, draw)
        self._need_wh = [load - generation for load, generation in zip(load_wh, generation_wh, strict=True)]
        self._start = spec.start
        self._steered_s, self._recorded_wh = 0.0, (0, 0, 0, 0)
        self._grid, self._flow = Registers(), Registers()
        self.time: float = spec.start
        self.battery = replace(spec.battery) if spec.battery else None
        self.record: list[Minute] = []

    @property
    def registers_wh(self) -> tuple[int, int, int, int]:
        """Imported, exported, discharged and charged so far."""
        return *self._grid.shown_wh, *self._flow.shown_wh

    def run_until(self, instant: float) -> None:
        step_s = _STEP_S if self.battery else 60
        while self.time < instant and (minute := len(self.record)) < len(self._need_wh):
            start, need_w, given_wh = self._start + 60 * minute, self._need_wh[minute] * 60, 0.0
            end = min(instant, start + ((self.time - start) // step_s + 1) * step_s)
            if self.battery:
                self._flow.count(given_wh := self.battery.run(self.time, end, need_w))
                self._steered_s += max(0, min(end, self.battery.steered_until) - self.time)
            self._grid.count(need_w * (end - self.time) / 3600 - given_wh)
            self.time = end
            if end == start + 60:
                self._close_minute(start)

    def _close_minute(self, start: int) -> None:
        import_wh, export_wh, out_wh, in_wh = map(sub, self.registers_wh, self._recorded_wh)
        charge_wh = round(self.battery.charge_wh) if self.battery else 0
        flows_wh, steered_s = (import_wh - export_wh, out_wh - in_wh), round(self._steered_s)
        self.record.append(Minute(start, *flows_wh, charge_wh, steered_s, import_wh, export_wh))
        self._recorded_wh, self._steered_s = self.registers_wh, 0
