"""Each market's rule on plain arrays, with no daemon. These call the very rules that the daemons run."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from wattmesh._api.numbers import Columns, energies_wh, integers, prices
from wattmesh_orchestrator.accounts.battery import NO_BATTERY, battery_of
from wattmesh_orchestrator.accounts.positions import lacking_and_spare
from wattmesh_orchestrator.accounts.tariffs import Flat
from wattmesh_orchestrator.arithmetic.rows import stack, sum_by
from wattmesh_orchestrator.association.clearing import clear
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL, load_kernel
from wattmesh_orchestrator.auction.rule import AuctionRule
from wattmesh_orchestrator.auction.strategy import bids_for, lots_for
from wattmesh_orchestrator.cooperative.payments import member_totals, payment, settle
from wattmesh_orchestrator.cooperative.scoring import score
from wattmesh_orchestrator.deal.rule import Rule
from wattmesh_orchestrator.deal.sum_rule import SumRule
from wattmesh_orchestrator.deal.sum_rule import settle as settle_sum
from wattmesh_orchestrator.retail.pool import PoolRule, pool_orders
from wattmesh_orchestrator.sharing.allocation import pair_up
from wattmesh_orchestrator.storage.orders import MateDay
from wattmesh_orchestrator.storage.rule import StorageRule, cluster_orders
from wattmesh_protocol import group_terms
from wattmesh_protocol.charter import MAX_ROUNDS
from wattmesh_protocol.defaults import DEFAULTS
from wattmesh_protocol.group_terms import AssociationTerms, CooperativeTerms
from wattmesh_protocol.slots import DAY_S
from wattmesh_protocol.tables import ORDER, Order, Orders, Trade, table
from wattmesh_protocol.units import AMOUNT_SCALE, MAX_PRICE, MILLI, PRICE_SCALE, WH_PER_KWH, Ints


def clear_auction(
    lot_kwh: float,
    need_kwh: ArrayLike,
    *,
    floor: float,
    ask: float,
    limit: ArrayLike,
    rounds: int = DEFAULTS.auction.rounds,
) -> Columns:
    """Auction one lot among bidders who bid as members do by default.

    Parameters
    ----------
    lot_kwh : float
        The energy for sale.
    need_kwh : array
        What each bidder lacks. Earlier bidders win ties.
    floor, ask : float
        The least that the seller takes for a kWh, and its first ask.
    limit : float or array
        The most that each bidder pays for a kWh.
    rounds : int
        Of each sub-game.

    Returns
    -------
    dict of arrays
        A row for each award: bidder, numbered from 0, energy_kwh, and its price per kWh.

    References
    ----------
    Siozios and Siskos, "A Low-Complexity Framework for Distributed Energy Market Targeting Smart-Grid".
    docs/markets.md gives the game.
    """
    needs_wh = energies_wh("need_kwh", need_kwh, (-1,))
    rounds = int(integers("rounds", rounds, 1, 1, MAX_ROUNDS))
    lot_wh, limits = energies_wh("lot_kwh", lot_kwh, (1,)), prices("limit", limit, needs_wh.shape)
    call = lots_for(
        table(Order(0, -lot_wh, prices("floor", floor, (1,))))[lot_wh > 0], prices("ask", ask, (1,))
    )
    offers = [bids_for([call], purchase[None], rounds)[0] for purchase in table(Order(0, needs_wh, limits))]
    trades = _trades(AuctionRule(load_kernel(DEFAULT_KERNEL), rounds), [call, *offers])
    return {"bidder": trades["buyer"] - 1, "energy_kwh": trades["energy_kwh"], "price": trades["price"]}


def clear_retail(net_kwh: ArrayLike, *, import_price: ArrayLike, export_price: ArrayLike) -> Columns:
    """Settle the retail pool, at its default price.

    Parameters
    ----------
    net_kwh : array
        A row for each member and a column for each slot, in kWh. Spare energy is negative.
    import_price, export_price : float or array
        Each member's tariffs per kWh, in any shape that spreads over `net_kwh`.

    Returns
    -------
    dict of arrays
        A row for each trade: slot, seller and buyer, numbered from 0, energy_kwh, and its price per kWh.

    References
    ----------
    Xiao, Wang, Pinson and Wang, "Transactive Energy Based Aggregation of Prosumers as a Retailer".
    docs/markets.md gives the rule.
    """
    net_wh = energies_wh("net_kwh", net_kwh, (-1, -1), signed=True)
    tariffs = (
        prices("import_price", import_price, net_wh.shape),
        prices("export_price", export_price, net_wh.shape),
    )
    members = zip(*lacking_and_spare(net_wh), *tariffs, strict=True)
    return _paired(PoolRule(DEFAULTS.retail), [pool_orders(*own, DEFAULTS.retail) for own in members])


def clear_storage(
    net_kwh: ArrayLike,
    battery_kwh: ArrayLike,
    *,
    import_price: float,
    export_price: float,
    slot_minutes: int = 60,
) -> Columns:
    """Settle one cluster of members who share their batteries.

    Parameters
    ----------
    net_kwh : array
        A row for each member and a column for each slot, in kWh. Spare energy is negative.
    battery_kwh : array
        Each member's capacity, or 0. A battery has the usual power and losses, and starts empty.
    import_price, export_price : float
        The tariffs of all members, per kWh.
    slot_minutes : int
        The length of a slot, which bounds what a battery can move in it.

    Returns
    -------
    dict of arrays
        A row for each trade: slot, seller and buyer, numbered from 0, energy_kwh, and its price per kWh.

    References
    ----------
    docs/markets.md gives the rule.
    """
    net_wh = energies_wh("net_kwh", net_kwh, (-1, -1), signed=True)
    limit = prices("import_price", import_price, net_wh.shape[1:])
    floor = prices("export_price", export_price, net_wh.shape[1:])
    capacities_wh = energies_wh("battery_kwh", battery_kwh, net_wh.shape[:1])
    slot_s, orders = int(integers("slot_minutes", slot_minutes, 60, 60, 3600)), []
    for need_wh, capacity_wh in zip(net_wh, capacities_wh, strict=True):
        battery = battery_of(int(capacity_wh), Flat(int(limit.max())), Flat(int(floor.min())))
        store = battery.store if capacity_wh else NO_BATTERY
        day = MateDay(need_wh, limit, floor, store, 0, *battery.limits_wh(slot_s, limit, floor))
        orders.append(cluster_orders(day))
    return _paired(StorageRule(0, DEFAULTS.retail.price), orders)


def clear_association(
    capacity_kwh: ArrayLike,
    ask: ArrayLike,
    demand_kwh: float,
    *,
    policy: str = "rank",
    exponent: float = 2,
    delta: float = 20,
) -> Columns:
    """Form associations of prosumers, and share a buyer's demand among them.

    Parameters
    ----------
    capacity_kwh, ask : array
        What each prosumer can supply, and the least that it takes for a kWh.
    demand_kwh : float
        What the buyer asks for.
    policy, exponent, delta : optional
        How the demand is shared, as the settings of those names under [association].

    Returns
    -------
    dict of arrays
        A row for each prosumer: its association, numbered from 1 with 0 for none, the energy_kwh that it
        sells, and its price per kWh.

    References
    ----------
    Doulamis, Doulamis and Varvarigos, "Virtual Associations of Prosumers for Smart Energy Networks Under a
    Renewable Split Market" (2018). docs/markets.md gives the rule.
    """
    capacity_wh = energies_wh("capacity_kwh", capacity_kwh, (-1,))
    terms = AssociationTerms(
        policy,
        int(integers("exponent", exponent, MILLI, 0, group_terms.MAX_EXPONENT_MILLI)),
        int(integers("delta", delta, MILLI, MILLI, group_terms.MAX_DELTA_MILLI)),
    )
    demand_wh = int(integers("demand_kwh", demand_kwh, WH_PER_KWH, 0, 10**12))
    cleared = clear(capacity_wh, prices("ask", ask, capacity_wh.shape), demand_wh, terms)
    rank = np.zeros_like(capacity_wh)
    rank[cleared.associations.members] = cleared.associations.rank + 1
    return {
        "association": rank,
        "energy_kwh": cleared.sold_wh / WH_PER_KWH,
        "price": cleared.paid_price / PRICE_SCALE,
    }


def clear_cooperative(
    forecast_kwh: ArrayLike,
    actual_kwh: ArrayLike,
    *,
    price: float,
    alpha: float = 8,
    beta: float = 2,
    slot_minutes: int = 60,
) -> Columns:
    """Pay a cooperative of producers for its energy and its accuracy, and share that pay.

    Parameters
    ----------
    forecast_kwh, actual_kwh : array
        What was declared and what was supplied, with a row for each member and a column for each slot.
    price : float
        The buyer's base price per kWh.
    alpha, beta : float
        How steeply an error lowers the pay, as the settings of those names under [cooperative].
    slot_minutes : int
        The length of a slot.

    Returns
    -------
    dict of arrays
        A row for each member: its payment, what it would be paid alone, its marginal contribution and its
        score, all in currency, and its residual_kwh of forecast error.

    References
    ----------
    Chalkiadakis, Robu, Kota, Rogers and Jennings, "Cooperatives of Distributed Energy Resources for Efficient
    Virtual Power Plants" (2011). docs/markets.md gives the rule.
    """
    actual_wh = energies_wh("actual_kwh", actual_kwh, (-1, -1))
    terms = CooperativeTerms(
        int(integers("alpha", alpha, MILLI, 0, group_terms.MAX_ALPHA_MILLI)),
        int(integers("beta", beta, MILLI, 1, group_terms.MAX_BETA_MILLI)),
    )
    estimate_wh = energies_wh("forecast_kwh", forecast_kwh, actual_wh.shape)
    case = estimate_wh.T, actual_wh.T, int(integers("price", price, PRICE_SCALE, 0, MAX_PRICE)), terms
    slot_s = int(integers("slot_minutes", slot_minutes, 60, 60, DAY_S))
    scores = score(*case, slot_s=slot_s)
    amounts = {
        "payment": member_totals(settle(*case, slot_s).members),
        "alone": member_totals(payment(*case, slot_s)),
        "marginal": scores.marginal,
        "score": scores.score,
    }
    columns: Columns = {name: np.array(values, float) / AMOUNT_SCALE for name, values in amounts.items()}
    return columns | {"residual_kwh": scores.errors.residual_wh / WH_PER_KWH}


def _paired(rule: SumRule, orders: Sequence[Orders]) -> Columns:
    """Shares of a sum as trades in pairs. One side of a slot has a mean price, so a pair gets the other's."""
    shares = settle_sum(rule, orders)
    rows, member, _ = stack(orders)
    energy_wh, price = (
        np.concatenate(own) for own in zip(*((s.energy_wh, s.price) for s in shares), strict=True)
    )
    slot, is_bought, trades = rows[:, ORDER.slot], rows[:, ORDER.energy_wh] > 0, []
    for number in np.unique(slot[energy_wh > 0]).tolist():
        sides = [(slot == number) & (energy_wh > 0) & side for side in (is_bought, ~is_bought)]
        paid, earned = (dict(zip(member[side].tolist(), price[side].tolist(), strict=True)) for side in sides)
        by_seller = np.ptp([*earned.values()] or 0) >= np.ptp([*paid.values()] or 0)
        for seller, buyer, wh in pair_up(*(sum_by(member, energy_wh * side, len(orders)) for side in sides)):
            trades.append((number, seller, buyer, wh, earned[seller] if by_seller else paid[buyer]))
    return _columns(*np.array(trades, np.int64).reshape(-1, 5).T)


def _trades(rule: Rule, orders: Sequence[Orders]) -> Columns:
    trade = Trade(*rule.decide(orders[0], orders[1:]).T)
    sold = zip(trade.seller, trade.sell_order, strict=True)
    slot = np.array([orders[seller][order, ORDER.slot] for seller, order in sold], np.int64)
    return _columns(slot, trade.seller, trade.buyer, trade.energy_wh, trade.price)


def _columns(slot: Ints, seller: Ints, buyer: Ints, energy_wh: Ints, price: Ints) -> Columns:
    amounts = {"energy_kwh": energy_wh / WH_PER_KWH, "price": price / PRICE_SCALE}
    return {"slot": slot, "seller": seller, "buyer": buyer, **amounts}
