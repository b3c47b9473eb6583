"""What a member's deals have delivered on a day, and what that leaves of its meter's two registers."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from wattmesh_orchestrator.accounts.battery_kinds import RuleBattery
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.positions import Position, sides_of
from wattmesh_protocol.units import Ints


class Deliveries(NamedTuple):
    """By slot. Purchases and sales first take a slot's two-way energy, and only then change its net.

    So a modelled battery, which acts on the net, is not moved by a sale of what the meter really exported.
    """

    bought_wh: Ints
    sold_wh: Ints
    """Both in deals that take only what the meter has left."""
    firm_wh: Ints
    """Bought less sold under firm contracts."""
    stored_wh: Ints
    """Bought less sold among batteries, which changes the net alone where it moves a modelled one."""

    @classmethod
    def of(cls, positions: Iterable[Position], slots: int) -> Self:
        delivered = [held for held in positions if held.rule.delivers and len(held.bookings)]
        sums_wh = np.zeros((4, slots), np.int64)
        if delivered:
            slot, energy_wh, _ = np.concatenate([held.bookings for held in delivered]).T
            kinds = [2 if held.rule.is_ahead else 3 * held.rule.moves_batteries for held in delivered]
            kind = np.array(kinds).repeat([len(held.bookings) for held in delivered])
            np.add.at(sums_wh.ravel(), np.where(kind, kind, sides_of(delivered)) * slots + slot, energy_wh)
        bought_wh, sold_wh, *others = sums_wh
        return cls(bought_wh, -sold_wh, *others)

    def two_way_left_wh(self, meter: MeteredDay) -> tuple[Ints, Ints]:
        """Of its import, and of its export."""
        two_way_wh, firm_wh = meter.billed_two_way_wh, self.firm_wh
        if not meter.has_two_way:
            return two_way_wh, two_way_wh
        stored_wh = self.stored_wh * (not isinstance(meter.battery, RuleBattery))
        import_wh = two_way_wh - self.bought_wh - np.maximum(firm_wh, 0) - np.maximum(stored_wh, 0)
        export_wh = two_way_wh - self.sold_wh + np.minimum(firm_wh, 0) + np.minimum(stored_wh, 0)
        return import_wh.clip(0, two_way_wh), export_wh.clip(0, two_way_wh)

    def net_wh(self, meter: MeteredDay) -> Ints:
        """By how much they lower the net that the battery and the utility see."""
        net_wh = self.bought_wh - self.sold_wh + self.firm_wh + self.stored_wh
        if not meter.has_two_way:
            return net_wh
        import_wh, export_wh = self.two_way_left_wh(meter)
        return net_wh + import_wh - export_wh

    def overdrawn_wh(self, meter: MeteredDay, level: int) -> Ints:
        """What the meter would have to show more to cover all but firm contracts.

        One row is for its net, which may also have to fall, and one for its two-way energy.
        """
        net_wh, two_way_wh = self.net_wh(meter), meter.billed_two_way_wh
        left_wh = meter.net_wh - net_wh - meter.battery_wh(level, net_wh)[0]
        settled_wh = net_wh - self.firm_wh + self.firm_wh.clip(-two_way_wh, two_way_wh)
        beyond_net_wh = np.where(np.sign(settled_wh) * left_wh < 0, -left_wh, 0)
        return np.array([beyond_net_wh, np.maximum(np.minimum(self.bought_wh, self.sold_wh) - two_way_wh, 0)])
