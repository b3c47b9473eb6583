"""Checks that one day's books keep the promises."""

import numpy as np

from wattmesh._audit.findings import Verdict
from wattmesh_node.ledger.day import DayRecord
from wattmesh_orchestrator.accounts.positions import PeerBookings, committed, delivered_wh
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_orchestrator.auction.claims import within_contracts
from wattmesh_orchestrator.auction.delivery import DeliveryRule
from wattmesh_orchestrator.retail.allocation import FixedKeysRule, key_in
from wattmesh_protocol.charter import WHOLE_KEY
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.tables import BOOKING, ORDER, empty


def check_profiles(day: TradingDay, record: DayRecord, verdict: Verdict) -> bool:
    profiles = list(filter(None, (record.meter, *record.forecasts.values())))
    if any(len(profile.load_wh) != day.slots for profile in profiles):
        verdict.fail(f"{record.owner}, {day.date}: a reading or forecast does not have {day.slots} slots.")
        return False
    if any((model := profile.battery.model) and model.spec.store.gain <= 0 for profile in profiles):
        verdict.fail(f"{record.owner}, {day.date}: its battery's efficiency is not above zero.")
        return False
    if not record.can_settle and (
        record.closing or any(not p.rule.is_ahead and len(p.bookings) for p in record.deliveries())
    ):
        verdict.fail(
            f"{record.owner}, {day.date}: the day was settled before its meter and battery were known."
        )
        return False
    return True


def check_slots(day: TradingDay, record: DayRecord, verdict: Verdict) -> bool:
    """A replay checks only the orders that were decided on, but those in doubt are added up too."""
    slots = committed(record.positions.values())[:, BOOKING.slot]
    if ((slots < 0) | (slots >= day.slots)).any():
        verdict.fail(f"{record.owner}, {day.date}: it is bound to an order for a slot outside the day.")
        return False
    return True


def check_within_forecasts(day: TradingDay, record: DayRecord, verdict: Verdict) -> None:
    contracts = record.contracts()
    firm_wh = delivered_wh(contracts, day.slots)
    bound = committed(held for held in contracts if not held.rule.delivers)
    expected_wh = np.concatenate(
        [
            np.zeros((1, day.slots), np.int64),
            *(forecast.alone[0][None] for forecast in record.forecasts.values()),
            *(own.cases_wh(record.forecasts[own.stage]) for own in record.valuations),
        ]
    )
    movable = np.concatenate([empty(ORDER), *(own.movable_orders for own in record.valuations)])
    movable_wh = sum_by(movable[:, ORDER.slot], movable[:, ORDER.energy_wh], day.slots)
    for sign, verb in ((1, "buy"), (-1, "sell")):
        ordered_wh = np.maximum(sign * bound[:, BOOKING.energy_wh], 0)
        bound_wh = sign * firm_wh + sum_by(bound[:, BOOKING.slot], ordered_wh, day.slots)
        has_wh = (sign * expected_wh).max(axis=0) + movable_wh * (sign > 0)
        for slot in np.flatnonzero(bound_wh > has_wh)[:1].tolist():
            verdict.fail(
                f"{record.owner}, {day.slot_name(slot)}: is bound to {verb} {bound_wh[slot]} Wh, "
                f"but its forecast allows {has_wh[slot]} Wh."
            )


def check_within_meter(day: TradingDay, record: DayRecord, verdict: Verdict) -> None:
    """Energy that was sold twice would have to come from the utility, and bought twice would go to it."""
    delivered = record.delivered()
    beyond_net_wh, beyond_two_way_wh = overdrawn_wh = delivered.overdrawn_wh(
        record.metered, record.level or 0
    )
    for slot in np.flatnonzero(overdrawn_wh.any(axis=0))[:1].tolist():
        if beyond_net_wh[slot] > 0:
            verb, traded_wh = "bought", delivered.bought_wh[slot] + delivered.stored_wh[slot]
        else:
            verb, traded_wh = "sold", delivered.sold_wh[slot] - delivered.stored_wh[slot]
        verdict.fail(
            f"{record.owner}, {day.slot_name(slot)}: {verb} {traded_wh} Wh, but its meter allows "
            f"{max(0, traded_wh - abs(beyond_net_wh[slot]) - beyond_two_way_wh[slot])} Wh."
        )


def check_key(day: TradingDay, record: DayRecord, key: int, verdict: Verdict) -> None:
    sums = (held for held in record.deliveries() if isinstance(held.rule, FixedKeysRule) and len(held.orders))
    if claimed := {key_in(held.orders) for held in sums} - {key}:
        verdict.fail(
            f"{record.owner}, {day.date}: it claimed a fixed key of {max(claimed) / WHOLE_KEY:.9g}, "
            f"but has {key / WHOLE_KEY:.9g}."
        )


def check_deliveries(record: DayRecord, verdict: Verdict) -> None:
    stages = (held.deal.step.stage for held in record.deliveries() if isinstance(held.rule, DeliveryRule))
    for delivered in map(record.in_stage, dict.fromkeys(stages)):
        if not (taken := PeerBookings.of(delivered).by_peer(1)):
            continue
        contracts = PeerBookings.of(record.contracts(delivered[0].rule.market)).by_peer(1)
        for seller, rows in taken.items():
            if not within_contracts(rows, contracts.get(seller, empty(BOOKING))):
                verdict.fail(
                    f"{record.owner}, {delivered[0].deal.step}: took more from {seller} than it had won."
                )
