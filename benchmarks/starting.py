"""How soon the command answers. A cold start has an empty numba cache, and is held against version 0.1.0."""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from benchmarks.earlier import ROOT, python_in, unpacked
from benchmarks.measures import Figure, best_of, wattmesh
from wattmesh._demo.street import TERMS, WEEK, unpack_street

RELEASE = "0caeff2"


def figures() -> Iterator[Figure]:
    (seconds,) = best_of(lambda: wattmesh("--help").wall_s)
    yield Figure("wattmesh --help, by the clock", seconds, "s", most=0.3)
    with TemporaryDirectory() as scratch:
        for run in ("first", "second"):
            taken = wattmesh("demo", "--out", f"{scratch}/{run}", NUMBA_CACHE_DIR=f"{scratch}/cache")
            yield Figure(f"the {run} demo on a machine, by the clock", taken.wall_s, "s")
        yield from _cold_starts(Path(scratch))


def _cold_starts(scratch: Path) -> Iterator[Figure]:
    def cold(tree: Path, *arguments: object) -> float:
        shutil.rmtree(scratch / "run", ignore_errors=True)
        return python_in(tree, *arguments, folder=scratch, NUMBA_CACHE_DIR=mkdtemp(dir=scratch)).cpu_s

    release = unpacked(RELEASE, scratch)
    (meters := scratch / "meters").mkdir()
    unpack_street(meters)
    terms = "--timezone", TERMS.timezone, "--import-price", "0.30", "--export-price", "0.08"
    cold(release, "-m", "wattmesh", "init", "street", "--meters", meters, *terms)
    one_day = "simulate", "street", "--start", WEEK.first, "--days", 1, "--out", "run"
    for name, arguments, target in (
        (
            "a cold import of the API and the daemon",
            ("-c", "import wattmesh._api.community, wattmesh_node.daemon"),
            0.5,
        ),
        ("a cold simulate of the street's first day", ("-m", "wattmesh", *one_day), 0.5),
    ):
        ours, released = best_of(*(partial(cold, tree, *arguments) for tree in (ROOT, release)), turns=2)
        yield Figure(name, ours / released, "x", most=target, remark=f"{ours:.2f} s, and {released:.1f} s")
