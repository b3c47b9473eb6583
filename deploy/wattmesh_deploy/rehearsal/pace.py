"""The time that a rehearsal's processes share. It waits for the slowest, so that none falls behind."""

import mmap
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

TICK_WALL_S = 0.01
PATIENCE_TICKS = 500
"""One that is late for longer is taken for stopped or dead. Ticks stretch when the whole machine stalls."""

_OFFSET, _HORIZON, _DUES = range(3)


@dataclass(frozen=True, slots=True)
class ClockHandle:
    """What a process needs to share the time. It must inherit the descriptor."""

    descriptor: int
    speed: int
    number: int


class SharedTime:
    """Runs at its speed up to a horizon, which the `Timekeeper` moves on. Each cell has one writer."""

    def __init__(self, handle: ClockHandle, wall: Callable[[], float] = time.monotonic) -> None:
        self._handle, self._wall = handle, wall
        self._cells = memoryview(mmap.mmap(handle.descriptor, 0)).cast("d")

    def now(self) -> float:
        # In the reverse of the order in which they are written, or the time could leap and fall back.
        horizon = self._cells[_HORIZON]
        return min(horizon, self._cells[_OFFSET] + self._wall() * self._handle.speed)

    def hold_for(self, instant: float) -> None:
        """This process has done all that is due before then."""
        self._cells[_DUES + self._handle.number] = instant


class Timekeeper(SharedTime):
    """Lets the time run no more than `lead_s` past what any process still has to do."""

    def __init__(
        self, handle: ClockHandle, opening: float, lead_s: float, wall: Callable[[], float] = time.monotonic
    ) -> None:
        super().__init__(handle, wall)
        self._lead_s, self._waited_ticks = lead_s, 0
        self._given_up: set[tuple[int, float]] = set()
        for cell in range(_HORIZON, len(self._cells)):
            self._cells[cell] = opening
        self._cells[_OFFSET] = opening - wall() * handle.speed

    def tick(self) -> None:
        cells, dues = self._cells, set(enumerate(self._cells[_DUES:]))
        horizon, run_s = cells[_HORIZON], self._wall() * self._handle.speed
        now = min(horizon, cells[_OFFSET] + run_s)
        if now == horizon:
            # The time for which it stood is never made up.
            cells[_OFFSET] = horizon - run_s
        late = {(handle, due) for handle, due in dues - self._given_up if due + self._lead_s <= now}
        self._waited_ticks = self._waited_ticks + 1 if late else 0
        if self._waited_ticks > PATIENCE_TICKS:
            self._given_up, self._waited_ticks = self._given_up & dues | late, 0
        earliest = min([now, *(due for _, due in dues - self._given_up)])
        cells[_HORIZON] = max(horizon, earliest + self._lead_s)


@contextmanager
def clock_handles(count: int, speed: int) -> Iterator[list[ClockHandle]]:
    with tempfile.TemporaryFile() as file:
        file.truncate(8 * (_DUES + count))
        yield [ClockHandle(file.fileno(), speed, number) for number in range(count)]


@contextmanager
def ticking(keeper: Timekeeper) -> Iterator[None]:
    ended = threading.Event()

    def keep() -> None:
        while not ended.wait(TICK_WALL_S):
            keeper.tick()

    thread = threading.Thread(target=keep, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
