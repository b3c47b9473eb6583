"""A home's power within its slots, as far as a battery can tell, and the battery's model run on that.

These swings are all that the model needs, also after a correction, and tell less of the home than minutes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wattmesh_orchestrator.accounts.battery import Battery, Marks
from wattmesh_orchestrator.accounts.battery_kinds import ModelledBattery, PlannedBattery
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.tables import Cell, table
from wattmesh_protocol.units import Ints

STEP_S = 60
"""In shorter steps, meters that count whole Wh or send at different times would show false swings."""
_ROUNDING_WH = 2


class Swing(NamedTuple):
    """A part of a slot in which the home only draws or only feeds, within its battery's power or not."""

    slot: Cell
    span_s: Cell
    need_wh: Cell


SWING = Swing(*range(3))


class Served(NamedTuple):
    flow_wh: Ints
    two_way_wh: Ints
    """Of the grid meter. Both are by slot."""
    level: int


def swings_of(need_wh: Ints, battery: Battery, slot_s: int) -> Ints:
    """From the home's need, apart from its battery, in each step of a day."""
    slot, need_w = np.arange(len(need_wh)) * STEP_S // slot_s, need_wh * HOUR_S // STEP_S
    kind = np.digitize(need_w, [-battery.charge_w, 0, battery.discharge_w + 1])
    first = np.flatnonzero(np.diff(4 * slot + kind, prepend=-1))
    span_s = np.diff(first, append=len(need_wh)) * STEP_S
    return table(Swing(slot[first], span_s, np.add.reduceat(need_wh, first)))


def are_whole(swings: Ints, slots: int, slot_s: int | None) -> bool:
    """Whether they fill just these slots, in order, and each to `slot_s` if that is known."""
    slot, span_s, _ = swings.T
    if (
        (np.diff(slot) < 0).any()
        or span_s.min() <= 0
        or not np.array_equal(np.unique(slot), np.arange(slots))
    ):
        return False
    return slot_s is None or bool((sum_by(slot, span_s, slots) == slot_s).all())


def renewed(swings: Ints, newer: Ints, net_wh: Ints, is_better_known: NDArray[np.bool_]) -> Ints:
    """Takes the newer ones only where late readings have changed a slot, as old samples are thinned out."""
    old_wh, new_wh = (_beyond_wh(rows, net_wh) for rows in (swings, newer))
    is_new = is_better_known | (np.abs(new_wh) + _ROUNDING_WH < np.abs(old_wh))
    rows = np.concatenate([swings[~is_new[swings[:, SWING.slot]]], newer[is_new[newer[:, SWING.slot]]]])
    return rows.take(rows[:, SWING.slot].argsort(kind="stable"), axis=0)


def _beyond_wh(swings: Ints, net_wh: Ints) -> Ints:
    return net_wh - sum_by(swings[:, SWING.slot], swings[:, SWING.need_wh], len(net_wh))


def served(model: ModelledBattery, level: int, swings: Ints, net_wh: Ints, limit_wh: int | None) -> Served:
    """Whatever the prices, as a real battery does. What a net has beyond its swings is spread evenly."""
    slots, spec, store, slot_s = len(net_wh), model.spec, model.spec.store, model.slot_s
    more_wh = _beyond_wh(swings, net_wh).tolist()
    flows_wh, import_wh, export_wh, left_s = [0] * slots, [0] * slots, [0] * slots, [slot_s] * slots
    for slot, span_s, read_wh in swings.tolist():
        share_wh = more_wh[slot] * span_s // left_s[slot]
        wanted_wh = need_wh = read_wh + share_wh
        if isinstance(model, PlannedBattery):
            most_wh = None if limit_wh is None else limit_wh * span_s // slot_s
            marks = spec.usable_marks(Marks(*model.marks[slot].tolist()), need_wh, span_s, most_wh)
            wanted_wh = store.wanted_wh(level, need_wh, marks, span_s, left_s[slot])
            if most_wh is not None:
                wanted_wh = min(max(wanted_wh, need_wh - most_wh), need_wh + most_wh)
        flow_wh, level = store.serve(level, wanted_wh, *spec.power_wh(span_s))
        flows_wh[slot] += flow_wh
        import_wh[slot] += max(0, need_wh - flow_wh)
        export_wh[slot] += max(0, flow_wh - need_wh)
        more_wh[slot] -= share_wh
        left_s[slot] -= span_s
    return Served(np.array(flows_wh, np.int64), np.minimum(import_wh, export_wh), level)
