"""A simulated board: the core's Verilog under Verilator, behind the same driver as a real one."""

import ctypes
import struct
from collections.abc import Sequence
from ctypes import c_int64, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path

from wattmesh_fpga import VERILOG
from wattmesh_fpga.agent.driver import BoardError, Driver, Game, Result
from wattmesh_fpga.agent.registers import STATUS
from wattmesh_fpga.verilate import library_of
from wattmesh_protocol.errors import InputError

_CYCLES_PER_POLL = 200
_SIGNATURES = {
    "board_open": (c_void_p, []),
    "board_close": (None, [c_void_p]),
    "board_run": (None, [c_void_p, c_uint32]),
    "board_bus_cycles": (c_uint64, [c_void_p]),
    "board_read": (c_int64, [c_void_p, c_uint32]),
    "board_write": (c_int64, [c_void_p, c_uint32, c_uint32]),
}


@cache
def load_simulator(verilog: Path) -> ctypes.CDLL:
    path = library_of(verilog)
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be loaded ({error}). Remove it, and it is built anew.") from None
    for name, (result, arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


class SimulatedBoard:
    def __init__(self, verilog: Path = VERILOG) -> None:
        self._library = load_simulator(verilog)
        self._board = self._library.board_open()

    def play(self, games: Sequence[Game]) -> list[Result]:
        return Driver(self).play(games)

    def close(self) -> None:
        self._library.board_close(self._board)

    @property
    def bus_cycles(self) -> int:
        """Cycles spent on transfers so far."""
        return int(self._library.board_bus_cycles(self._board))

    def read(self, offset: int) -> int:
        if offset == STATUS:
            # A real clock runs on between two polls.
            self._library.board_run(self._board, _CYCLES_PER_POLL)
        return _answered(self._library.board_read(self._board, offset))

    def write(self, offset: int, data: bytes) -> None:
        for index, (word,) in enumerate(struct.iter_unpack("<I", data)):
            _answered(self._library.board_write(self._board, offset + 4 * index, word))


def _answered(answer: int) -> int:
    if answer < 0:
        raise BoardError("the core hangs: its bus does not answer")
    return answer
