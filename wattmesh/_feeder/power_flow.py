"""Runs many power flows on one network, and keeps each one's extremes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array

from wattmesh._feeder.network import LINES, TRANSFORMERS, Network
from wattmesh_protocol.units import Floats, Ints

_CELLS_AT_ONCE = 500_000
_TOLERANCE_PU = 1e-6


EXTREMES = ("min_voltage_pu", "max_voltage_pu", "max_transformer_loading", "max_line_loading")
MIN_VOLTAGE, MAX_VOLTAGE, TRANSFORMER, LINE, LOSSES_W = range(5)
"""The rows of `Flows`: the EXTREMES, and then the losses."""


@dataclass(frozen=True, slots=True)
class Flows:
    """A column for each power flow."""

    values: Floats
    """NaN where it did not converge, or the network has no such part."""
    ids: Ints
    """For each of the EXTREMES, the node or branch that has it."""

    @classmethod
    def unsolved(cls, count: int) -> Self:
        return cls(np.full((len(EXTREMES) + 1, count), np.nan), np.zeros((len(EXTREMES), count), np.int64))

    @property
    def failed(self) -> NDArray[np.bool_]:
        return np.asarray(np.isnan(self.values[LOSSES_W]))

    def breaches(self, band: float) -> NDArray[np.bool_]:
        """For each of the EXTREMES, where it is out of its range."""
        low, high, transformer, line, _ = self.values
        return np.array([low < 1 - band, high > 1 + band, transformer > 1, line > 1])

    def failed_or_breached(self, band: float) -> NDArray[np.bool_]:
        return np.asarray(self.failed | self.breaches(band).any(axis=0))

    def put(self, columns: NDArray[Any], other: Self) -> None:
        self.values[:, columns], self.ids[:, columns] = other.values, other.ids


class Feeder:
    def __init__(self, network: Network, nodes: list[int], power_factor: float) -> None:
        """Puts one load of constant power at each of `nodes`."""
        parts, loads = network.parts, initialize_array(DatasetType.input, ComponentType.sym_load, len(nodes))
        taken = np.concatenate([rows["id"] for rows in parts.values()])
        loads["id"] = np.setdiff1d(np.arange(len(taken) + len(nodes)), taken)[: len(nodes)]
        loads["node"], loads["status"], loads["type"] = nodes, 1, LoadGenType.const_power
        loads["p_specified"] = loads["q_specified"] = 0
        self._model = PowerGridModel({**parts, ComponentType.sym_load: loads})
        self._var_per_w = float(np.tan(np.arccos(power_factor)))
        self._ids = {kind.value: rows["id"] for kind, rows in parts.items()}
        self._is_live = np.isin(self._ids["node"], network.live_nodes)
        self._batch = max(1, _CELLS_AT_ONCE // len(taken))

    def name_of(self, number: int) -> str:
        return next(f"{kind} {number}" for kind, ids in self._ids.items() if number in ids)

    def flows(self, power_w: Floats) -> Flows:
        """For a row of each node's power. The quicker method gives up sooner, so Newton's tries again."""
        flows = Flows.unsolved(len(power_w))
        for method in ("iterative_current", "newton_raphson"):
            left = np.flatnonzero(flows.failed)
            for first in range(0, len(left), self._batch):
                rows = left[first : first + self._batch]
                flows.put(rows, self._solve(power_w[rows], method))
        return flows

    def _solve(self, power_w: Floats, method: str) -> Flows:
        update = {"p_specified": power_w}
        if self._var_per_w:
            # Inductive both ways, as motors are, and inverters that hold the voltage down.
            update["q_specified"] = np.abs(power_w) * self._var_per_w
        branches = [kind for kind in (*TRANSFORMERS, *LINES) if kind in self._ids]
        wanted: Any = {"node": ["u_pu"], "source": ["p"], **{kind: ["loading"] for kind in branches}}
        output: Any = self._model.calculate_power_flow(
            update_data={ComponentType.sym_load: update},
            calculation_method=method,
            error_tolerance=_TOLERANCE_PU,
            output_component_types=wanted,
            continue_on_batch_error=True,
        )
        voltages, nodes = output["node"]["u_pu"][:, self._is_live], self._ids["node"][self._is_live]
        flows = Flows.unsolved(len(power_w))
        values, ids = flows.values, flows.ids
        values[MIN_VOLTAGE], ids[MIN_VOLTAGE] = voltages.min(axis=1), nodes[voltages.argmin(axis=1)]
        values[MAX_VOLTAGE], ids[MAX_VOLTAGE] = voltages.max(axis=1), nodes[voltages.argmax(axis=1)]
        for row, kinds in ((TRANSFORMER, TRANSFORMERS), (LINE, LINES)):
            for kind in filter(branches.__contains__, kinds):
                loading = np.where(np.isfinite(loading := output[kind]["loading"]), loading, -1)
                is_higher = (highest := loading.max(axis=1)) >= np.fmax(values[row], 0)
                values[row, is_higher] = highest[is_higher]
                ids[row, is_higher] = self._ids[kind][loading.argmax(axis=1)[is_higher]]
        values[LOSSES_W] = output["source"]["p"].sum(axis=1) - power_w.sum(axis=1)
        if self._model.batch_error:
            values[:, self._model.batch_error.failed_scenarios] = np.nan
        return flows
