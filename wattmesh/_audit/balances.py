"""Checks that one day's books keep the promises."""

from collections.abc import Iterable

import numpy as np

from wattmesh._audit.findings import Verdict
from wattmesh_node.ledger.day import DayRecord
from wattmesh_orchestrator.auction.delivery import within_contracts
from wattmesh_orchestrator.books import FEE, UTILITY, Line, bill
from wattmesh_orchestrator.positions import Position, committed, contracts_by_peer
from wattmesh_protocol.orders import ORDER_COLUMNS, SLOT, WH, empty, sum_by
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.timetable import DELIVERY
from wattmesh_protocol.units import Ints, amount_text


def check_profiles(day: TradingDay, record: DayRecord, verdict: Verdict) -> bool:
    profiles = filter(None, (record.meter, *record.forecasts.values()))
    if any(len(profile.load_wh) != day.slots for profile in profiles):
        verdict.fail(f"{record.owner}, {day.date}: a reading or forecast does not have {day.slots} slots.")
        return False
    if record.meter is None and (record.deliveries() or record.closing):
        verdict.fail(f"{record.owner}, {day.date}: the day was settled with no meter reading.")
        return False
    return True


def check_nothing_sold_twice(day: TradingDay, record: DayRecord, verdict: Verdict) -> None:
    def check(positions: Iterable[Position], nets_wh: list[Ints], source: str) -> None:
        bound = committed(positions)
        for sign, verb in ((1, "buy"), (-1, "sell")):
            bound_wh = sum_by(bound[:, SLOT], np.maximum(sign * bound[:, WH], 0), day.slots)
            has_wh = np.max([np.zeros(day.slots, np.int64), *(sign * net_wh for net_wh in nets_wh)], axis=0)
            for slot in np.flatnonzero(bound_wh > has_wh)[:1].tolist():
                verdict.fail(
                    f"{record.owner}, {day.slot_name(slot)}: is bound to {verb} {bound_wh[slot]} Wh, "
                    f"but its {source} allows {has_wh[slot]} Wh."
                )

    check(
        record.contracts("auction"), [forecast.net_wh for forecast in record.forecasts.values()], "forecast"
    )
    if record.meter:
        check(record.deliveries(), [record.meter.net_wh], "meter")


def check_deliveries(record: DayRecord, verdict: Verdict) -> None:
    delivered = [position for position in record.deliveries() if position.deal.step.stage == DELIVERY]
    contracts = contracts_by_peer(record.contracts("auction"), 1) if delivered else {}
    for seller, rows in contracts_by_peer(delivered, 1).items():
        if not within_contracts(rows, contracts.get(seller, empty(ORDER_COLUMNS))):
            verdict.fail(
                f"{record.owner}, {delivered[0].deal.step}: took more from {seller} than it had won."
            )


def check_bill(day: TradingDay, record: DayRecord, lines: list[Line], verdict: Verdict) -> None:
    if record.meter is None:
        return
    amount, alone = bill(lines), record.meter.bill_alone()
    if record.closing and (record.closing.bill, record.closing.bill_alone) != (str(amount), str(alone)):
        verdict.fail(
            f"{record.owner}, {day.date}: the closing entry differs from a bill of {amount_text(amount)}."
        )
    if amount > alone:
        verdict.fail(
            f"{record.owner}, {day.date}: pays {amount_text(amount)}, more than {amount_text(alone)} alone."
        )


def check_both_sides(day: TradingDay, books: dict[str, list[Line]], verdict: Verdict) -> None:
    """Each flow between members has its mirror image, so energy and money add up to zero."""
    flows = {
        (name, line.market, line.counterparty): line
        for name, lines in books.items()
        for line in lines
        if line.market not in (FEE, UTILITY)
    }
    for (name, market, peer), line in flows.items():
        mirror = flows.get((peer, market, name))
        if mirror is None or (line.energy_wh + mirror.energy_wh).any() or (line.amount + mirror.amount).any():
            verdict.fail(f"{name}, {day.date}: its {market} flows with {peer} differ from {peer}'s books.")
