"""What keeps a saving from counting money that is still to be paid.

A saving is the bill alone, less the bill, plus the battery's gain. The bill alone leaves out load that has
been put off, as the bill does.
"""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.history import History
from wattmesh_orchestrator.accounts.metering import MeteredDay


def battery_gain(record: DayRecord, closing: records.Closing) -> int:
    """The worth of what the day has added to its battery, beyond what it would have added alone."""
    model = record.metered.battery.model
    # Where it could be filled at a negative price, an emptier battery must not count as a gain.
    if not model or model.spec.buy_price < 0 or record.is_of_first_release:
        return 0
    worth = model.spec.store.worth
    before = worth(record.level or 0) - worth(model.level_alone)
    return worth(closing.level) - worth(closing.level_alone) - before


def ends_apart(record: DayRecord) -> bool:
    """Whether its cars or tasks end the day in another state than alone."""
    return bool(record.plan_notes and record.plan_notes.carried_alone)


class PutOff(NamedTuple):
    """Load that the network's limit has moved across midnight, at the prices of the slots that it left."""

    energy_wh: int = 0
    amount: int = 0

    def after(self, meter: MeteredDay, *, is_apart: bool) -> "PutOff":
        if not is_apart:
            return PutOff()
        if meter.moved_wh is None:
            return self
        energy_wh = self.energy_wh - int(meter.moved_wh.sum())
        weights = np.maximum(-np.sign(energy_wh) * meter.moved_wh, 0)
        price = np.average(meter.import_price, weights=weights if weights.any() else None)
        return PutOff(energy_wh, energy_wh * round(float(price)))


class PutOffDays:
    """The same from a ledger, for whoever does not read it from its first day on."""

    def __init__(self, history: History) -> None:
        self._history = history
        has_plans = any(era.roster[history.owner].flexible for era in history.directory.charter.eras)
        self._first = (has_plans and history.ledger.first_day()) or date.max
        self._ends: dict[date, PutOff] = {}

    def before(self, day: date) -> PutOff:
        apart = []
        while (day := day - timedelta(1)) >= self._first and day not in self._ends:
            if meter := self._history.read(day, kind=records.READING).meter:
                if not ends_apart(self._history.read(day, kind=records.PLAN)):
                    self._ends[day] = PutOff()
                    break
                apart.append((day, meter))
        put_off = self._ends.get(day, PutOff())
        for later, meter in reversed(apart):
            put_off = self._ends[later] = put_off.after(meter, is_apart=True)
        return put_off

    def growth_on(self, day: date) -> int:
        return self.before(day + timedelta(1)).amount - self.before(day).amount
