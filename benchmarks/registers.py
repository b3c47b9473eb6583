"""What two registers and unknown slots cost a day of 100 members, beside the last commit without them."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.communities import START, founded, quarter_hours
from benchmarks.earlier import ROOT, python_in, unpacked
from benchmarks.measures import Figure, Taken
from wattmesh_orchestrator.accounts.readings import Quality, Readings

NETTED = "42935a9"
MEMBERS, DAYS, TURNS = 100, 7, 3


def figures() -> Iterator[Figure]:
    def simulated(tree: Path, community: Path, days: int) -> Taken:
        shutil.rmtree(out := Path(scratch, "run"), ignore_errors=True)
        flags = "--start", START, "--days", days, "--out", out, "--processes", 1
        return python_in(tree, "-m", "wattmesh", "simulate", community, *flags, folder=Path(scratch))

    netted = quarter_hours()
    apart = {name: _by_two_registers(readings) for name, readings in netted.items()}
    with TemporaryDirectory() as scratch, founded(netted, MEMBERS) as old, founded(apart, MEMBERS) as new:
        cases = (unpacked(NETTED, Path(scratch)), old), (ROOT, old), (ROOT, new)
        # The first turn fills numba's cache, and the least of each figure counts.
        turns = [
            [[simulated(*case, days)[1:3] for days in (1, 1 + DAYS)] for case in cases] for _ in range(TURNS)
        ]
    first, whole = np.min(turns, axis=0).transpose(1, 2, 0)
    day_s, peak_mb = ((whole[0] - first[0]) / DAYS).tolist(), whole[1].tolist()
    for case, name in ((1, "the same files"), (2, "two registers and gaps")):
        yield Figure(
            f"{name}: each further day", day_s[case] / day_s[0], "x", most=1.1, remark=f"{day_s[case]:.2f} s"
        )
        yield Figure(
            f"{name}: memory", peak_mb[case] / peak_mb[0], "x", most=1.1, remark=f"{peak_mb[case]:.0f} MB"
        )


def _by_two_registers(own: Readings) -> Readings:
    """Where load and generation are within a factor of two, a quarter of the lesser goes both ways."""
    lesser_wh = np.minimum(own.load_wh, own.generation_wh)
    two_way_wh = lesser_wh // 4 * (abs(own.net_wh) < lesser_wh)
    is_known = np.arange(len(own.load_wh)) % 1000 >= 10
    registers = ((side_wh + two_way_wh) * is_known for side_wh in (own.import_wh, own.export_wh))
    return Readings.of_registers(
        own.start, own.slot_s, *registers, np.where(is_known, Quality.MEASURED, Quality.UNKNOWN)
    )
