"""How soon the command answers."""

from collections.abc import Iterator

from benchmarks.measures import Figure, best_of, wattmesh


def figures() -> Iterator[Figure]:
    (seconds,) = best_of(lambda: wattmesh("--help").wall_s)
    yield Figure("wattmesh --help, by the clock", seconds, "s", most=0.3)
