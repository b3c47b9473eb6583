"""The communities that are measured: the demo's homes, with each hour cut into four equal slots."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from wattmesh._demo.street import TERMS, WEEK, street_meters
from wattmesh_deploy.community.founding import found
from wattmesh_deploy.community.runs import Run, open_run
from wattmesh_deploy.community.templates import Terms
from wattmesh_node.settings.community import COMMUNITY_FILE, load_community
from wattmesh_node.settings.node import load_nodes
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.slots import DAY_S, Period, midnight

SLOTS_A_DAY = 96
START = WEEK.first


def quarter_hours(days_before: int = 42, days_after: int = 42) -> dict[str, Readings]:
    first = midnight(START - timedelta(days=days_before), ZoneInfo(TERMS.timezone))
    hourly = {
        n: r.between(first, first + (days_before + days_after) * DAY_S) for n, r in street_meters().items()
    }
    return {
        name: Readings(first, 900, np.repeat(own.load_wh // 4, 4), np.repeat(own.generation_wh // 4, 4))
        for name, own in hourly.items()
    }


def few_producers(producers: int, consumers: int) -> dict[str, Readings]:
    """Each producer has the panels of fifty homes, so that together they matter to so many consumers."""
    homes = list(quarter_hours(days_before=2, days_after=2).values())
    sunny = [home for home in homes if home.generation_wh.any()]
    meters = {}
    for number in range(producers):
        home = sunny[number % len(sunny)]
        meters[f"producer-{number}"] = replace(home, generation_wh=home.generation_wh * 50)
    for number in range(consumers):
        home = homes[number % len(homes)]
        load_wh = np.roll(home.load_wh, number // len(homes))
        meters[f"consumer-{number}"] = replace(home, load_wh=load_wh, generation_wh=load_wh * 0)
    return meters


@contextmanager
def founded(
    meters: dict[str, Readings],
    members: int | None = None,
    terms: Terms = TERMS,
    households: Sequence[Path] = (),
) -> Iterator[Path]:
    """A folder as `init` makes it."""
    with TemporaryDirectory() as scratch:
        found(Path(scratch, "community"), meters, terms, members, households)
        yield Path(scratch, "community")


@contextmanager
def calling(neighbours: int, members: int) -> Iterator[Path]:
    """The same, but each producer calls so many."""
    with founded(quarter_hours(), members) as folder:
        path = folder / COMMUNITY_FILE
        path.write_text(re.sub(r"(?m)^neighbours = \d+", f"neighbours = {neighbours}", path.read_text()))
        yield folder


@contextmanager
def unsigned_run(folder: Path, days: int) -> Iterator[Run]:
    community = load_community(folder)
    charter = msgspec.structs.replace(community.charter, signed=False)
    with TemporaryDirectory() as out:
        yield open_run(Path(out), charter, load_nodes(community), Period(START, days))


@contextmanager
def run_arguments(folder: Path, days: int) -> Iterator[list[object]]:
    """For `simulate` and `emulate`. The last is the run's folder."""
    with TemporaryDirectory() as out:
        yield [folder, "--start", START, "--days", days, "--out", Path(out)]
