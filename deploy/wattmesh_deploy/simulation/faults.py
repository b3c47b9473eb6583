"""What goes wrong in a simulation, all drawn from one seed."""

import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from wattmesh_protocol.slots import HOUR_S

_MAX_PARTITIONS_A_DAY = 1.5


@dataclass(frozen=True, slots=True)
class Partition:
    start: float
    end: float
    side: frozenset[str]
    one_way: bool

    def cuts(self, sender: str, receiver: str) -> bool:
        leaves, enters = sender in self.side, receiver in self.side
        return leaves and not enters if self.one_way else leaves != enters


class Faults:
    """Times are seconds of simulated time. Nothing goes wrong from `heals_at` on."""

    def __init__(self, seed: int, names: Sequence[str], gates: Sequence[float], heals_at: float) -> None:
        self._draw = draw = random.Random(seed)
        self.heals_at = heals_at
        self.injected: Counter[str] = Counter()
        # Each seed has weather of its own: some faults are fierce, and others absent.
        self._loss = draw.choice((0, 0.02, 0.1, 0.25))
        self._repeat = draw.choice((0, 0.02, 0.2))
        self._delay = draw.choice((0.02, 0.1, 0.3))
        self._crash = draw.choice((0.001, 0.003, 0.006))
        skew_s = draw.choice((0.5, 5, 14))
        self.skew_s = {name: draw.uniform(-skew_s, skew_s) for name in names}
        self.injected["skewed clocks"] = len(names)
        count = (
            round(draw.uniform(0, _MAX_PARTITIONS_A_DAY) * heals_at / (24 * HOUR_S)) if len(names) > 1 else 0
        )
        self._upcoming = sorted((self._partition(names, gates) for _ in range(count)), key=lambda p: -p.start)
        self._standing: list[Partition] = []

    def _partition(self, names: Sequence[str], gates: Sequence[float]) -> Partition:
        # Deals take moments, so a partition at a time drawn evenly would hardly ever fall within one.
        start = self._draw.choice(gates) + self._draw.uniform(-5, 20)
        side = frozenset(self._draw.sample(names, self._draw.randint(1, len(names) - 1)))
        return Partition(start, start + self._duration_s(), side, one_way=self._draw.random() < 0.5)

    def _duration_s(self) -> float:
        longest_s = self._draw.choices((5, 60, HOUR_S, 30 * HOUR_S), weights=(10, 6, 3, 1))[0]
        return self._draw.uniform(0, longest_s)

    def delays_s(self, now: float, sender: str, receiver: str) -> list[float]:
        """One delay for each copy of a frame that arrives. Unequal delays reorder frames."""
        if now >= self.heals_at:
            return [0.0]
        if self._is_cut(now, sender, receiver):
            self.injected["frames cut off"] += 1
            return []
        if self._happens("frames lost", self._loss):
            return []
        copies = 2 if self._happens("frames repeated", self._repeat) else 1
        return [
            self._duration_s()
            if self._happens("frames delayed", self._delay)
            else self._draw.uniform(0, 0.05)
            for _ in range(copies)
        ]

    def crashes(self, now: float, weight: float) -> bool:
        return now < self.heals_at and self._happens("crashes", self._crash * weight)

    def downtime_s(self, now: float) -> float:
        return min(self._duration_s(), max(0.0, self.heals_at - now))

    def _happens(self, fault: str, chance: float) -> bool:
        happens = self._draw.random() < chance
        if happens:
            self.injected[fault] += 1
        return happens

    def _is_cut(self, now: float, sender: str, receiver: str) -> bool:
        while self._upcoming and self._upcoming[-1].start <= now:
            self._standing = [*(p for p in self._standing if p.end > now), self._upcoming.pop()]
            self.injected["one-way partitions" if self._standing[-1].one_way else "partitions"] += 1
        return any(now < p.end and p.cuts(sender, receiver) for p in self._standing)
