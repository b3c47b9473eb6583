"""A grid of settings, and runs side by side of which only the figures are kept."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import partial
from itertools import product
from math import ceil, prod
from os import PathLike
from typing import Any, TypeAlias

import numpy as np

from wattmesh._audit.booked import BookedDay
from wattmesh._results.figures import FailedRunError, totals_of
from wattmesh._results.indicators import Indicators
from wattmesh._results.scratch_runs import for_scratch_runs
from wattmesh._results.summary import shortfalls
from wattmesh._results.totals import Totals
from wattmesh_deploy.community.runs import check_covers
from wattmesh_deploy.community.street import Street
from wattmesh_deploy.processes.sweeps import sweep
from wattmesh_node.settings.node import NodeSettings
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.owners import income_on
from wattmesh_protocol.slots import Period

MAX_CASES = 10_000
YEAR_DAYS = 364
"""52 weeks count as a year."""
MEAN_YEAR_DAYS = 365.25

Case: TypeAlias = dict[str, object]
Row: TypeAlias = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Played:
    """Exact amounts, by neighbour."""

    bills: dict[str, int]
    bills_alone: dict[str, int]
    savings: dict[str, int]
    battery_gains: Counter[str]
    income: Counter[str]
    costs: dict[str, int]
    """Each bill less the member's income from plants, with what is in no bill yet, as a saving counts it.
    That is load put off past the last day, and what batteries hold more or less than alone."""
    in_whole_years: dict[str, int]
    """What `costs` came to at the end of the last whole year."""
    indicators: Indicators
    own_indicators: dict[str, Indicators]
    unmetered_slots: Counter[str]
    shortfalls: list[str]

    @property
    def unbilled(self) -> int:
        return sum(self.costs.values()) - sum(self.bills.values()) + self.income.total()


def whole_years(days: int) -> tuple[int, int]:
    """How many, and their days. The days beyond them would weigh one season twice."""
    years = days // YEAR_DAYS
    return years, days if days <= ceil(MEAN_YEAR_DAYS * years) else int(MEAN_YEAR_DAYS * years)


def grid(vary: Mapping[str, Sequence[object]]) -> list[Case]:
    """The last key changes fastest."""
    for key, values in vary.items():
        if not len(values):
            raise InputError(f"{key} has no values. Give it some.")
    if prod(map(len, vary.values())) > MAX_CASES:
        raise InputError(f"That grid has over {MAX_CASES:,} cases. Vary less.")
    return [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]


def plain(value: object) -> object:
    """As JSON can hold it."""
    match value:
        case np.generic() | np.ndarray():
            return plain(value.tolist())
        case Decimal():
            return float(value)
        case Mapping():
            return {key: plain(inner) for key, inner in value.items()}
        case list() | tuple():
            return list(map(plain, value))
        case date() | PathLike():
            return str(value)
    return getattr(value, "__name__", value)


def case_text(case: Case) -> str:
    return ", ".join(f"{key}={plain(value)}" for key, value in case.items())


@contextmanager
def naming(case: Case) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"With {case_text(case)[:300]}: {error}" if case else str(error)) from None


def checked(street: Street, period: Period) -> Street:
    street.check()
    if not any(member.days_in(period).days for member in street.charter.members):
        raise InputError(f"No member trades from {period.first} to {period.last}. Choose other dates.")
    check_covers(street.charter, street.nodes, period)
    return street


def play_all(
    streets: Sequence[Street],
    period: Period,
    *,
    faults: bool = False,
    dask: str | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Played | str]:
    """A run that breaks a promise or fails its audit gives the reason."""
    runs = [for_scratch_runs(street.charter, street.nodes) for street in streets]
    work = partial(_play, runs, period, faults)
    return sweep(work, range(len(runs)), dask, lambda done: on_progress(done, len(runs)))


def _play(
    runs: Sequence[tuple[Charter, list[NodeSettings]]], period: Period, faults: bool, number: int
) -> Played | str:
    totals, in_years = Totals(by_market=False), dict[str, int]()
    unbilled, owners_parts = Counter[str](), Counter[str]()
    years = Period(period.first, whole_years(period.days)[1])

    def costs() -> dict[str, int]:
        cash = {name: totals.bills[name] - totals.income[name] for name in sorted(totals.neighbours)}
        return {name: paid + unbilled[name] - owners_parts[name] for name, paid in cash.items()}

    def on_day(booked: BookedDay) -> None:
        for name in booked.books:
            more = totals.put_off[name].amount - totals.battery_gains[name] - unbilled[name]
            unbilled[name] += more
            if more and name in booked.charter.plants:
                owners_parts.update(income_on(booked.day.date, booked.charter, name, more))
        if booked.day.date in years:
            in_years.update(costs())

    try:
        totals_of(*runs[number], period, on_day, faults=faults, into=totals)
    except FailedRunError as error:
        return str(error)
    names = sorted(totals.neighbours)
    return Played(
        {name: totals.bills[name] for name in names},
        {name: totals.bills_alone[name] for name in names},
        {name: totals.saving_of(name) for name in names},
        totals.battery_gains,
        totals.income,
        costs(),
        in_years,
        totals.indicators,
        totals.own_indicators,
        totals.unmetered_slots,
        shortfalls(totals),
    )
