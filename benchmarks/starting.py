"""How soon a command answers, and a node trades. A cold start has an empty numba cache, as the first has."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from benchmarks.cars import HOUSEHOLDS
from benchmarks.communities import START, founded, quarter_hours
from benchmarks.daemon import on_free_ports
from benchmarks.measures import Figure, best_of, wattmesh
from wattmesh._demo.street import TERMS
from wattmesh_node.settings.community import NODE_FILE


def figures() -> Iterator[Figure]:
    (seconds,) = best_of(lambda: wattmesh("--help").wall_s)
    yield Figure("wattmesh --help, by the clock", seconds, "s", most=0.3)
    with TemporaryDirectory() as scratch:
        for run in ("first", "second"):
            taken = wattmesh("demo", "--out", f"{scratch}/{run}", NUMBA_CACHE_DIR=f"{scratch}/cache")
            yield Figure(f"the {run} demo on a machine, by the clock", taken.wall_s, "s")
    with founded(quarter_hours(), 1) as folder:
        yield _first_start("a plain member's first start, beside a later one", folder)
    with founded(quarter_hours(), 1, households=HOUSEHOLDS[:1]) as folder:
        yield _first_start("    with a car that also gives back, and a task", folder)
    with founded(quarter_hours(), 1, replace(TERMS, battery_wh=10_000)) as folder:
        (settings,) = folder.glob(f"nodes/*/{NODE_FILE}")
        before, after = settings.read_text().split("\n[battery]")
        settings.write_text(f'{before}\n[battery]\ncontrol = "planned"\n{after}')
        yield _first_start("    with a planned battery", folder)


def _first_start(name: str, folder: Path) -> Figure:
    """An import compiles nothing, so this is all of `wattmesh node`, for a lone member and one day."""
    on_free_ports(folder, 1)
    (node,), caches = folder.glob("nodes/*"), list[str]()

    def warm() -> float:
        with TemporaryDirectory() as scratch:
            copy = shutil.copytree(folder, Path(scratch, "community")) / node.relative_to(folder)
            return wattmesh("node", copy, "--start", START, "--days", 1, NUMBA_CACHE_DIR=caches[-1]).cpu_s

    def cold() -> float:
        caches.append(mkdtemp(dir=folder.parent))
        return warm()

    cold_s, warm_s = best_of(cold, warm, turns=2)
    return Figure(name, cold_s / warm_s, "x", most=6, remark=f"{cold_s:.1f} s beside {warm_s:.1f} s")
