"""A linear programme for HiGHS, built from arrays, in which some groups of columns take exactly one."""

from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from wattmesh_protocol.units import AMOUNT_SCALE, Floats, Ints

_COST_SCALE = 1e-3
_GAP = _COST_SCALE * AMOUNT_SCALE / 500
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    # Devex. The default's exact weights for the first basis cost more than the few steps from there.
    "simplex_dual_edge_weight_strategy": 1,
    "mip_abs_gap": _GAP,
    "mip_rel_gap": 0,
    # Bounded by nodes and not by time, so that the same input gives the same plan.
    "mip_max_nodes": 200,
    # These count as no nodes. With so few groups they find nothing better, and can outlast a deadline.
    "mip_allow_restart": False,
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")},
}
# A search of more takes many seconds, in which the node would seem silent.
_MOST_SEARCHED = 12


class Group(NamedTuple):
    """Exactly one of its columns is 1, and lets its flow run."""

    columns: Ints
    flows: Ints


class Solver:
    """Costs are prices. With few groups, amounts are right to a fifth of a cent."""

    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._cells: list[Floats] = []
        self._sizes = [0, 0]
        self._highs: Any = None
        self._basic: list[tuple[Ints, Ints]] = []
        self.groups: list[Group] = []
        self.values: Floats = np.empty(0)

    def columns(self, low: ArrayLike, high: ArrayLike, cost: ArrayLike = 0.0) -> Ints:
        return self._add(self._columns, 0, low, high, cost)

    def rows(self, low: ArrayLike, high: ArrayLike) -> Ints:
        return self._add(self._rows, 1, low, high)

    def put(self, rows: Ints, columns: Ints, factor: ArrayLike = 1.0) -> None:
        self._cells.append(_side_by_side(rows, columns, factor))

    def balance(self, rows: Ints, columns: Ints) -> None:
        """Each of these columns is likely to take up what the others leave in its row.

        The simplex method begins with them in its basis, which spares it a step for each.
        """
        self._basic.append((rows, columns))

    def bounds(self, columns: Ints) -> Floats:
        return np.array([self._low[columns], self._high[columns]])

    def bound(self, columns: Ints, low: ArrayLike, high: ArrayLike) -> None:
        _, lows, highs = _side_by_side(columns, low, high)
        self._low[columns], self._high[columns] = lows, highs
        self._highs.changeColsBounds(len(columns), columns, lows, highs)

    def relaxed(self) -> float:
        return self._run() / _COST_SCALE

    def minimise(self, *, search: bool = True) -> float:
        """The least cost, or infinity. A dive from the relaxed optimum is mostly as good, and far quicker."""
        least = self._run()
        if least == np.inf or self._first_split() is None:
            return least / _COST_SCALE
        chosen = np.concatenate([group.columns for group in self.groups])
        found, values = self._dive(chosen), self.values
        if search and found > least + _GAP and (len(self.groups) <= _MOST_SEARCHED or found == np.inf):
            self._highs.changeColsIntegrality(len(chosen), chosen, np.ones(len(chosen), np.uint8))
            is_better = self._run() < found
            self._highs.changeColsIntegrality(len(chosen), chosen, np.zeros(len(chosen), np.uint8))
            if is_better:
                # Solved again, as the search is blind to the tiny prices that settle ties.
                self._fix(chosen, self.values[chosen].round())
                found, values = self._dive(chosen, self._run()), self.values
        self.values = values
        return found / _COST_SCALE

    def close(self) -> None:
        """Ends the building."""
        (self._low, self._high, cost), (row_low, row_high) = np.hstack(self._columns), np.hstack(self._rows)
        cells = np.hstack(self._cells)
        rows, columns, factors = cells[:, cells[0].argsort(kind="stable")]
        self._highs = highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in _OPTIONS.items():
            highs.setOptionValue(option, value)
        highs.addVars(len(cost), self._low, self._high)
        highs.changeColsCost(len(cost), np.arange(len(cost)), _COST_SCALE * cost)
        starts = rows.searchsorted(np.arange(len(row_low)))
        highs.addRows(len(row_low), row_low, row_high, len(rows), starts, columns.astype(np.int32), factors)
        status, basis = highspy.HighsBasisStatus, highspy.HighsBasis()
        by_row, by_column = np.full(len(row_low), status.kBasic), np.full(len(cost), status.kLower)
        for rows, columns in self._basic:
            by_row[rows], by_column[columns] = status.kLower, status.kBasic
        basis.row_status, basis.col_status, basis.alien = by_row.tolist(), by_column.tolist(), False
        highs.setBasis(basis)

    def _run(self) -> float:
        self._highs.run()
        info = self._highs.getInfo()
        if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            return np.inf
        self.values = np.array(self._highs.getSolution().col_value)
        return float(info.objective_function_value)

    def _first_split(self) -> Group | None:
        return next((group for group in self.groups if (self.values[group.flows] > 1e-6).sum() > 1), None)

    def _dive(self, chosen: Ints, cost: float = 0.0) -> float:
        """Gives each group that is split the cheaper of its two likeliest columns, and then frees all."""
        while cost < np.inf and (group := self._first_split()):
            tried = []
            for taken in np.eye(len(group.columns))[self.values[group.flows].argsort(kind="stable")[-2:]]:
                self._fix(group.columns, taken)
                tried.append((self._run(), taken, self.values))
            cost, taken, self.values = min(tried, key=lambda one: one[0])
            self._fix(group.columns, taken)
        self._highs.changeColsBounds(len(chosen), chosen, self._low[chosen], self._high[chosen])
        return cost

    def _fix(self, columns: Ints, values: Floats) -> None:
        self._highs.changeColsBounds(len(columns), columns, values, values)

    def _add(self, blocks: list[Floats], axis: int, *fields: ArrayLike) -> Ints:
        blocks.append(_side_by_side(*fields))
        self._sizes[axis] += blocks[-1].shape[1]
        return np.arange(self._sizes[axis] - blocks[-1].shape[1], self._sizes[axis])


def _side_by_side(*fields: ArrayLike) -> Floats:
    block = np.empty((len(fields), np.broadcast(*fields).size))
    for row, field in zip(block, fields, strict=True):
        row[:] = field
    return block
