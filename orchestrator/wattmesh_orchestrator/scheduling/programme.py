"""Homes behind one meter as a mixed-integer programme (Eqs. 2-19), for whatever couples their appliances.

HiGHS takes time and memory to load, so import this module only where it is used.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wattmesh_orchestrator.scheduling.choices import (
    DRAIN,
    GAIN,
    HIGH,
    KEPT,
    LOW,
    MOST_IN,
    MOST_OUT,
    RESERVE,
    SKIPPED,
    START,
    TILT,
    WEAR,
    WORTH,
    YIELD,
    Schedule,
)
from wattmesh_orchestrator.scheduling.layout import Home
from wattmesh_orchestrator.scheduling.solver import Group, Solver
from wattmesh_protocol.units import PRICE_SCALE, Floats, Ints

_FINEST_MINUTES = 30


class StoreColumns(NamedTuple):
    charged: Ints
    discharged: Ints
    level: Ints


class Programme:
    """Runs and the direction of a flow are whole choices today and tomorrow, and relaxed after that."""

    def __init__(self, homes: Sequence[Home], *, repeats: bool = False) -> None:
        """If the horizon `repeats`, each store begins with whatever it ends with."""
        self.solver = solver = Solver()
        self._repeats = repeats
        self._outlook = outlook = homes[0].outlook
        self._near = int(outlook.horizon.midnights[:2][-1]) + 1
        self._lowest_price = np.minimum(outlook.import_price, outlook.export_price)
        # What the connection cannot carry is shed, at a price that no saving can make up for.
        dearest = np.abs([outlook.import_price, outlook.export_price]).max()
        self._penalty = 20.0 * max(dearest, PRICE_SCALE, outlook.peak.prices.max() if outlook.peak else 0)
        self._base_wh = sum(home.base_wh for home in homes)
        self.meter = solver.rows(-self._base_wh, -self._base_wh)
        self._reach = np.zeros((2, outlook.horizon.slots))
        self._given_up: list[tuple[Ints, Floats]] = []
        self.loads = [self._add_connection(home) for home in homes]
        """For each home, the rows to which its flexible load adds."""
        self._readers = [self._add_home(home, rows) for home, rows in zip(homes, self.loads, strict=True)]

    def close(self) -> None:
        outlook, solver = self._outlook, self.solver
        most_in, most_out = np.maximum(self._reach + np.array([self._base_wh, -self._base_wh]), 0)
        self.imported = solver.columns(0, most_in, outlook.import_price)
        self.exported = solver.columns(0, most_out, -outlook.export_price)
        solver.put(self.meter, self.imported, -1)
        solver.put(self.meter, self.exported)
        solver.balance(self.meter, np.where(self._base_wh < 0, self.exported, self.imported))
        self._one_way(
            self.imported, self.exported, most_in, most_out, outlook.export_price > outlook.import_price
        )
        # Only what would be exported is given up, even where an import is paid for.
        for given_up, generation_wh in self._given_up:
            self._one_way(
                self.imported, given_up, most_in, generation_wh, outlook.import_price < 0, self.meter.size
            )
        if peak := outlook.peak:
            under = solver.rows(-np.inf, -peak.margin_wh)
            solver.put(under, self.imported)
            solver.put(under, self.exported, -1)
            solver.put(under, solver.columns(peak.paid_wh, np.inf, peak.prices)[peak.months], -1)
        solver.close()

    @property
    def net_wh(self) -> Floats:
        net_wh: Floats = self.solver.values[self.imported] - self.solver.values[self.exported]
        return net_wh

    def schedules(self) -> list[Schedule]:
        return [read(self.solver.values) for read in self._readers]

    def add_store(
        self, slots: Floats, specs: Floats, rows: Ints, *, is_limited: bool = False
    ) -> StoreColumns:
        solver, count = self.solver, slots.shape[1]
        charged = solver.columns(0, slots[MOST_IN])
        discharged = solver.columns(0, slots[MOST_OUT], specs[WEAR] + TILT * count / specs[YIELD])
        level = solver.columns(slots[LOW], slots[HIGH], TILT)
        solver.put(rows, charged)
        solver.put(rows, discharged, -1)
        start_wh = 0 if self._repeats else specs[START] * specs[KEPT]
        change = np.append(start_wh, np.zeros(count - 1)) - slots[DRAIN]
        balance = solver.rows(change, change)
        solver.put(balance, level)
        first = 0 if self._repeats else 1
        solver.put(balance[first:], np.roll(level, 1)[first:], -specs[KEPT])
        # Around a circle, one level follows from nothing.
        solver.balance(balance[1 - first :], level[1 - first :])
        solver.put(balance, charged, -slots[GAIN])
        solver.put(balance, discharged, 1 / specs[YIELD])
        if is_limited:
            # Dearer than a task's, or a store would be left short in order to feed a task.
            solver.put(balance, solver.columns(0, np.full(count, np.inf), 2.1 * self._penalty), -1)
        rewarded = slots[WORTH].nonzero()[0]
        held = solver.rows(0, np.full(len(rewarded), np.inf))
        solver.put(held, level[rewarded])
        solver.put(held, solver.columns(0, specs[RESERVE], -slots[WORTH, rewarded]), -1)
        self._reach += slots[[MOST_IN, MOST_OUT]]
        returned = slots[GAIN] * specs[YIELD]
        pays_to_waste = self._lowest_price * (1 - returned) + specs[WEAR] * returned < 0
        self._one_way(charged, discharged, slots[MOST_IN], slots[MOST_OUT], pays_to_waste)
        return StoreColumns(charged, discharged, level)

    def _add_connection(self, home: Home) -> Ints:
        """Where the base alone breaks the limit, nothing may add to it, and to lessen it comes first."""
        solver, base_wh, rows = self.solver, home.base_wh, self.meter
        if (limit_wh := home.limit_wh) is not None:
            rows = solver.rows(base_wh * 0, 0)
            room_wh = -limit_wh - base_wh, limit_wh - base_wh
            drawn = solver.columns(np.minimum(room_wh[0], 0.0), np.maximum(room_wh[1], 0.0))
            solver.put(rows, drawn, -1)
            solver.balance(rows, drawn)
            solver.put(self.meter, drawn)
            for sign, over_wh in ((1, -room_wh[1]), (-1, room_wh[0])):
                over = np.flatnonzero(over_wh > 0)
                within = solver.rows(-np.inf, -over_wh[over])
                solver.put(within, drawn[over], sign)
                solver.put(within, solver.columns(0, over_wh[over], self._penalty / 4), -1)
            if not home.household.curtails:
                self._lowest_price = np.where(room_wh[0] > 0, -self._penalty, self._lowest_price)
        if home.household.curtails:
            solver.put(rows, given_up := solver.columns(0, home.generation_wh, TILT))
            self._given_up.append((given_up, home.generation_wh.astype(np.float64)))
            self._reach[0] += home.generation_wh
        return rows

    def _add_home(self, home: Home, rows: Ints) -> Callable[[Floats], Schedule]:
        solver, choices, is_limited = self.solver, home.choices, home.limit_wh is not None
        task, slot = choices.task_most.nonzero()
        drawn = solver.columns(0, choices.task_most[task, slot], TILT * slot)
        needs = solver.rows(choices.task_need, choices.task_need)
        solver.put(rows[slot], drawn)
        solver.put(needs[task], drawn)
        solver.put(needs, solver.columns(0, choices.task_need * is_limited, self._penalty))
        self._reach[0] += choices.task_most.sum(axis=0)
        runs = [self._add_run(*run, rows=rows, may_skip=is_limited) for run in choices.runs.tolist()]
        stores = [
            self.add_store(slots, specs, rows, is_limited=is_limited)
            for slots, specs in zip(choices.store_slots, choices.store_specs, strict=True)
        ]

        def read(values: Floats) -> Schedule:
            schedule = choices.idle()
            schedule.tasks[task, slot] = values[drawn].clip(0)
            schedule.starts[:] = [starts[values[taken].argmax()] for starts, taken in runs]
            gains, yields = choices.store_slots[:, GAIN], choices.store_specs[:, YIELD]
            for stored, gain, yield_, store in zip(schedule.stored, gains, yields, stores, strict=True):
                stored[:] = values[store.charged] * gain - values[store.discharged] / yield_
            return schedule

        return read

    def _add_run(self, *run: int, rows: Ints, may_skip: bool) -> tuple[Ints, Ints]:
        """The starts at which it meets the edge of a slot or of its window, and a column for each."""
        (power_w, minutes, earliest, latest), solver, horizon = run, self.solver, self._outlook.horizon
        length, every = horizon.slot_minutes, np.arange(earliest, latest + 1)
        # Beside own generation or a limit, the best start may lie within a slot.
        step = min(length, _FINEST_MINUTES) if earliest < horizon.midnight else length
        is_edge = (every % step == 0) | ((every + minutes) % step == 0)
        is_edge[[0, -1]] = True
        first, last = max(0, earliest // length), min(horizon.slots, -((latest + minutes) // -length))
        so_far = np.arange(first, max(first, last) + 1) * length - every[is_edge, None]
        energy_wh = np.diff(power_w * so_far.clip(0, minutes) // 60)
        starts, total_wh = (
            np.append(every[is_edge], [SKIPPED] * may_skip).astype(np.int64),
            power_w * minutes / 60,
        )
        taken = solver.columns(
            0, 1, total_wh * np.where(starts == SKIPPED, self._penalty, TILT * starts / length)
        )
        solver.put(solver.rows(1, 1), taken)
        option, slot = energy_wh.nonzero()
        solver.put(rows[first + slot], taken[option], energy_wh[option, slot])
        self._reach[0, first:last] += energy_wh.max(axis=0)
        solver.groups += [Group(taken, taken)] * (earliest < horizon.midnight)
        return starts, taken

    def _one_way(
        self,
        one: Ints,
        other: Ints,
        most: Floats,
        other_most: Floats,
        where: NDArray[np.bool_],
        whole: int = 0,
    ) -> None:
        """Keeps two flows from running at once (Eq. 14), where that could pay. So many slots are `whole`."""
        solver, slots = self.solver, np.flatnonzero(where & (most > 0) & (other_most > 0))
        either = solver.rows(1, np.ones(len(slots)))
        switches = [solver.columns(0, np.ones(len(slots))) for _ in range(2)]
        for flow, limit, switch in zip((one, other), (most, other_most), switches, strict=True):
            solver.put(either, switch)
            solver.put(within := solver.rows(-np.inf, np.zeros(len(slots))), flow[slots])
            solver.put(within, switch, -limit[slots])
        near, flows = slots < max(whole, self._near), np.column_stack([one[slots], other[slots]])
        solver.groups += map(Group, np.column_stack(switches)[near], flows[near])
