"""A cluster's day as a deal in pairs: mates cover each other, store what is spare, and draw on it later."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wattmesh._audit.former.mate import Mate, Tranche
from wattmesh._audit.former.posted_storage import posted_trades
from wattmesh_orchestrator.accounts.battery import LEVEL_PER_WH
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_orchestrator.deal.rule import Rule, require
from wattmesh_orchestrator.storage.orders import STORAGE_ORDER, TERMS_ROWS, MateDay, slots_of
from wattmesh_protocol.retail_terms import PoolPrice
from wattmesh_protocol.tables import FILL, TRADE, Fills, Orders, Trade, Trades, empty
from wattmesh_protocol.units import MAX_PRICE


@dataclass(slots=True)
class _PartyTranche:
    party: int
    energy_wh: int
    price: int


class StorageRule(Rule):
    market = "storage"
    delivers = True
    moves_batteries = True
    call_columns = offer_columns = STORAGE_ORDER

    def __init__(self, fee: int, price: PoolPrice) -> None:
        self._fee = fee
        self._match = slot_trades if price == "marginal" else partial(posted_trades, pool_price=price)

    def check_call(self, call: Orders) -> None:
        check_form(call)

    def check_offer(self, call: Orders, offer: Orders) -> None:
        require(len(offer) == len(call), "orders for other slots than the call's")
        check_form(offer)

    def decide(self, call: Orders, offers: Sequence[Orders]) -> Trades:
        mates, slots = [Mate.of(orders) for orders in (call, *offers)], slots_of(call)
        trades = []
        for slot in range(slots):
            bought_wh = [0] * len(mates)
            for seller, buyer, energy_wh, price in self._match(mates, slot, self._fee):
                trades.append(Trade(seller, slots + slot, buyer, slot, energy_wh, price))
                bought_wh[seller] -= energy_wh
                bought_wh[buyer] += energy_wh
            for mate, energy_wh in zip(mates, bought_wh, strict=True):
                mate.settle(slot, energy_wh)
        return np.array(trades, np.int64) if trades else empty(TRADE)

    def check_fills(self, call: Orders, offer: Orders, fills: Fills) -> None:
        """The member runs its own battery through the fills, and sees that each slot is worth its while."""
        mate, slots, orders = Mate.of(offer), slots_of(offer), fills[:, FILL.order]
        energies_wh = sum_by(orders, fills[:, FILL.energy_wh], len(offer)).tolist()
        amounts = sum_by(orders, fills[:, FILL.energy_wh] * fills[:, FILL.price], len(offer)).tolist()
        for slot in range(slots):
            bought_wh, sold_wh = energies_wh[slot], energies_wh[slots + slot]
            if bought_wh or sold_wh:
                require(not (bought_wh and sold_wh), "a purchase and a sale in one slot")
                supply, demand = mate.tranches(slot, self._fee)
                require(amounts[slot] <= worth_of(demand, bought_wh), "a purchase at a loss")
                require(amounts[slots + slot] >= worth_of(supply, sold_wh), "a sale at a loss")
            mate.settle(slot, bought_wh - sold_wh)


def check_form(orders: Orders) -> None:
    require(len(orders) - TERMS_ROWS == 2 * slots_of(orders), "not two orders for each slot")
    day = MateDay.of(orders)
    is_plain = np.array_equal(day.orders(), orders) and not day.is_measured
    require(is_plain, "orders that do not follow from the need")
    terms = day.terms
    sound = 0 < terms.gain <= LEVEL_PER_WH and min(day.level, terms.floor, terms.top, terms.wear) >= 0
    sound &= max(abs(terms.keep_price), abs(terms.buy_price), terms.wear) <= MAX_PRICE
    require(sound and min(day.in_wh.min(), day.out_wh.min()) >= 0, "an impossible battery")


def slot_trades(mates: list[Mate], slot: int, fee: int) -> Iterator[tuple[int, int, int, int]]:
    """Each as its seller, buyer, energy and price."""
    spare, stored, lacking, room = [], [], [], []
    for party, mate in enumerate(mates):
        supply, demand = mate.tranches(slot, fee)
        spare += _of_party(party, supply[:1])
        stored += _of_party(party, supply[1:])
        lacking += _of_party(party, demand[:1])
        room += _of_party(party, demand[1:])
    sellers = set()
    for trade in _match(spare + stored, lacking):
        sellers.add(trade[0])
        yield trade
    # Only spare energy is stored: from one battery to another it would just be lost.
    yield from _match(spare, [tranche for tranche in room if tranche.party not in sellers])


def _of_party(party: int, tranches: list[Tranche]) -> list[_PartyTranche]:
    return [_PartyTranche(party, *tranche) for tranche in tranches if tranche.energy_wh]


def _match(supply: list[_PartyTranche], demand: list[_PartyTranche]) -> Iterator[tuple[int, int, int, int]]:
    """In merit order, with equals in tie order, and each pair half-way between its two prices."""
    for wanted in sorted(demand, key=lambda tranche: -tranche.price):
        for held in sorted(supply, key=lambda tranche: tranche.price):
            if held.price <= wanted.price and (energy_wh := min(held.energy_wh, wanted.energy_wh)):
                held.energy_wh -= energy_wh
                wanted.energy_wh -= energy_wh
                yield held.party, wanted.party, energy_wh, (held.price + wanted.price) // 2


def worth_of(tranches: list[Tranche], energy_wh: int) -> int:
    amount = 0
    for tranche in tranches:
        taken_wh = min(energy_wh, tranche.energy_wh)
        amount += taken_wh * tranche.price
        energy_wh -= taken_wh
    require(not energy_wh, "more energy than the battery allows")
    return amount
