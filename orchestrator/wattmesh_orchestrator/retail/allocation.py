"""Books what the network operator allocates: by need, or by fixed keys. No member's limit has a say.

An operator works in millionths of a kWh, and the books in Wh. So each member carries what it has rounded off
from slot to slot, through the month, and its month comes to the operator's figure.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.arithmetic.sharing import nearest_share
from wattmesh_orchestrator.deal.sum_rule import Share
from wattmesh_orchestrator.retail.pool import Cleared, PoolRule
from wattmesh_protocol.charter import WHOLE_KEY
from wattmesh_protocol.tables import Cell, Orders, table
from wattmesh_protocol.units import MILLI, PPM, Ints, bounded_price, bounded_wh

_HALF_WH = MILLI // 2


class Metered(NamedTuple):
    """An order: a slot's import, or its export."""

    slot: Cell
    energy_wh: Cell
    limit: Cell
    carried_mwh: Cell
    """What the month's earlier days have rounded off on this side."""
    key: Cell


METERED = Metered(*range(5))


class ProRataRule(PoolRule):
    """An addend has the import and the export of each slot, in mWh.

    The operator sees two registers, so a member's export also covers its own import of that slot.
    """

    order_columns = METERED
    heeds_limits = False

    def addend(self, orders: Orders, terms: Ints, totals: Sequence[Ints]) -> Ints:
        return np.abs(orders[:, METERED.energy_wh]) * MILLI

    def is_final(self, totals: Sequence[Ints]) -> bool:
        return True

    def share(self, orders: Orders, addend: Ints, terms: Ints, total: Ints) -> tuple[Ints, Ints]:
        so_far_wh = (_so_far_mwh(orders, addend, total) + _HALF_WH) // MILLI
        return np.diff(so_far_wh, prepend=0).ravel(), np.tile(self.cleared(terms, total).price, 2)

    def cleared(self, terms: Ints, total: Ints) -> Cleared:
        return super().cleared(terms, np.append((total + _HALF_WH) // MILLI, 0))


class FixedKeysRule(ProRataRule):
    """A first round adds up the exports. In a second, each member claims what it can use of its key."""

    rests_on_totals = True

    def addend(self, orders: Orders, terms: Ints, totals: Sequence[Ints]) -> Ints:
        import_mwh, export_mwh = super().addend(orders, terms, totals).reshape(2, -1)
        spare_wh = totals[0].reshape(2, -1)[1].clip(0) // MILLI if totals else export_mwh * 0
        return np.concatenate([np.minimum(import_mwh, keyed_mwh(spare_wh, key_in(orders))), export_mwh])

    def is_final(self, totals: Sequence[Ints]) -> bool:
        return len(totals) > 1


def allocation_orders(
    import_wh: Ints, export_wh: Ints, limit: Ints, export_price: Ints, carried_mwh: Ints, key: int
) -> Orders:
    """The limits only serve to find the median price."""
    slots, limits = len(limit), bounded_price(np.concatenate([limit, export_price]))
    energy_wh = bounded_wh(np.concatenate([import_wh, -export_wh]))
    return table(Metered(np.arange(2 * slots) % slots, energy_wh, limits, carried_mwh.repeat(slots), key))


def key_in(orders: Orders) -> int:
    return min(max(int(orders[0, METERED.key]), 0), WHOLE_KEY)


def keyed_mwh(spare_wh: Ints, key: int) -> Ints:
    """In two parts, as the product may pass 64 bits."""
    millions, rest_wh = np.divmod(spare_wh, PPM)
    keyed: Ints = millions * key + (rest_wh * key + PPM // 2) // PPM
    return keyed


def carried_in(orders: Orders) -> Ints:
    """For the import, and for the export."""
    return orders[:, METERED.carried_mwh].reshape(2, -1)[:, 0].clip(-_HALF_WH, _HALF_WH - 1)


def allocation_among(pools: Iterable[Position]) -> tuple[Position, Share] | None:
    """Of one day's positions in the pool, the one that is booked."""
    return next(((p, p.share) for p in pools if p.share and isinstance(p.rule, ProRataRule)), None)


def carried_out(pools: Iterable[Position]) -> Ints:
    if (booked := allocation_among(pools)) is None:
        return np.zeros(2, np.int64)
    position, share = booked
    return (_so_far_mwh(position.orders, share.addend, share.total)[:, -1] + _HALF_WH) % MILLI - _HALF_WH


def is_allocated(pools: Iterable[Position]) -> bool:
    """Whether the day's total holds all that the member has to add to it."""
    if (booked := allocation_among(pools)) is None:
        return False
    position, share = booked
    assert isinstance(position.rule, ProRataRule)
    return np.array_equal(position.rule.addend(position.orders, share.terms, [share.total]), share.addend)


def _so_far_mwh(orders: Orders, addend: Ints, total: Ints) -> Ints:
    """For each side, what the member has been allocated by the end of each slot."""
    sides_mwh = total.reshape(2, -1).clip(0)
    allocated_mwh = nearest_share(addend.reshape(2, -1), sides_mwh.min(axis=0), sides_mwh)
    so_far_mwh: Ints = carried_in(orders)[:, None] + allocated_mwh.cumsum(axis=1)
    return so_far_mwh
