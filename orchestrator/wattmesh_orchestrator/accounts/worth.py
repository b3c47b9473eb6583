"""What a kWh is worth to a member ahead of the day: what it would get by not trading now."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wattmesh_protocol.tables import Cell, Order, Orders, table
from wattmesh_protocol.units import MILLI, Ints, bounded_price


class PoolProspect(NamedTuple):
    """What a member expects of the pool in a slot. Where no pool would serve it, a share is zero."""

    price: Cell
    bought_per_mille: Cell
    """Of an order to buy."""
    sold_per_mille: Cell


POOL_PROSPECT = PoolProspect(*range(3))


@dataclass(frozen=True)
class Worth:
    import_price: Ints
    export_price: Ints
    fee: Ints
    pool: PoolProspect
    cases_wh: Ints
    """Rows of equally likely net loads. A metered contract needs only one, as it lapses if it is wrong."""

    @property
    def tariffs(self) -> tuple[Ints, Ints]:
        return self.import_price, self.export_price

    @property
    def likeliest_wh(self) -> Ints:
        """The cases are sorted in each slot."""
        median_wh: Ints = self.cases_wh[len(self.cases_wh) // 2]
        return median_wh

    @cached_property
    def if_lacking(self) -> Ints:
        """What a kWh that it lacks will cost it, with the fee."""
        saved = np.maximum(self.import_price - self.fee - self.pool.price, 0)
        price: Ints = self.import_price - saved * self.pool.bought_per_mille // MILLI
        return price

    @property
    def most_paid(self) -> Ints:
        """For such a kWh, to a neighbour."""
        return self.if_lacking - self.fee

    @cached_property
    def if_spare(self) -> Ints:
        """What a kWh that it has spare will earn it."""
        gained = np.maximum(self.pool.price - self.export_price, 0)
        price: Ints = self.export_price + gained * self.pool.sold_per_mille // MILLI
        return price

    def purchases(self, lacking_wh: Ints) -> Orders:
        """Blocks of what it lacks in each case, with the most that it pays for each. The surest is first."""
        slot, energy_wh, in_vain = self._blocks(lacking_wh)
        limit = bounded_price(self.most_paid[slot] - in_vain)
        return table(Order(slot, energy_wh, limit))

    def sales(self, spare_wh: Ints) -> Orders:
        """Blocks of what it has spare in each case, with the least that it takes for each."""
        slot, energy_wh, in_vain = self._blocks(spare_wh)
        return table(Order(slot, -energy_wh, self.if_spare[slot] + in_vain))

    def _blocks(self, cases_wh: Ints) -> tuple[Ints, Ints, Ints]:
        """With what a kWh of each is likely to lose, as it must be traded back in the cases that lack it."""
        sizes_wh = np.sort(cases_wh.T)
        sizes_wh[:, 1:] -= sizes_wh[:, :-1]
        slot, cases_without = sizes_wh.nonzero()
        spread = np.maximum(self.if_lacking - self.if_spare, 0)[slot]
        return slot, sizes_wh[slot, cases_without], spread * cases_without // len(cases_wh)
