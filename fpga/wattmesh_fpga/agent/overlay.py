"""Loads the bitstream with PYNQ."""

from pathlib import Path

from .driver import BoardError, Bus
from .registers import SPAN_BYTES

# The core's name in the block design of build.tcl.
_CELL = "auction"


def load_overlay(bitstream: Path) -> Bus:
    for path in (bitstream, bitstream.with_suffix(".hwh")):
        if not path.is_file():
            raise BoardError(f"{path}: is missing. Run build.tcl in Vivado, and copy it here.")
    from pynq import MMIO, Overlay  # type: ignore[import-not-found]

    cells = Overlay(str(bitstream)).ip_dict
    if _CELL not in cells:
        raise BoardError(f'{bitstream}: has no core named "{_CELL}". Build it with this bundle\'s build.tcl.')
    bus: Bus = MMIO(cells[_CELL]["phys_addr"], SPAN_BYTES)
    return bus
