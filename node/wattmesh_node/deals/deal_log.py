"""What the log says of a member's orders, and of what came of them. It runs for every deal, so it is lean."""

from functools import lru_cache

from wattmesh_node.runtime.logs import Log
from wattmesh_orchestrator.accounts.positions import Position, extent
from wattmesh_orchestrator.arithmetic.wide_sums import joined
from wattmesh_protocol.messages import DealId
from wattmesh_protocol.slots import TradingDay, instant_text
from wattmesh_protocol.tables import Orders
from wattmesh_protocol.units import amount_text, price_text

_NO_AMOUNT = amount_text(0)


def log_orders(log: Log, event: str, day: TradingDay, deal: DealId, orders: Orders) -> None:
    if "info" in log.shows:
        first, last, slots, bought_wh, sold_wh, _, _, limits = extent(orders)
        slot, terms = _terms(day.start, day.slot_s, first, last, limits) if slots else (None, {})
        log.info(event, deal=str(deal), slot=slot, slots=slots, energy_wh=bought_wh - sold_wh, **terms)


def log_outcome(log: Log, event: str, day: TradingDay, position: Position, member: str) -> None:
    if "info" not in log.shows:
        return
    deal, booked, rule = str(position.deal), position.bookings, position.rule
    first, last, ordered, wanted_wh, spare_wh, _, _, limits = extent(position.orders)
    slot, terms = _terms(day.start, day.slot_s, first, last, limits) if ordered else (None, {})
    more, slots, bought_wh, sold_wh, amount = terms.copy(), 0, 0, 0, _NO_AMOUNT
    if len(booked):
        first, _, slots, bought_wh, sold_wh, high, low, prices = extent(booked)
        slot, amount = day.slot_name(first), amount_text(joined(high, low))
        more["prices"] = _range_text(min(prices[::2]), max(prices[1::2]))
    # A storage order is a bound on a plan, and nobody expects it to be filled.
    is_wanted = rule.binds and rule.market != "storage"
    if unfilled_wh := is_wanted * (max(wanted_wh - bought_wh, 0) + max(spare_wh - sold_wh, 0)):
        more["unfilled_wh"] = unfilled_wh
    if unfilled_wh or not slots:
        more["reason"] = _why_no_more(position, member, unfilled_wh)
    log.info(event, deal=deal, slot=slot, slots=slots, energy_wh=bought_wh - sold_wh, amount=amount, **more)
    if "debug" in log.shows:
        for (index, energy_wh, price), party in zip(booked.tolist(), position.counterparties, strict=True):
            trade = {"peer": position.parties[party], "energy_wh": energy_wh, "price": price_text(price)}
            log.debug("trade", deal=deal, slot=day.slot_name(index), **trade)


@lru_cache(maxsize=1024)
def _terms(
    start: int, slot_s: int, first: int, last: int, limits: tuple[int, ...]
) -> tuple[str, dict[str, object]]:
    """The first slot's name, and what was ordered."""
    span = instant_text(start + first * slot_s), instant_text(start + last * slot_s)
    sides = {"buy_limit": limits[:2], "sell_limit": limits[2:]}
    return span[0], {"span": span} | {
        key: _range_text(*ends) for key, ends in sides.items() if ends[0] <= ends[1]
    }


@lru_cache(maxsize=256)
def _range_text(lowest: int, highest: int) -> tuple[str, str]:
    return price_text(lowest), price_text(highest)


def _why_no_more(position: Position, member: str, unfilled_wh: int) -> str:
    rule = position.rule
    if member not in position.parties:
        return "its offer came too late, or was refused"
    if not rule.binds:
        return "this step only shares forecasts"
    if len(position.parties) == 1:
        return "nobody made an offer"
    if not unfilled_wh:
        return "the cluster's plan needs no trade" if rule.market == "storage" else "it had nothing to trade"
    if rule.market == "auction" and rule.is_ahead:
        if member == position.deal.convener:
            return "the bids wanted no more"
        if len(position.parties) > 2:
            return "other bids won"
    return "no more could be traded at its limit"
