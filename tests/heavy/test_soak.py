import gc
import os
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.runs.fault_seeds import check_seed
from tests.support import street_run
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_protocol.charter import MARKETS

pytestmark = pytest.mark.soak

SEEDS = int(os.environ.get("SOAK_SEEDS", 1000))


def test_memory_and_open_files_stay_flat_over_a_year(tmp_path):
    samples = {}

    def sample(done):
        if done in (5 * 60, 5 * 360):
            gc.collect()
            resident_mb = (
                int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20
            )
            samples[done // 5] = (
                resident_mb,
                len(gc.get_objects()),
                len(list(Path("/proc/self/fd").iterdir())),
            )

    run = street_run(
        tmp_path, start=date(2016, 8, 1), days=364, forecast="past", battery_wh=3000, markets=MARKETS
    )
    simulate(run, on_progress=sample)
    megabytes, objects, files = (late - early for early, late in zip(samples[60], samples[360], strict=True))
    print(f"Five nodes, from day 60 to day 360: {megabytes:+.1f} MB, {objects:+} objects, {files:+} files")
    # One object kept for each member and day would make 1,500.
    assert megabytes < 3 and objects < 600 and files == 0


@pytest.mark.parametrize("seed", range(SEEDS))
def test_no_promise_breaks(seed):
    with TemporaryDirectory() as folder:
        assert check_seed(Path(folder), seed)
