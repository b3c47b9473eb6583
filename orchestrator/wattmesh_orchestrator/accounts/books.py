"""A member's books for one day: its meter, its trades, and the rest with the utility."""

from collections.abc import Iterable
from math import prod
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.charges import EXPORTS, IMPORTS, VAT
from wattmesh_orchestrator.accounts.deliveries import Deliveries
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.monthly import PAID
from wattmesh_orchestrator.accounts.positions import PeerBookings, Position, sides_of
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_orchestrator.deal.rule import Rule
from wattmesh_orchestrator.deal.sum_rule import SumRule
from wattmesh_protocol.units import Ints, total

UTILITY = "utility"
FEE = "fee"
NETWORK = "network"
BATTERY = "battery"
OWN_ACCOUNTS = (BATTERY, FEE, UTILITY)
"""Flows with no other member on their far side."""
SUMMED_ACCOUNTS = ("pool", "cluster")
"""The counterparties of markets that settle on sums. Each passes on what it takes, but for rounding."""
ROUNDING = "rounding"


class Flows(NamedTuple):
    """One market's flows, with a row for each counterparty and a column for each slot.

    Energy received and amounts paid are positive. A counterparty that the member both buys from and sells to
    in some slot has two rows, the purchases first.
    """

    market: str
    counterparties: list[str]
    energy_wh: Ints
    amount: Ints
    rule: Rule | None = None
    """One of the market's. The member's own accounts have none."""

    @property
    def directions(self) -> list[int]:
        """For each row: 1 if it holds the purchases, -1 if the sales, and 0 for a counterparty's one row."""
        peers = [None, *self.counterparties, None]
        return [
            (peer == after) - (peer == before)
            for before, peer, after in zip(peers, peers[1:], peers[2:], strict=False)
        ]

    @property
    def summed_account(self) -> str:
        """The counterparty of its market's sums, if it has any."""
        return self.rule.counterparty if isinstance(self.rule, SumRule) else ""

    def only_with(self, counterparty: str) -> "Flows":
        rows = [row for row, peer in enumerate(self.counterparties) if peer == counterparty]
        return Flows(
            self.market, [counterparty] * len(rows), self.energy_wh[rows], self.amount[rows], self.rule
        )


def book(meter: MeteredDay, positions: Iterable[Position], fee: Ints | int, level: int = 0) -> list[Flows]:
    """The day's flows by market. The utility's are what the others leave, so they add up to the meter."""
    by_market: dict[str, list[Position]] = {}
    for position in positions:
        if position.rule.delivers and len(position.bookings):
            by_market.setdefault(position.rule.market, []).append(position)
    traded = [_flows(name, by_market[name], meter) for name in sorted(by_market)]
    return with_own_accounts(meter, traded, fee, level)


def _deliveries_in(traded: Iterable[Flows], slots: int) -> Deliveries:
    bought_wh, sold_wh, firm_wh, stored_wh = np.zeros((4, slots), np.int64)
    for flows in traded:
        if flows.rule and flows.rule.moves_batteries:
            (firm_wh if flows.rule.is_ahead else stored_wh)[:] += flows.energy_wh.sum(axis=0)
        else:
            bought_wh += np.maximum(flows.energy_wh, 0).sum(axis=0)
            sold_wh -= np.minimum(flows.energy_wh, 0).sum(axis=0)
    return Deliveries(bought_wh, sold_wh, firm_wh, stored_wh)


def with_own_accounts(
    meter: MeteredDay, traded: list[Flows], fee: Ints | int, level: int = 0, battery_wh: Ints | None = None
) -> list[Flows]:
    """The battery's flows follow from its first `level` and the trades, unless they are given."""
    delivered = _deliveries_in(traded, len(meter.load_wh))
    bought_wh, nothing = delivered.net_wh(meter), np.zeros((1, len(meter.load_wh)), np.int64)
    battery_wh = meter.battery_wh(level, bought_wh)[0] if battery_wh is None else battery_wh
    grid_wh = meter.net_wh - battery_wh
    net_wh = grid_wh - bought_wh
    left_wh = net_wh[None]
    if meter.has_two_way:
        import_wh, export_wh = delivered.two_way_left_wh(meter)
        left_wh = np.array([np.maximum(net_wh, 0) + import_wh, np.minimum(net_wh, 0) - export_wh])
        left_wh = left_wh if left_wh.all(axis=0).any() else left_wh.sum(axis=0, keepdims=True)
    utility = Flows(UTILITY, [UTILITY] * len(left_wh), left_wh, meter.utility_amounts(left_wh))
    if charged := meter.charged(grid_wh, PAID):
        utility = Flows(
            UTILITY,
            [*utility.counterparties, *charged],
            np.concatenate([left_wh, nothing.repeat(len(charged), axis=0)]),
            np.vstack([utility.amount, *charged.values()]),
        )
    return [
        Flows(BATTERY, [BATTERY], battery_wh[None], nothing),
        *traded,
        Flows(FEE, [NETWORK], nothing, _fees(meter, traded, grid_wh, fee)[None]),
        utility,
    ]


def _fees(meter: MeteredDay, traded: list[Flows], grid_wh: Ints, fee: Ints | int) -> Ints:
    """A fee is for all that it buys. A reward is only for energy that passes from one grid meter to another.

    So a buyer gets none beyond its import, and a seller pays it back for what it has neither exported nor
    bought. The rewards of a slot then never pass the members' imports, nor their exports.
    """
    if not (traded and np.count_nonzero(fee)):
        return grid_wh * 0
    flows_wh = np.concatenate([flows.energy_wh for flows in traded])
    bought_wh = np.maximum(flows_wh, 0).sum(axis=0)
    if np.count_nonzero(fee < 0):
        import_wh, export_wh = meter.sides_wh(grid_wh)
        backed_wh = np.minimum(flows_wh.sum(axis=0) + export_wh, import_wh)
        bought_wh = np.where(fee < 0, np.minimum(bought_wh, backed_wh), bought_wh)
    fees: Ints = bought_wh * fee
    return fees


def bill(books: Iterable[Flows]) -> int:
    return sum(total(flows.amount) for flows in books)


def net_at_grid_wh(meter: MeteredDay, books: Iterable[Flows]) -> Ints:
    return meter.net_wh - sum(flows.energy_wh[0] for flows in books if flows.market == BATTERY)


def parts_of(meter: MeteredDay, utility: Flows) -> dict[str, int]:
    """What it pays its utility, by the parts of its tariff. They add up, with VAT as a part of its own."""
    _, paid, _, earned = turnover(utility.only_with(UTILITY))
    rows = zip(utility.counterparties, utility.amount, strict=True)
    taxed = {IMPORTS: paid} | {name: total(amount) for name, amount in rows if name != UTILITY}
    parts = {name: meter.charges.without_vat(amount) for name, amount in taxed.items()}
    return parts | {EXPORTS: -earned, VAT: sum(taxed.values()) - sum(parts.values())}


def _flows(market: str, positions: list[Position], meter: MeteredDay) -> Flows:
    traded, rule = PeerBookings.of(positions), positions[0].rule
    slot, bought_wh, price = traded.bookings.T
    # A firm contract is as good as energy, so one that is traded back leaves no flow.
    keeps_sides = meter.has_two_way and not rule.is_ahead
    shape = len(traded.peers), 1 + int(keeps_sides), len(meter.load_wh)
    cell = np.ravel_multi_index((traded.peer, sides_of(positions) if keeps_sides else 0, slot), shape)
    energy_wh, amount = (
        sum_by(cell, part, prod(shape)).reshape(shape) for part in (bought_wh, bought_wh * price)
    )
    if not keeps_sides:
        return Flows(market, traded.peers, energy_wh[:, 0], amount[:, 0], rule)
    is_two_way = np.abs(energy_wh).min(axis=1).max(axis=1) > 0
    for cells in (energy_wh, amount):
        cells[~is_two_way, 0] += cells[~is_two_way, 1]
    peer, side = np.column_stack([np.ones_like(is_two_way), is_two_way]).nonzero()
    return Flows(
        market, [traded.peers[place] for place in peer], energy_wh[peer, side], amount[peer, side], rule
    )


def turnover(flows: Flows) -> tuple[int, int, int, int]:
    """The energy bought and what was paid for it, and the energy sold and what that earned."""
    is_sold = flows.energy_wh < 0
    sold_wh, earned = -total(flows.energy_wh[is_sold]), -total(flows.amount[is_sold])
    return total(flows.energy_wh) + sold_wh, total(flows.amount) + earned, sold_wh, earned
