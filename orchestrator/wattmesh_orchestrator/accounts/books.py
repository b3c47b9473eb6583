"""A member's books for one day: its meter, its trades, and the rest with the utility."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.positions import PeerBookings, Position
from wattmesh_orchestrator.arithmetic.compiled import Column, compiled
from wattmesh_orchestrator.arithmetic.wide_sums import joined, plus
from wattmesh_protocol.tables import BOOKING, Bookings
from wattmesh_protocol.units import Ints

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
    return sum(paid - earned for _, paid, _, earned in map(turnover, books))


def _flows(market: str, traded: PeerBookings, slots: int) -> Flows:
    return Flows(
        market, traded.peers, *_by_peer_and_slot(traded.bookings, traded.peer, len(traded.peers), slots)
    )


@compiled
def _by_peer_and_slot(bookings: Bookings, peer: Column, peers: int, slots: int) -> tuple[Ints, Ints]:
    energy_wh, amount = np.zeros((peers, slots), np.int64), np.zeros((peers, slots), np.int64)
    for row in range(len(bookings)):
        slot, bought_wh = bookings[row, BOOKING.slot], bookings[row, BOOKING.energy_wh]
        energy_wh[peer[row], slot] += bought_wh
        amount[peer[row], slot] += bought_wh * bookings[row, BOOKING.price]
    return energy_wh, amount


def turnover(flows: Flows) -> tuple[int, int, int, int]:
    """The energy bought and what was paid for it, and the energy sold and what that earned."""
    bought_wh, paid_high, paid_low, sold_wh, earned_high, earned_low = _sides(flows.energy_wh, flows.amount)
    return bought_wh, joined(paid_high, paid_low), sold_wh, joined(earned_high, earned_low)


@compiled
def _sides(energy_wh: Ints, amount: Ints) -> tuple[int, int, int, int, int, int]:
    bought_wh = paid_high = paid_low = sold_wh = earned_high = earned_low = 0
    for row in range(len(energy_wh)):
        for slot in range(energy_wh.shape[1]):
            flow_wh, money = energy_wh[row, slot], amount[row, slot]
            if flow_wh < 0:
                sold_wh -= flow_wh
                earned_high, earned_low = plus(earned_high, earned_low, -money)
            else:
                bought_wh += flow_wh
                paid_high, paid_low = plus(paid_high, paid_low, money)
    return bought_wh, paid_high, paid_low, sold_wh, earned_high, earned_low
