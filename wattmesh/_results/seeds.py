"""Plays one community for many seeds, and keeps a few figures of each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import msgspec

from wattmesh._results.figures import FailedRunError, totals_of
from wattmesh._results.indicators import Indicators
from wattmesh._results.scratch_runs import for_scratch_runs
from wattmesh_deploy.community.runs import check_covers
from wattmesh_deploy.processes.sweeps import sweep
from wattmesh_node.settings.node import NodeSettings
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import Period

MAX_SEEDS = 100_000


@dataclass(frozen=True, slots=True)
class SeedResult:
    seed: int
    saving: int = 0
    traded_wh: int = 0
    failure: str | None = None
    """The promise that was broken, or the audit's first finding."""
    unmetered_slots: dict[str, int] = field(default_factory=dict)
    indicators: Indicators = field(default_factory=Indicators)


def sweep_seeds(
    charter: Charter,
    nodes: Sequence[NodeSettings],
    period: Period,
    seeds: Sequence[int],
    *,
    faults: bool,
    dask: str | None,
    on_progress: Callable[[int], None] = lambda done: None,
) -> list[SeedResult]:
    if not seeds or seeds[MAX_SEEDS:]:
        raise InputError(f"There are {'too many' if seeds else 'no'} seeds. Give 1 to {MAX_SEEDS:,}.")
    check_covers(charter, nodes, period)
    return sweep(partial(_play, *for_scratch_runs(charter, nodes), period, faults), seeds, dask, on_progress)


def _play(charter: Charter, nodes: list[NodeSettings], period: Period, faults: bool, seed: int) -> SeedResult:
    try:
        totals = totals_of(msgspec.structs.replace(charter, seed=seed), nodes, period, faults=faults)
    except FailedRunError as error:
        return SeedResult(seed, failure=str(error))
    unmetered = dict(totals.unmetered_slots)
    return SeedResult(seed, totals.saving, totals.traded_wh.total(), None, unmetered, totals.indicators)
