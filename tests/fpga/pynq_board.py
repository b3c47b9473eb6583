"""Runs a bundle's agent on the real pynq, with the simulated core where a Zynq has its logic.

This runs in the board's environment, which has no wattmesh. Arguments: the core's library, then the agent's.
"""

import ctypes
import runpy
import sys
from pathlib import Path

import numpy as np
import pynq
from pynq.metadata.runtime_metadata_parser import RuntimeMetadataParser
from pynqmetadata.frontends import Metadata

CORE_ADDRESS, STATUS_WORD = 0x43C00000, 4
CLOCKS_ADDRESS, IO_PLL_WORD = 0xF8000000, 0x108 // 4

library = ctypes.CDLL(sys.argv.pop(1))
library.board_open.restype = ctypes.c_void_p
library.board_read.restype = library.board_write.restype = ctypes.c_int64


class CoreWindow:
    """What `MMIO.array` is on a board: the core's address space in 32-bit words."""

    def __init__(self, core, length):
        self.core, self.words = core, length // 4

    def __getitem__(self, index):
        assert 0 <= index < self.words
        if index == STATUS_WORD:
            library.board_run(self.core, 200)
        return np.uint32(library.board_read(self.core, 4 * index))

    def __setitem__(self, index, word):
        assert 0 <= index < self.words
        assert library.board_write(self.core, 4 * index, ctypes.c_uint32(int(word))) == 0


class SimulatedZynq(pynq.Device):
    arch = "armv7l"

    def __init__(self):
        super().__init__("simulated")
        self.capabilities = {"MEMORY_MAPPED": True}

    def mmap(self, base, length):
        if base == CORE_ADDRESS:
            return CoreWindow(self.core, length)
        assert base == CLOCKS_ADDRESS
        clocks = np.zeros(length // 4, np.uint32)
        clocks[IO_PLL_WORD] = 20 << 12
        return clocks

    def get_bitfile_metadata(self, bitfile_name):
        return RuntimeMetadataParser(Metadata(input=str(Path(bitfile_name).with_suffix(".hwh"))))

    def download(self, bitstream, parser):
        # There is no core until the overlay is loaded.
        self.core = ctypes.c_void_p(library.board_open())
        self.post_download(bitstream, parser)
        print(f"pynq {pynq.__version__} loaded {Path(bitstream.bitfile_name).name}", flush=True)


pynq.Device.active_device = SimulatedZynq()
runpy.run_module("wattmesh_agent", run_name="__main__", alter_sys=True)
