"""Runs a bundle's agent on the real pynq, with the simulated core where a Zynq has its logic.

This runs in the board's environment, which has no wattmesh. Arguments: the core's library, then the agent's.
"""

import ctypes
import runpy
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pynq
from pynq.metadata.runtime_metadata_parser import RuntimeMetadataParser
from pynqmetadata.frontends import Metadata

CORE_ADDRESS, STATUS_WORD, IO_PLL_CTRL = 0x43C00000, 4, 0xF8000108

library = ctypes.CDLL(sys.argv.pop(1))
library.board_open.restype = ctypes.c_void_p
library.board_read.restype = library.board_write.restype = ctypes.c_int64


class Window:
    """What `MMIO.array` is on a board: 32-bit words of the physical address space."""

    def __init__(self, zynq, base, length):
        self.zynq, self.base, self.words = zynq, base, length // 4

    def __getitem__(self, index):
        if isinstance(index, slice):
            return Window(self.zynq, self.base + 4 * index.start, 4 * (index.stop - index.start))
        assert 0 <= index < self.words
        if self.base != CORE_ADDRESS:
            return np.uint32(self.zynq.memory[self.base + 4 * index])
        if index == STATUS_WORD:
            library.board_run(self.zynq.core, 200)
        return np.uint32(library.board_read(self.zynq.core, 4 * index))

    def __setitem__(self, index, word):
        assert 0 <= index < self.words
        if self.base != CORE_ADDRESS:
            self.zynq.memory[self.base + 4 * index] = int(word)
        else:
            assert library.board_write(self.zynq.core, 4 * index, ctypes.c_uint32(int(word))) == 0


class SimulatedZynq(pynq.Device):
    arch = "armv7l"

    def __init__(self):
        super().__init__("simulated")
        self.capabilities = {"MEMORY_MAPPED": True}
        self.memory = defaultdict(int, {IO_PLL_CTRL: 20 << 12})

    def mmap(self, base, length):
        return Window(self, base, length)

    def get_bitfile_metadata(self, bitfile_name):
        return RuntimeMetadataParser(Metadata(input=str(Path(bitfile_name).with_suffix(".hwh"))))

    def download(self, bitstream, parser):
        # There is no core until the overlay is loaded.
        self.core = ctypes.c_void_p(library.board_open())
        self.post_download(bitstream, parser)
        print(f"pynq {pynq.__version__} loaded {Path(bitstream.bitfile_name).name}", flush=True)


pynq.Device.active_device = SimulatedZynq()
runpy.run_module("wattmesh_agent", run_name="__main__", alter_sys=True)
