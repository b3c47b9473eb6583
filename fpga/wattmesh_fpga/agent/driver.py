"""Plays games on the core, through anything that reads and writes as `pynq.MMIO` does."""

import struct
import time
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from . import registers

START_WITHIN_S = 1.0
"""No game of a call starts later than this, which leaves the node time to answer its peers."""

# More than any game takes, even on one lane.
_MAX_CYCLES = 1_500_000
_ENERGIES = range(2**registers.ENERGY_BITS)
_PRICES = range(-(2 ** (registers.PRICE_BITS - 1)), 2 ** (registers.PRICE_BITS - 1))
_STEPS = range(2**registers.STEP_BITS)
_LOT = (_ENERGIES, _PRICES, _PRICES, _STEPS, range(1, registers.MAX_SUB_GAMES + 1))
_BID = (_ENERGIES, _PRICES, _PRICES, _STEPS)


class BoardError(Exception):
    """The board is absent, hangs, has the wrong core or answers wrongly."""


class Bus(Protocol):
    def read(self, offset: int) -> int: ...

    def write(self, offset: int, data: bytes) -> None: ...


class Game(NamedTuple):
    lot: Sequence[int]
    bids: Sequence[Sequence[int]]
    rounds: int

    def fits(self) -> bool:
        return (
            _within([self.rounds], [range(1, registers.MAX_ROUNDS + 1)])
            and _within(self.lot, _LOT)
            and len(self.bids) <= registers.MAX_BIDDERS
            and all(_within(bid, _BID) for bid in self.bids)
        )


class Result(NamedTuple):
    awards: list[list[int]]
    rounds: int
    cycles: int


class Driver:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus

    def play(self, games: Sequence[Game]) -> list[Result]:
        """The results of the first games: at least one, and as many as there was time for."""
        last_start = time.monotonic() + START_WITHIN_S
        if not all(game.fits() for game in games):
            raise BoardError("a game is too large for the core")
        # Before each call, since another program may have loaded its own overlay.
        self._check_core()
        self._write(registers.CONTROL, [registers.RESET])
        results = []
        for game in games:
            self._start(game)
            self._wait()
            results.append(self._result())
            if time.monotonic() > last_start:
                break
        return results

    def _check_core(self) -> None:
        identity = self._bus.read(registers.IDENTITY)
        if identity != registers.CORE_IDENTITY:
            raise BoardError(f"the wrong core: its identity is {identity:#010x}")
        version = self._bus.read(registers.VERSION)
        if version != registers.CORE_VERSION:
            raise BoardError(f"the wrong core: its version is {version}, not {registers.CORE_VERSION}")

    def _start(self, game: Game) -> None:
        self._write(registers.ENERGY, [*game.lot, len(game.bids), game.rounds])
        self._write(registers.BIDS, [value for bid in game.bids for value in bid])
        self._write(registers.CONTROL, [registers.START])

    def _wait(self) -> None:
        # The core's own count tells a hang from a busy host, where a timer could not.
        cycles = -1
        while (status := self._bus.read(registers.STATUS)) & registers.BUSY:
            before, cycles = cycles, self._bus.read(registers.CYCLES)
            if not before < cycles <= _MAX_CYCLES:
                raise BoardError(f"the core hangs, at cycle {cycles}")
        if status & registers.REFUSED:
            raise BoardError("the core refused a write")

    def _result(self) -> Result:
        read = self._bus.read
        count = read(registers.AWARD_COUNT)
        if count > registers.MAX_AWARDS:
            raise BoardError(f"a wrong answer: {count} awards")
        rows = range(registers.AWARDS, registers.AWARDS + count * registers.ROW_BYTES, registers.ROW_BYTES)
        awards = [[read(row), read(row + 4), _signed(read(row + 8))] for row in rows]
        return Result(awards, read(registers.ROUNDS_PLAYED), read(registers.CYCLES))

    def _write(self, offset: int, words: Sequence[int]) -> None:
        if words:
            self._bus.write(offset, struct.pack(f"<{len(words)}i", *words))


def _within(values: Sequence[int], spans: Sequence[range]) -> bool:
    return len(values) == len(spans) and all(
        type(value) is int and span.start <= value < span.stop
        for value, span in zip(values, spans, strict=True)
    )


def _signed(word: int) -> int:
    return word - 2**32 if word >= 2**31 else word
