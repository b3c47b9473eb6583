"""Kernels that play on an FPGA board. The package behind them is imported only when one is chosen."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from wattmesh_node.runtime.logs import Log
from wattmesh_node.settings.board import (
    BOARD_KERNELS,
    BUNDLE_HINT,
    REAL_BOARD,
    SIMULATED_BOARD,
    BoardSettings,
)
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.auction.game import Kernel
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL, load_kernel
from wattmesh_protocol.errors import InputError, missing_extra

if TYPE_CHECKING:
    from wattmesh_fpga.kernel import Board


def software_for(kernel_name: str) -> Kernel:
    """The kernel of that name, or the one that stands behind a board."""
    return load_kernel(DEFAULT_KERNEL if kernel_name in BOARD_KERNELS else kernel_name)


def prepare(kernel_name: str) -> None:
    """Finds or builds what the kernel needs, so that no deal pays for it. A fork may follow."""
    if kernel_name == SIMULATED_BOARD:
        from wattmesh_fpga import VERILOG
        from wattmesh_fpga.simulated import load_simulator

        load_simulator(VERILOG)
    elif kernel_name == REAL_BOARD and find_spec("msgpack") is None:
        raise missing_extra("The link to a board", "fpga")


def board_opener(kernel_name: str, board: BoardSettings | None) -> Callable[[], "Board"]:
    if kernel_name == REAL_BOARD and board is None:
        raise InputError(f'The kernel "{REAL_BOARD}" needs a [board] table in node.toml. {BUNDLE_HINT}')
    prepare(kernel_name)
    if kernel_name == REAL_BOARD and board is not None:
        from wattmesh_fpga.remote import RemoteBoard

        return lambda: RemoteBoard(board.address, board.board_key, board.secret)
    from wattmesh_fpga.simulated import SimulatedBoard

    return SimulatedBoard


@contextmanager
def open_kernel(settings: NodeSettings, log: Log) -> Iterator[Kernel]:
    name, software = settings.kernel, software_for(settings.kernel)
    if name not in BOARD_KERNELS:
        yield software
        return
    from wattmesh_fpga.kernel import BoardKernel

    with closing(BoardKernel(board_opener(name, settings.board), software, log.bind(kernel=name))) as kernel:
        yield kernel
