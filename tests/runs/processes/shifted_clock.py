"""The command line, on a clock that is ahead by the seconds in a file: `shifted_clock.py FILE ARGUMENTS`."""

import runpy
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    true_time, shift = time.time, Path(sys.argv.pop(1))
    time.time = lambda: true_time() + float(shift.read_text())
    runpy.run_module("wattmesh", run_name="__main__")
