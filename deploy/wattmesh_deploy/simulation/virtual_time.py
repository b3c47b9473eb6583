"""An event loop whose time jumps to the next timer, so that a year of waiting costs nothing."""

import asyncio
import selectors

# Timers a year away are further apart as floats than asyncio's own margin, and would never come due.
_MARGIN_S = 1e-6


class StalledError(Exception):
    """Every task waits for something that will never come."""


class _Jumper(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise StalledError
        self.now += timeout + _MARGIN_S
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._jumper = _Jumper()
        super().__init__(self._jumper)

    def time(self) -> float:
        return self._jumper.now
