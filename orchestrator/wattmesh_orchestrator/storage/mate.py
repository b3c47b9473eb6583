"""One member of a cluster: its orders, and what energy is worth to it as the day goes on."""

from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.rule import require
from wattmesh_orchestrator.storage.battery import LEVEL_PER_WH, Store
from wattmesh_protocol.orders import LIMIT, table
from wattmesh_protocol.units import MAX_PRICE, Ints

NEED, POWER = 3, 4
COLUMNS = 5
_TERMS = 1 + len(Store._fields)
_CELL = 10**9


class Tranche(NamedTuple):
    energy_wh: int
    price: int


def orders_for(
    need_wh: Ints, limit: Ints, floor: Ints, store: Store, level: int, in_wh: Ints, out_wh: Ints
) -> Ints:
    """A buying order for each slot, then a selling one, then the battery's terms in two cells each."""
    slots = np.arange(len(need_wh))
    terms = np.array([level, *store])
    return np.concatenate(
        [
            table(slots, np.maximum(need_wh, 0) + in_wh, limit, need_wh, in_wh),
            table(slots, np.minimum(need_wh, 0) - out_wh, floor, need_wh, out_wh),
            table(0, 0, 0, terms // _CELL, terms % _CELL),
        ]
    )


def _read(orders: Ints) -> tuple[Ints, Ints, Ints, Store, int, Ints, Ints]:
    buys, sells = orders[:-_TERMS].reshape(2, -1, COLUMNS)
    level, *store = (orders[-_TERMS:, NEED] * _CELL + orders[-_TERMS:, POWER]).tolist()
    return (
        buys[:, NEED],
        buys[:, LIMIT],
        sells[:, LIMIT],
        Store(*store),
        level,
        buys[:, POWER],
        sells[:, POWER],
    )


def slots_of(orders: Ints) -> int:
    return (len(orders) - _TERMS) // 2


def check_form(orders: Ints) -> None:
    require(len(orders) > _TERMS and (len(orders) - _TERMS) % 2 == 0, "not two orders for each slot")
    _, _, _, store, level, in_wh, out_wh = parts = _read(orders)
    require(np.array_equal(orders_for(*parts), orders), "orders that do not follow from the need")
    sound = 0 < store.gain <= LEVEL_PER_WH and min(level, store.floor, store.top, store.wear) >= 0
    sound &= max(abs(store.keep_price), abs(store.buy_price), store.wear) <= MAX_PRICE
    require(sound and min(in_wh.min(), out_wh.min()) >= 0, "an impossible battery")


@dataclass(slots=True)
class Mate:
    """Beside the real level it keeps the level that its battery would have with no cluster that day."""

    store: Store
    level: int
    level_alone: int
    slots: list[list[int]] = field(repr=False)

    @classmethod
    def of(cls, orders: Ints) -> "Mate":
        need_wh, limit, floor, store, level, in_wh, out_wh = _read(orders)
        return cls(store, level, level, table(need_wh, in_wh, out_wh, limit, floor).tolist())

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
            Tranche(charging_wh - cheap_in_wh, -(-store.keep_price * store.gain // LEVEL_PER_WH)),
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
        need_wh, in_wh, out_wh, _, _ = self.slots[slot]
        _, self.level = self.store.serve(self.level, need_wh - bought_wh, in_wh, out_wh)
        _, self.level_alone = self.store.serve(self.level_alone, need_wh, in_wh, out_wh)


def _in_order(tranches: list[Tranche], *, rising: bool) -> list[Tranche]:
    """A battery reaches a tranche only through those before it, so none may be a better bargain."""

    def follow(before: Tranche, tranche: Tranche) -> Tranche:
        price = (max if rising else min)(before.price, tranche.price) if tranche.energy_wh else before.price
        return Tranche(tranche.energy_wh, price)

    return list(accumulate(tranches, follow))
