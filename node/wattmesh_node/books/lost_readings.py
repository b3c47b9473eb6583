"""Works out readings that were lost with a ledger, from the orders that its partners have given back."""

from dataclasses import replace

import numpy as np

from wattmesh_node.ledger.day import DayRecord
from wattmesh_orchestrator.accounts.deliveries import Deliveries
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_protocol.markets import DECLARED, POOL, SETTLEMENT_ORDER
from wattmesh_protocol.messages import stage_name
from wattmesh_protocol.tables import ORDER
from wattmesh_protocol.units import Ints

_SETTLEMENTS = [DECLARED[market].settlement for market in SETTLEMENT_ORDER]
BEFORE_POOL = _SETTLEMENTS[: _SETTLEMENTS.index(POOL)]
"""Orders in the pool tell the meter only with all trades of these stages."""


def by_pool_orders(record: DayRecord, meter: MeteredDay) -> MeteredDay:
    """A settlement's first orders in the pool are all that the meter left, unless a battery held some."""
    pools = (p for p in record.in_stage(stage_name(POOL, record.later)) if len(p.orders))
    if meter.battery.model or not (first := min(pools, key=lambda p: p.deal.step.wave, default=None)):
        return meter
    after = [stage_name(kind, record.later) for kind in _SETTLEMENTS[len(BEFORE_POOL) :]]
    earlier = {d: p for d, p in record.before_sums(POOL).positions.items() if d.step.stage not in after}
    before, slots = replace(record, positions=earlier, meter=meter), len(meter.net_wh)
    ordered_wh = _by_side(first.orders, slots)
    if _may_order(before, ordered_wh):
        return meter
    traded = Deliveries.of(earlier.values(), slots)
    import_wh = ordered_wh[0] + traded.bought_wh + traded.stored_wh.clip(min=0)
    export_wh = ordered_wh[1] + traded.sold_wh - traded.stored_wh.clip(max=0)
    net_wh = import_wh - export_wh + traded.firm_wh
    two_way_wh = meter.two_way_wh if meter.netting else np.minimum(import_wh, export_wh)
    return _shifted(meter, net_wh - meter.net_wh, two_way_wh - meter.two_way_wh, Quality.ESTIMATED)


def covering(record: DayRecord, meter: MeteredDay, level: int) -> MeteredDay:
    """With at least what its trades prove. That is no reading, so an unknown slot stays unknown."""
    delivered = replace(record, meter=meter, level=level).delivered()
    quality = np.maximum(meter.quality, Quality.ESTIMATED)
    meter = _shifted(meter, 0, delivered.overdrawn_wh(meter, level)[1], quality)
    return _shifted(meter, delivered.overdrawn_wh(meter, level)[0], 0, quality)


def _may_order(before: DayRecord, ordered_wh: Ints) -> bool:
    """Whether its meter leaves just that, or more by what deals that were then in doubt have held back."""
    left_wh = np.array(before.unsettled_wh())
    held_wh, slots = left_wh - ordered_wh, left_wh.shape[1]
    # Only a correction lowers a meter, and a deal in doubt need not have come back.
    if before.later is None or (held_wh < 0).any():
        return bool((held_wh >= 0).all())
    own = (p for p in before.deliveries() if p.deal.step.later == before.later)
    unfilled_wh = (np.minimum(_by_side(p.orders, slots) - _by_side(p.bookings, slots), left_wh) for p in own)
    return bool((held_wh <= sum(wh for wh in unfilled_wh if (wh <= held_wh).all())).all())


def _by_side(rows: Ints, slots: int) -> Ints:
    """What orders or bookings buy, and what they sell."""
    slot, energy_wh = rows[:, ORDER.slot], rows[:, ORDER.energy_wh]
    return np.array([sum_by(slot, np.maximum(side * energy_wh, 0), slots) for side in (1, -1)])


def _shifted(
    meter: MeteredDay, more_wh: Ints | int, more_two_way_wh: Ints | int, quality: Ints | int
) -> MeteredDay:
    net_wh, two_way_wh = meter.net_wh + more_wh, meter.two_way_wh + more_two_way_wh
    load_wh = np.maximum(meter.load_wh + more_wh, np.maximum(net_wh, 0) + two_way_wh)
    is_shifted = (net_wh != meter.net_wh) | (two_way_wh != meter.two_way_wh)
    qualities = np.where(is_shifted, quality, meter.quality)
    return replace(
        meter, load_wh=load_wh, generation_wh=load_wh - net_wh, two_way_wh=two_way_wh, quality=qualities
    )
