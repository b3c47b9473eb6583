"""Writes the core's Verilog where the package keeps it."""

from argparse import ArgumentParser

from fpga.core.top import DEFAULT_LANES, verilog_of
from wattmesh_fpga import VERILOG
from wattmesh_fpga.agent.registers import MAX_BIDDERS

parser = ArgumentParser(description=__doc__)
parser.add_argument("--lanes", type=int, default=DEFAULT_LANES, help="how many bids rise in one cycle")
lanes = parser.parse_args().lanes
if not 1 <= lanes <= MAX_BIDDERS:
    parser.error(f"--lanes is {lanes}. It must lie from 1 to {MAX_BIDDERS}.")
VERILOG.write_text(verilog_of(lanes))
