"""One member of a cluster: what energy is worth to it as the day goes on."""

from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

from wattmesh_orchestrator.accounts.battery import LEVEL_PER_WH, BatteryTerms
from wattmesh_orchestrator.storage.orders import MateDay
from wattmesh_protocol.tables import Orders, table


class Tranche(NamedTuple):
    energy_wh: int
    price: int


class MateSlot(NamedTuple):
    """One slot of a MateDay."""

    need_wh: int
    in_wh: int
    out_wh: int
    limit: int
    floor: int


@dataclass(slots=True)
class Mate:
    """Beside the real level it keeps the level that its battery would have with no cluster that day."""

    store: BatteryTerms
    level: int
    level_alone: int
    slots: list[MateSlot] = field(repr=False)

    @classmethod
    def of(cls, orders: Orders) -> "Mate":
        day = MateDay.of(orders)
        slots = table((day.need_wh, day.in_wh, day.out_wh, day.limit, day.floor))
        return cls(day.terms, day.level, day.level, list(map(MateSlot._make, slots.tolist())))

    def tranches(self, slot: int, fee: int) -> tuple[list[Tranche], list[Tranche]]:
        """What it would sell, cheapest first, and buy, dearest first, at prices at which it cannot lose.

        The first of each is what its battery leaves. The others change the battery's flow.
        """
        store = self.store
        need_wh, in_wh, out_wh, limit, floor = self.slots[slot]
        flow_wh, after = store.serve(self.level, need_wh, in_wh, out_wh)
        supply = [Tranche(max(0, flow_wh - need_wh), floor)]
        demand = [Tranche(max(0, need_wh - flow_wh), limit)]
        if not store.top:
            return supply, demand

        # What it holds beyond its level alone was cheap. The rest it may yet need for itself.
        extra = max(0, after - store.serve(self.level_alone, need_wh, in_wh, out_wh)[1])
        charging_wh, drawing_wh = max(0, -flow_wh), max(0, flow_wh)
        drawable_wh = store.most_out_wh(self.level, out_wh) - drawing_wh
        cheap_in_wh = min(charging_wh, extra // store.gain)
        cheap_out_wh = min(drawable_wh, max(0, extra - charging_wh * store.gain) // LEVEL_PER_WH)
        supply += [
            Tranche(cheap_in_wh, store.buy_price),
            Tranche(charging_wh - cheap_in_wh, store.unstored_price),
            Tranche(cheap_out_wh, store.cost),
            Tranche(drawable_wh - cheap_out_wh, store.keep_price),
        ]
        room_wh = min(in_wh, max(0, store.top - self.level) // store.gain)
        demand += [
            Tranche(drawing_wh, store.buy_price * LEVEL_PER_WH // store.gain - fee),
            Tranche(max(0, room_wh - charging_wh), store.buy_price - fee),
        ]
        return _in_order(supply, rising=True), _in_order(demand, rising=False)

    def settle(self, slot: int, bought_wh: int) -> None:
        need_wh, in_wh, out_wh, *_ = self.slots[slot]
        _, self.level = self.store.serve(self.level, need_wh - bought_wh, in_wh, out_wh)
        _, self.level_alone = self.store.serve(self.level_alone, need_wh, in_wh, out_wh)


def _in_order(tranches: list[Tranche], *, rising: bool) -> list[Tranche]:
    """A battery reaches a tranche only through those before it, so none may be a better bargain."""

    def follow(before: Tranche, tranche: Tranche) -> Tranche:
        price = (max if rising else min)(before.price, tranche.price) if tranche.energy_wh else before.price
        return Tranche(tranche.energy_wh, price)

    return list(accumulate(tranches, follow))
