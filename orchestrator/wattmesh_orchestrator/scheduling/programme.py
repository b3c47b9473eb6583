"""Households as one mixed-integer programme, for whatever couples their appliances.

cvxpy is slow to load, so import this module only where it is used.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import cvxpy
import numpy as np
from scipy import sparse  # type: ignore[import-untyped, unused-ignore]

from wattmesh_orchestrator.scheduling.choices import (
    DRAIN,
    GAIN,
    HIGH,
    LOW,
    MOST_IN,
    MOST_OUT,
    SKIPPED,
    START,
    WEAR,
    YIELD,
    HomeDay,
    Schedule,
)
from wattmesh_protocol.errors import FailureError
from wattmesh_protocol.units import Floats

cp: Any = cvxpy

# Amounts are scaled to suit the solver's tolerances.
COST_SCALE = 1e-6
# Bounded by nodes and not by time, so that the same input gives the same plan.
SOLVER_OPTIONS = {"solver": "HIGHS", "threads": 1, "mip_rel_gap": 1e-7, "mip_max_nodes": 2000}


def cheapest_together(
    homes: Sequence[HomeDay], import_price: Floats, export_price: Floats, limit_wh: float | None = None
) -> list[Schedule]:
    """The cheapest schedules for homes behind one meter, whose export price is at most its import price."""
    programme = Programme(homes)
    programme.minimise(programme.bill(import_price, export_price, limit_wh))
    return programme.schedules()


def least_cost(homes: Sequence[HomeDay], import_price: Floats, export_price: Floats) -> float:
    """An amount that no schedules of these homes can beat: the optimum with its binaries relaxed."""
    programme = Programme(homes, whole=False)
    return programme.minimise(programme.bill(import_price, export_price)) / COST_SCALE


def nearest_within_limit(home: HomeDay, wanted_wh: Floats, prices: Floats) -> Schedule:
    """The schedule closest to this flexible load. Prices break ties."""
    programme = Programme([home])
    load = programme.flexible[0]
    ties = prices / (10 * max(1.0, np.abs(prices).max()))
    programme.minimise(cp.norm1(load - wanted_wh) + ties @ load + cp.sum(programme.discharged) / 100)
    return programme.schedules()[0]


class Programme:
    """Eqs. 2-19 for all homes at once, with a row for each appliance."""

    def __init__(self, homes: Sequence[HomeDay], whole: bool = True) -> None:
        self._homes = homes
        self._limited = any(home.limit_wh is not None for home in homes)
        self.constraints: list[Any] = []
        self._one_way: list[Any] = []
        self.shortfall: Any = cp.Constant(0)
        self.flexible = self._add_tasks() + self._add_runs(whole) + self._add_stores(whole)
        for index, home in enumerate(homes):
            if home.limit_wh is not None:
                least_wh, most_wh = home.room_wh()
                self.constraints += [self.flexible[index] >= least_wh, self.flexible[index] <= most_wh]

    def bill(self, import_price: Floats, export_price: Floats, limit_wh: float | None = None) -> Any:
        net = cp.sum(self.flexible, axis=0) + sum(home.base_wh for home in self._homes)
        if limit_wh is not None:
            self.constraints.append(cp.abs(net) <= limit_wh)
        spread = np.maximum(import_price - export_price, 0)
        return COST_SCALE * (export_price @ net + spread @ cp.pos(net) + self.wear)

    def minimise(self, objective: Any) -> float:
        """Where the connection cannot carry everything, first sheds as little as it can."""
        least = self._solve(objective, [self.shortfall <= 0])
        if least is None and self._limited and (shed_wh := self._solve(self.shortfall, [])) is not None:
            least = self._solve(objective, [self.shortfall <= shed_wh + 1e-3])
        if least is None:
            raise FailureError("The solver found no schedule within the connection limit.")
        return least

    def schedules(self) -> list[Schedule]:
        stored = self._stored.value
        schedules, task, option, store = [], 0, 0, 0
        for home in self._homes:
            tasks, first, stores = len(home.task_names), home.choices.run_first, len(home.store_names)
            taken = [self._taken.value[option:][a:b] for a, b in pairwise(first)]
            runs = [
                a + row.argmax() if row.max() > 0.5 else SKIPPED for a, row in zip(first, taken, strict=False)
            ]
            schedules.append(
                Schedule(
                    np.array(self._tasks.value[task : task + tasks], order="C"),
                    np.array(runs, np.int64),
                    np.array(stored[store : store + stores], order="C"),
                )
            )
            task, option, store = task + tasks, option + first[-1], store + stores
        return schedules

    def _solve(self, objective: Any, more: list[Any]) -> float | None:
        """Eq. 14 seldom binds and its binaries are slow, so they are added only if it is broken."""
        for one_way in ([], self._one_way):
            problem = cp.Problem(cp.Minimize(objective), self.constraints + more + one_way)
            problem.solve(**SOLVER_OPTIONS)
            if problem.status not in cp.settings.SOLUTION_PRESENT:
                return None
            if not self._one_way or np.minimum(self._charged.value, self.discharged.value).max() < 1e-6:
                break
        return float(problem.value)

    def _rows(self, field: str) -> tuple[Floats, Any]:
        """All homes' rows of one array, and the matrix that sums them by home.

        A last row of zeros belongs to nobody: cvxpy takes no empty variable.
        """
        arrays = [getattr(home.choices, field) for home in self._homes]
        rows = np.concatenate([*arrays, np.zeros((1, *arrays[0].shape[1:]))])
        return rows, _summing([len(array) for array in arrays], len(rows))

    def _missing(self, shape: tuple[int, ...], weight: Floats | float) -> Any:
        if not self._limited:
            return 0
        missing = cp.Variable(shape, nonneg=True)
        self.shortfall += cp.sum(cp.multiply(weight, missing))
        return missing

    def _add_tasks(self) -> Any:
        (most, by_home), (need, _) = self._rows("task_most"), self._rows("task_need")
        self._tasks = cp.Variable(most.shape, bounds=[np.zeros_like(most), most])
        self.constraints.append(cp.sum(self._tasks, axis=1) + self._missing(need.shape, 1.0) == need)
        return by_home @ self._tasks

    def _add_runs(self, whole: bool) -> Any:
        options, by_home = self._rows("run_options")
        counts = [*(count for home in self._homes for count in np.diff(home.choices.run_first)), 1]
        self._taken = (
            cp.Variable(len(options), boolean=True) if whole else cp.Variable(len(options), nonneg=True)
        )
        skipped = self._missing((len(counts),), options[np.cumsum(counts) - 1].sum(axis=1))
        self.constraints.append(_summing(counts, len(options)) @ self._taken + skipped == 1)
        homes, slots = len(self._homes), options.shape[1]
        option, slot = options.nonzero()
        cells = (by_home.T @ np.arange(homes)).astype(np.int64)[option] * slots + slot
        spread = sparse.csr_array((options[option, slot], (cells, option)), (homes * slots, len(options)))
        return cp.reshape(spread @ self._taken, (homes, slots), order="C")

    def _add_stores(self, whole: bool) -> Any:
        (slots, by_home), (specs, _) = self._rows("store_slots"), self._rows("store_specs")
        specs[-1, [GAIN, YIELD]] = 1
        most_in, most_out = slots[:, MOST_IN], slots[:, MOST_OUT]
        zeros = np.zeros_like(most_in)
        charged = self._charged = cp.Variable(zeros.shape, bounds=[zeros, most_in])
        self.discharged = cp.Variable(zeros.shape, bounds=[zeros, most_out])
        if whole:
            charging = cp.Variable(zeros.shape, boolean=True)
            self._one_way.append(charged <= cp.multiply(most_in, charging))
            self._one_way.append(self.discharged <= cp.multiply(most_out, 1 - charging))
        self._stored = cp.multiply(specs[:, [GAIN]], charged) - cp.multiply(
            1 / specs[:, [YIELD]], self.discharged
        )
        level = cp.Variable(zeros.shape, bounds=[slots[:, LOW], slots[:, HIGH]])
        before = cp.hstack([specs[:, [START]], level[:, :-1]])
        # Dearer than a task's, or a store would be left short in order to feed a task.
        missing = self._missing(zeros.shape, 1.01)
        self.constraints.append(level == before + self._stored - slots[:, DRAIN] + missing)
        self.wear = specs[:, WEAR] @ cp.sum(self.discharged, axis=1)
        return by_home @ (charged - self.discharged)


def _summing(counts: Sequence[int], columns: int) -> Any:
    """The matrix that adds up consecutive groups of these sizes."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(counts), columns))
