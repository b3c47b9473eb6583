"""Why a member's limit or floor in an auction was what it was."""

from collections.abc import Iterator

import numpy as np

from wattmesh_node.explain.slot import MemberSlot, SlotDeal
from wattmesh_node.explain.wording import kwh, need
from wattmesh_orchestrator.accounts.worth import Worth
from wattmesh_protocol.messages import Step
from wattmesh_protocol.tables import ORDER
from wattmesh_protocol.units import price_text


def why_its_prices(slot: MemberSlot, step: Step, deals: list[SlotDeal]) -> Iterator[str]:
    record, number, worth = slot.record, slot.number, slot.record.worth(step.stage, slot.fees, 1)
    # Days that earlier releases traded beside a pool have no record of it.
    if "retail" in slot.charter.markets and not record.valuation(step.stage).pool:
        return
    open_wh = slot.before(step).beyond_contracts_wh(worth.cases_wh)
    if (
        len(worth.cases_wh) == 1
        and worth.likeliest_wh[number] != record.forecasts[step.stage].alone[0][number]
    ):
        expected = need(slot.left_wh(step))
        yield f"It went by a typical day, the median, and not by that mean. It would then {expected}."
    movable = [
        row for own in record.valuations if own.stage == step.stage for row in own.movable_orders.tolist()
    ]
    movable = [row for row in movable if row[ORDER.slot] == number]
    for side, cases_wh in zip((1, -1), open_wh, strict=True):
        blocks = (worth.purchases if side > 0 else worth.sales)(cases_wh)
        blocks = blocks[blocks[:, ORDER.slot] == number]
        if len(blocks):
            yield _fallback(worth, number, side)
        if len(blocks) and len(cases_wh) > 1:
            yield _firm_blocks(worth, number, side, cases_wh[:, number], blocks[:, ORDER.limit].tolist())
        usual = {*blocks[:, ORDER.limit].tolist(), *(limit for _, _, limit in movable)}
        first = (deal.own.limit for deal in deals if deal.side == side and deal.id.step.wave == 1)
        if chosen := sorted(set(first) - usual):
            yield f"Its own strategy set its {'limit' if side > 0 else 'floor'} to {price_text(chosen[0])}."
    for _, energy_wh, limit in movable[:1]:
        yield (
            f"Its appliances or battery could move {kwh(energy_wh)} into this slot. It would pay up to "
            f"{price_text(limit)} for that, going by what the same energy would cost it at another time."
        )
    if moved_wh := int(record.worth(step.stage, 0).likeliest_wh[number] - worth.likeliest_wh[number]):
        way = "into" if moved_wh > 0 else "out of"
        yield f"To follow the contracts that it won, its plan then moved {kwh(moved_wh)} {way} this slot."


def _fallback(worth: Worth, number: int, side: int) -> str:
    """What it would get for a kWh by not trading now."""
    if side > 0:
        fee = worth.fee[number]
        tariff, price = worth.import_price[number] - fee, worth.if_lacking[number] - fee
        per_mille, utility = worth.pool.bought_per_mille[number], "its utility would charge"
        lead = f"A kWh that it lacked was worth {price_text(price)} to it{', after the fee' * bool(fee)}"
    else:
        tariff, price = worth.export_price[number], worth.if_spare[number]
        per_mille, utility = worth.pool.sold_per_mille[number], "its utility would pay"
        lead = f"A kWh that it had spare was worth {price_text(price)} to it"
    if not per_mille:
        return f"{lead}, as that is what {utility}."
    return (
        f"{lead}. It expected the pool to fill {per_mille / 10:.0f}% of its order at "
        f"{price_text(worth.pool.price[number])}, and for the rest {utility} {price_text(tariff)}."
    )


def _firm_blocks(worth: Worth, number: int, side: int, cases_wh: np.ndarray, limits: list[int]) -> str:
    sizes_wh = np.unique(cases_wh[cases_wh > 0])
    first, last = (
        f"{(cases_wh >= sizes_wh[place]).mean():.0%} sure to {need(side * sizes_wh[place])}, "
        f"and {'bid up to' if side > 0 else 'asked at least'} {price_text(limits[place])}"
        for place in (0, -1)
    )
    risk = f"a kWh too many would earn only {price_text(worth.if_spare[number])}"
    if side < 0:
        risk = f"a kWh that it failed to have would cost it {price_text(worth.if_lacking[number])}"
    told = f"Contracts are firm, so {risk}. It was {first} for that."
    return f"{told} It was {last} for the last of that." if len(sizes_wh) > 1 else told
