"""What a member did in each market for one slot: its orders, its trades, why not more, and the others'."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from wattmesh_node.explain import reasons
from wattmesh_node.explain.slot import MemberSlot, SlotDeal, SlotOrder, SlotTrade
from wattmesh_node.explain.wording import at_limit, bought, had, kwh, listed, local_time, need, traded
from wattmesh_node.explain.worth import why_its_prices
from wattmesh_protocol import markets
from wattmesh_protocol.messages import Step
from wattmesh_protocol.sharing import ALLOCATED
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.timetable import METERING
from wattmesh_protocol.units import price_text

_UNDECIDED = {
    "in doubt": "No outcome has come from {}, so this energy stays reserved.",
    "lapsed": "No outcome ever came from {}. The day closed with only the trades that others confirmed.",
    "refused": "It refused the outcome from {}, which broke its offer.",
    "left out": "{} decided without it: its offer came too late, or was refused.",
}


class Point(NamedTuple):
    text: str
    details: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    """What each other party ordered and got."""
    deal: str | None = None


class Section(NamedTuple):
    heading: str
    points: list[Point]


Teller = Callable[[MemberSlot, Step], Iterator[Point]]


def market_sections(slot: MemberSlot) -> Iterator[Section]:
    """A stage that has nothing to do with this member and slot is left out."""
    member, steps = slot.charter.roster[slot.record.owner], slot.timetable.steps_on(slot.day.date)
    if not slot.is_trading:
        return
    for step in sorted((step for step in steps if step.wave == 1 and step.kind in _STAGES), key=slot.gate):
        is_allocated = step.kind == markets.POOL and slot.charter.sharing in ALLOCATED
        title, tell = (
            ("The network operator's allocation", _allocation) if is_allocated else _STAGES[step.kind]
        )
        rule = slot.record.rules[step.kind]
        has_buyer = rule.market in markets.BUYER_MARKETS
        if not ((member.buyer or member.producer) if has_buyer else not member.buyer):
            continue
        if slot.number * slot.day.slot_s < markets.INTRADAY.get(step.kind, 0) * HOUR_S:
            continue
        step = step if rule.is_ahead else slot.settling(step.kind)
        if not rule.is_ahead and not slot.record.meter:
            return
        if (not_reached := slot.not_reached(step)) and not slot.deals_in(step.stage):
            points = [Point(not_reached)]
        else:
            points = list(tell(slot, step))
        if points:
            yield Section(f"{title} ({local_time(slot.gate(step), slot.day.zone)})", points)


def earlier_settlements(slot: MemberSlot) -> Iterator[Section]:
    if slot.record.later is None:
        return
    night = local_time(slot.gate(slot.settling(METERING)), slot.day.zone)
    points = [Point(f"The day was settled again at {night}, after a correction or a late outcome.")]
    standing = [
        SlotTrade(peer, energy_wh, price)
        for (_, peer), bookings in slot.record.standing(slot.record.later).items()
        for number, energy_wh, price in bookings.tolist()
        if number == slot.number
    ]
    left = f"These earlier trades could not be taken back, and stand: it {traded(standing)}."
    points.append(
        Point(left if standing else "The earlier settlement was taken back. The last one is told here.")
    )
    cut = [
        SlotTrade(position.deal.convener, -energy_wh, price)
        for position in slot.record.cuts()
        for number, energy_wh, price in position.bookings.tolist()
        if number == slot.number
    ]
    if cut:
        points.append(Point(f"The corrected meter does not cover this part, which is cut: it {traded(cut)}."))
    yield Section("Settled again", points)


def _why(*causes: str) -> tuple[str, ...]:
    return tuple(f"{'Also,' if place else 'Why not more:'} {cause}." for place, cause in enumerate(causes))


def _point(deal: SlotDeal, order: str, reason: Callable[[], str] | None = None) -> Point:
    """A deal's order, and what came of it. `reason` is asked only if the order got less than it wanted."""
    result = traded(deal.trades) or f"{bought(deal.side)} nothing" * (deal.state == "decided")
    details = [] if deal.state == "decided" else [_UNDECIDED[deal.state].format(deal.id.convener)]
    if deal.state != "decided" and (told := [o for o in deal.parties or () if o[:2] == deal.own[:2]]):
        details.append(f"By the ledger of {deal.id.convener}, it {_got(told[0])}.")
    if reason and deal.is_short:
        details += _why(reason())
    others = [order for order in deal.others if order.member != deal.id.convener or not _has_lots(deal)]
    lines = tuple(f"{other.member} {_ordered(deal, other)}, and {_got(other)}." for other in others)
    return Point(f"{order} It {result}." if result else order, tuple(details), lines, str(deal.id))


def _has_lots(deal: SlotDeal) -> bool:
    return deal.id.step.kind in markets.AUCTION_STAGES


def _ordered(deal: SlotDeal, order: SlotOrder) -> str:
    if deal.id.step.kind == markets.STORAGE:
        return had(order.energy_wh)
    if deal.id.step.kind == markets.COOPERATIVE and order.energy_wh > 0:
        return f"asked for {kwh(order.energy_wh)} at a tariff of {price_text(order.limit)}"
    verb = "bid for" if order.energy_wh > 0 else "offered"
    return f"{verb} {kwh(order.energy_wh)} {at_limit(order.energy_wh, order.limit)}"


def _got(order: SlotOrder) -> str:
    side = order.traded_wh or order.energy_wh
    return f"{bought(side)} {kwh(order.traded_wh) if order.traded_wh else 'nothing'}"


def _placed(slot: MemberSlot, step: Step) -> list[SlotDeal]:
    return [deal for deal in slot.deals_in(step.stage) if deal.own.energy_wh or deal.trades]


def _expected(slot: MemberSlot, step: Step, deals: list[SlotDeal]) -> Point:
    forecast = slot.record.forecasts[step.stage]
    load_wh, generation_wh = forecast.load_wh[slot.number], forecast.generation_wh[slot.number]
    lacking_wh, spare_wh = slot.before(step).uncontracted_wh(forecast)
    left_wh = int(lacking_wh[slot.number] - spare_wh[slot.number])
    beyond = "After its battery and its earlier contracts" if left_wh != load_wh - generation_wh else "So"
    return Point(
        f"It expected to use {kwh(load_wh)} and make {kwh(generation_wh)}. "
        f"{beyond} it would {need(left_wh)}.",
        tuple(why_its_prices(slot, step, deals)),
    )


def _auction(slot: MemberSlot, step: Step) -> Iterator[Point]:
    if step.stage not in slot.record.forecasts:
        yield Point(f"It took no part: {reasons.for_sitting_out(slot, step)}.")
        return
    deals = _placed(slot, step)
    yield _expected(slot, step, deals)
    for deal in deals:
        # A seller calls again in each wave, mostly to bidders that have all they need.
        if deal is not deals[0] and deal.side < 0 and deal.state == "decided" and not deal.others:
            continue
        wave = f"In wave {deal.id.step.wave} it" if deal.id.step.wave > 1 else "It"
        lot = f", of the {kwh(deal.call.energy_wh)} that {deal.id.convener} offered" * (deal.side > 0)
        yield _point(
            deal, f"{wave} {_ordered(deal, deal.own)}{lot}.", partial(reasons.in_auction, slot, deal)
        )
    left_wh, bought_wh = slot.left_wh(step, with_stage=True), sum(deal.own.traded_wh for deal in deals)
    if left_wh * bought_wh < 0:
        verb = "need" if left_wh < 0 else "have"
        yield Point(f"That is {kwh(left_wh)} more than it would {verb} on a typical day.")
    elif left_wh > 0:
        why = _why(*reasons.for_bidding_less(slot, step))
        yield Point(f"That left {kwh(left_wh)} with no contract.", why)
    elif left_wh and deals:
        yield Point(f"That left {kwh(left_wh)} with no contract.")
    elif left_wh:
        is_producer = slot.charter.roster[slot.record.owner].producer
        cause = "it had nobody to call" if is_producer else "the roster does not list it as a producer"
        yield Point(f"It offered nothing: {cause}.")


def _association(slot: MemberSlot, step: Step) -> Iterator[Point]:
    deals = _placed(slot, step)
    for deal in deals:
        yield _point(deal, f"It {_ordered(deal, deal.own)}.", partial(reasons.in_association, slot, deal))
    if not slot.deals_in(step.stage) and step.stage not in slot.record.forecasts:
        yield Point("It took no part: its node was away or had no prices, or no other node called it.")


def _delivery(slot: MemberSlot, step: Step) -> Iterator[Point]:
    market = slot.record.rules[step.kind].market
    contracts = [
        trade
        for deal in slot.deals
        if deal.position.rule.is_ahead and deal.position.rule.market == market
        for trade in deal.trades
    ]
    for side in (1, -1):
        agreed_wh = sum(max(0, side * trade.energy_wh) for trade in contracts)
        if not agreed_wh:
            continue
        deals = [deal for deal in _placed(slot, step) if deal.side == side]
        trades = [trade for deal in deals for trade in deal.trades]
        details = [_UNDECIDED[d.state].format(d.id.convener) for d in deals if d.state != "decided"]
        if abs(sum(trade.energy_wh for trade in trades)) < agreed_wh:
            details += _why(*reasons.in_delivery(slot, step, side, agreed_wh))
        agreed = f"It had agreed to {'buy' if side > 0 else 'sell'} {kwh(agreed_wh)}."
        yield Point(f"{agreed} In the end it {traded(trades) or bought(side) + ' nothing'}.", tuple(details))


def _storage(slot: MemberSlot, step: Step) -> Iterator[Point]:
    deals, left_wh = slot.deals_in(step.stage), slot.left_wh(step, with_stage=True)
    for deal in deals:
        if deal.trades or left_wh or (deal.state != "decided" and deal.own.energy_wh):
            mates = listed([name for name in slot.record.cluster() if name != slot.record.owner])
            order = (
                f"It {had(deal.own.energy_wh)} when it settled with its cluster ({mates or 'itself alone'})."
            )
            point = _point(deal, order)
            if left_wh and deal.state == "decided":
                point = point._replace(details=_why(reasons.in_storage(slot, deal, left_wh)))
            yield point
    if not deals and left_wh:
        yield _sat_out(left_wh)


def _settlement(
    slot: MemberSlot, step: Step, reason: Callable[[MemberSlot, SlotDeal], str] | None = None
) -> Iterator[Point]:
    deals = _placed(slot, step)
    for deal in deals:
        yield _point(deal, f"It {_ordered(deal, deal.own)}.", partial(reason, slot, deal) if reason else None)
    if not deals:
        lacking_wh, spare_wh = slot.sides_left_wh(step)
        yield from map(_sat_out, filter(None, (lacking_wh, -spare_wh)))


def _allocation(slot: MemberSlot, step: Step) -> Iterator[Point]:
    deals = _placed(slot, step)
    for deal in deals:
        metered = f"It {'imported' if deal.side > 0 else 'exported'} {kwh(deal.own.energy_wh)}."
        yield _point(deal, metered, partial(reasons.in_allocation, slot, deal))._replace(others=())
    if not deals and any(slot.sides_left_wh(step)):
        yield Point("The totals do not hold its readings yet. Its node asks for the day to be settled again.")


def _cooperative(slot: MemberSlot, step: Step) -> Iterator[Point]:
    deals = _placed(slot, step)
    for deal in deals:
        order = f"It {_ordered(deal, deal.own)}."
        if deal.side < 0:
            estimate_wh, actual_wh = reasons.estimate_and_actual_wh(slot, deal)
            order += f" The day before it had estimated {kwh(estimate_wh)}."
            if actual_wh != -deal.own.energy_wh:
                order += f" That is judged against the {kwh(actual_wh)} that it had spare before any market."
        yield _point(deal, order, partial(reasons.in_cooperative, slot, deal))
    if not deals and (spare_wh := slot.sides_left_wh(step)[1]):
        yield _sat_out(-spare_wh)


def _sat_out(left_wh: int) -> Point:
    causes = "its node was away or had no prices, too few others were there, or an earlier deal was in doubt"
    return Point(f"It still {had(left_wh)}, but placed no order: {causes}.")


_STAGES: dict[str, tuple[str, Teller]] = {
    # A market with no story of its own is told by its orders and trades.
    **{m.settlement: (f"{m.name.capitalize()}: {m.summary}", _settlement) for m in markets.DECLARED.values()},
    markets.WEEK_AHEAD: ("Week-ahead auction", _auction),
    markets.DAY_AHEAD: ("Day-ahead auction", _auction),
    **dict.fromkeys(markets.INTRADAY, ("Auction on the day", _auction)),
    markets.ASSOCIATION: ("Association: producers sell ahead to an outside buyer", _association),
    markets.DELIVERY: ("Delivery of the auction's contracts", _delivery),
    markets.ASSOCIATION_DELIVERY: ("Delivery of the association's contracts", _delivery),
    markets.STORAGE: ("Storage: a few neighbours share their batteries", _storage),
    markets.POOL: ("Retail pool: neighbours net what is left", partial(_settlement, reason=reasons.in_pool)),
    markets.COOPERATIVE: ("Cooperative: producers sell the rest to an outside buyer", _cooperative),
}
