"""The auction on an FPGA: its driver, the board's agent and a simulated board. See docs/fpga.md."""

from pathlib import Path

DATA = Path(__file__).parent / "data"
CORE_NAME = "wattmesh_auction"
VERILOG = DATA / f"{CORE_NAME}.v"
