"""A member's books for one day: its meter, its trades, and the rest with the utility."""

from collections.abc import Iterable
from math import prod
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.positions import PeerBookings, Position
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_protocol.units import Ints, total

UTILITY = "utility"
FEE = "fee"
NETWORK = "network"
BATTERY = "battery"
STANDING_CHARGE = "standing charge"
OWN_ACCOUNTS = (BATTERY, FEE, UTILITY)
"""Flows with no other member on their far side."""


class Flows(NamedTuple):
    """One market's flows, with a row for each counterparty and a column for each slot.

    Energy received and amounts paid are positive.
    """

    market: str
    counterparties: list[str]
    energy_wh: Ints
    amount: Ints


def book(meter: MeteredDay, positions: Iterable[Position], fee: int, level: int = 0) -> list[Flows]:
    """The day's flows by market. The utility's are what the others leave, so they add up to the meter."""
    by_market: dict[str, list[Position]] = {}
    for position in positions:
        if position.rule.delivers and len(position.bookings):
            by_market.setdefault(position.rule.market, []).append(position)
    slots = len(meter.load_wh)
    traded = [_flows(name, PeerBookings.of(by_market[name]), slots) for name in sorted(by_market)]
    bought_wh = sum((flows.energy_wh.sum(axis=0) for flows in traded), np.zeros(slots, np.int64))
    return with_own_accounts(meter, traded, meter.battery_wh(level, bought_wh)[0], fee)


def with_own_accounts(meter: MeteredDay, traded: list[Flows], battery_wh: Ints, fee: int) -> list[Flows]:
    nothing = np.zeros((1, len(meter.load_wh)), np.int64)
    flows_wh = np.concatenate([nothing, *(flows.energy_wh for flows in traded)])
    left_wh = meter.net_wh - flows_wh.sum(axis=0) - battery_wh
    utility = Flows(UTILITY, [UTILITY], left_wh[None], meter.utility_amounts(left_wh)[None])
    if meter.standing_charge:
        amount = np.concatenate([utility.amount, nothing])
        amount[1, 0] = meter.standing_charge
        utility = Flows(
            UTILITY, [UTILITY, STANDING_CHARGE], np.concatenate([utility.energy_wh, nothing]), amount
        )
    return [
        Flows(BATTERY, [BATTERY], battery_wh[None], nothing),
        *traded,
        Flows(FEE, [NETWORK], nothing, np.maximum(flows_wh, 0).sum(axis=0, keepdims=True) * fee),
        utility,
    ]


def bill(books: Iterable[Flows]) -> int:
    return sum(total(flows.amount) for flows in books)


def _flows(market: str, traded: PeerBookings, slots: int) -> Flows:
    slot, bought_wh, price = traded.bookings.T
    shape = len(traded.peers), slots
    cell = np.ravel_multi_index((traded.peer, slot), shape)
    energy_wh, amount = (sum_by(cell, part, prod(shape)) for part in (bought_wh, bought_wh * price))
    return Flows(market, traded.peers, energy_wh.reshape(shape), amount.reshape(shape))


def turnover(flows: Flows) -> tuple[int, int, int, int]:
    """The energy bought and what was paid for it, and the energy sold and what that earned."""
    is_sold = flows.energy_wh < 0
    sold_wh, earned = -total(flows.energy_wh[is_sold]), -total(flows.amount[is_sold])
    return int(flows.energy_wh.sum()) + sold_wh, total(flows.amount) + earned, sold_wh, earned
