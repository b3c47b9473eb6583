"""Each appliance's best response to what energy costs, beside the others as they stand (Eqs. 1-19)."""

import numpy as np

from wattmesh_orchestrator.arithmetic.compiled import compiled
from wattmesh_orchestrator.scheduling.choices import (
    EARLIEST,
    GAIN,
    LATEST,
    MINUTES,
    MOST_OUT,
    POWER,
    YIELD,
    Choices,
    Costs,
    Schedule,
)
from wattmesh_orchestrator.scheduling.envelopes import by_envelopes
from wattmesh_orchestrator.scheduling.stores import SIZE, SLOT, by_merit_order, rank
from wattmesh_protocol.units import Floats, Ints


def best_response(choices: Choices, prices: Floats) -> Schedule:
    """The cheapest schedule at one price a slot, where the problem falls apart by appliance."""
    tasks, starts, stored, is_best = _cheapest_if_convex(*choices, prices)
    # One that cannot discharge is always convex.
    for store in () if is_best else np.flatnonzero(choices.store_slots[:, MOST_OUT].any(axis=1)):
        stored[store] = by_envelopes(choices.store_slots[store], choices.store_specs[store], prices)
    return Schedule(tasks, starts, stored)


@compiled
def _cheapest_if_convex(
    most: Floats, need: Floats, runs: Ints, slots: Floats, specs: Floats, slot_minutes: int, prices: Floats
) -> tuple[Floats, Ints, Floats, bool]:
    """With one price a slot, no appliance needs to know of another."""
    count, nothing = len(prices), np.zeros(len(prices))
    edges, steps = np.full((count, 2), np.inf), prices.copy().reshape(count, 1)
    edges[:, 0] = -np.inf
    starts, stored = np.empty(len(runs), np.int64), np.empty((len(specs), count))
    convex = True
    for run in range(len(runs)):
        starts[run] = _best_start(runs[run], runs[run, EARLIEST], slot_minutes, None, steps, nothing)
    for store in range(len(specs)):
        convex &= by_merit_order(slots[store], specs[store], edges, steps, nothing, stored[store])
    return _cheapest_tasks(most, need, prices), starts, stored, convex


def respond(choices: Choices, schedule: Schedule, costs: Costs, step: float, dice: Floats) -> bool:
    """Moves each appliance in turn this part of the way. A run jumps if its die is below the step.

    Tells whether each has moved towards its cheapest, which a store may not where wasting energy would pay.
    """
    return _move_all(choices, schedule, costs, flexible_wh(choices, schedule), step, dice)


@compiled
def _move_all(
    choices: Choices, schedule: Schedule, costs: Costs, load: Floats, step: float, dice: Floats
) -> bool:
    most, need, runs, slots, specs, slot_minutes = choices
    (tasks, starts, stored), (edges, prices), convex = schedule, costs, True
    for run in range(len(runs)):
        if dice[run] < step:
            _add_run(load, runs[run], starts[run], slot_minutes, -1.0)
            starts[run] = _best_start(runs[run], starts[run], slot_minutes, edges, prices, load)
            _add_run(load, runs[run], starts[run], slot_minutes, 1.0)
    offers, best = np.empty((prices.size, 3)), np.empty(len(load))
    for task in range(len(tasks)):
        _move_task(most[task], need[task], tasks[task], edges, prices, load, step, offers)
    for store in range(len(stored)):
        _add_store(load, stored[store], slots[store], specs[store], -1.0)
        convex &= by_merit_order(slots[store], specs[store], edges, prices, load, best)
        for slot in range(len(load)):
            stored[store, slot] += step * (best[slot] - stored[store, slot])
        _add_store(load, stored[store], slots[store], specs[store], 1.0)
    return convex


def flexible_wh(choices: Choices, schedule: Schedule) -> Floats:
    _add_all(load := np.zeros(schedule.tasks.shape[1]), choices, schedule)
    return load


@compiled
def _add_all(load: Floats, choices: Choices, schedule: Schedule) -> None:
    tasks, starts, stored = schedule
    for task in range(len(tasks)):
        for slot in range(len(load)):
            load[slot] += tasks[task, slot]
    for run in range(len(starts)):
        _add_run(load, choices.runs[run], starts[run], choices.slot_minutes, 1.0)
    for store in range(len(stored)):
        _add_store(load, stored[store], choices.store_slots[store], choices.store_specs[store], 1.0)


@compiled
def _add_store(load: Floats, stored: Floats, slots: Floats, specs: Floats, sign: float) -> None:
    for slot in range(len(load)):
        load[slot] += sign * stored[slot] * (1 / slots[GAIN, slot] if stored[slot] > 0 else specs[YIELD])


@compiled
def _add_run(load: Floats, run: Ints, start: int, slot_minutes: int, sign: float) -> None:
    """A run that is SKIPPED lies before all slots."""
    slot, drawn = max(0, start // slot_minutes), run[POWER] * max(0, -start) // 60
    while slot < len(load) and slot * slot_minutes < start + run[MINUTES]:
        before, drawn = drawn, run[POWER] * min((slot + 1) * slot_minutes - start, run[MINUTES]) // 60
        load[slot] += sign * (drawn - before)
        slot += 1


@compiled
def _best_start(
    run: Ints, best: int, slot_minutes: int, edges: Floats | None, prices: Floats, other_wh: Floats
) -> int:
    """Tries the starts at which the run's start or end meets the edge of a slot or of its window.

    Without `edges` a slot has one price, and numba compiles a loop for just that.
    """
    power_w, minutes, start, least = run[POWER], run[MINUTES], run[EARLIEST], np.inf
    first, steps = start // slot_minutes, prices.shape[1]
    ends_on_edge = -minutes % slot_minutes
    while True:
        cost, slot, drawn = 0.0, max(0, first), power_w * max(0, -start) // 60
        while slot < len(other_wh) and slot * slot_minutes < start + minutes:
            # It is never negative. Saying so spares the division its correction for a sign.
            before, drawn = drawn, max(0, power_w * min((slot + 1) * slot_minutes - start, minutes)) // 60
            if edges is None:
                cost += (drawn - before) * prices[slot, 0]
            else:
                low, high = other_wh[slot], other_wh[slot] + drawn - before
                for step in range(steps):
                    size = min(high, edges[slot, step + 1]) - max(low, edges[slot, step])
                    cost += max(0.0, size) * prices[slot, step]
                cost = np.inf if high > edges[slot, steps] + 1e-6 else cost
            slot += 1
        if cost < least - 1e-3:
            best, least = start, cost
        if start == run[LATEST]:
            return best
        if start < first * slot_minutes + ends_on_edge:
            start = min(run[LATEST], first * slot_minutes + ends_on_edge)
        else:
            start = min(run[LATEST], (first + 1) * slot_minutes)
            first += start == (first + 1) * slot_minutes


@compiled
def _move_task(
    most: Floats,
    need: float,
    drawn: Floats,
    edges: Floats,
    prices: Floats,
    load: Floats,
    step: float,
    offers: Floats,
) -> None:
    count = 0
    for slot in range(len(most)):
        if most[slot] > 0:
            other = load[slot] - drawn[slot]
            flow = min(max(edges[slot, 0] - other, 0.0), most[slot])
            drawn[slot] += step * (flow - drawn[slot])
            load[slot] = other + drawn[slot]
            need -= flow
            for part in range(prices.shape[1]):
                reach = min(edges[slot, part + 1] - other, most[slot])
                if reach > flow:
                    count = rank(offers, 0, count, prices[slot, part], reach - flow, slot)
                    flow = reach
    for place in range(count):
        slot, taken = int(offers[place, SLOT]), max(0.0, min(need, offers[place, SIZE]))
        drawn[slot] += step * taken
        load[slot] += step * taken
        need -= taken


@compiled
def _cheapest_tasks(most: Floats, need: Floats, prices: Floats) -> Floats:
    """A task needs few of its slots, so it is quicker to search for each than to sort them all."""
    drawn, count = np.zeros(most.shape), len(prices)
    for task in range(len(most)):
        first, end, left = count, 0, need[task]
        for slot in range(count):  # A loop this plain runs in vector lanes.
            first = min(first, slot if most[task, slot] > 0 else count)
            end = max(end, slot + 1 if most[task, slot] > 0 else 0)
        while left > 0:
            best, least = -1, np.inf
            for slot in range(first, end):
                price = prices[slot] if drawn[task, slot] == 0 and most[task, slot] > 0 else np.inf
                best, least = slot if price < least else best, min(price, least)
            if best < 0:
                break
            drawn[task, best] = min(left, most[task, best])
            left -= drawn[task, best]
    return drawn
