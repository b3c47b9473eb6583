"""The generated prosumers of the association study, and what each way of selling gives them."""

from dataclasses import dataclass, replace

import numpy as np

from wattmesh_orchestrator.association.clearing import clear, cost, sell_independently
from wattmesh_protocol.group_terms import AssociationTerms
from wattmesh_protocol.units import AMOUNT_SCALE, PRICE_SCALE, Floats, Ints

PROSUMERS = 13_000
DEMAND_WH = 65_000_000
MEAN_ASK, LOW_SPREAD, HIGH_SPREAD = 0.10, 0.01, 0.025
MARGINAL_SHARE = 0.3
MARK_UP = 0.15
FALSE_ASKS = (0.5, 0.8, 0.9, 0.95, 1.05, 1.1, 1.2, 1.5, 2.0)

# Wind and sun on each of the ten days, as shares of the best: our numbers for the weather in Table IV.
_WIND = (0.7, 0.45, 0.5, 0.9, 0.9, 0.45, 0.5, 0.15, 0.15, 0.5)
_SUN = (1.0, 0.4, 1.0, 1.0, 1.0, 0.4, 1.0, 0.2, 0.4, 1.0)


@dataclass(frozen=True, slots=True)
class Market:
    capacity_wh: Ints
    ask: Ints
    """The true average total cost."""
    demand_wh: int = DEMAND_WH

    @property
    def marginal_cost(self) -> Ints:
        return (self.ask * MARGINAL_SHARE).astype(np.int64)

    def at(self, supply_over_demand: float) -> "Market":
        scale = supply_over_demand * self.demand_wh / self.capacity_wh.sum()
        return replace(self, capacity_wh=(self.capacity_wh * scale).astype(np.int64))


@dataclass(frozen=True, slots=True)
class Result:
    price: float
    """Per kWh, to the buyer."""
    participation: float
    """In percent of those with energy."""
    profit: float
    """Of all prosumers together, over their average total cost."""
    margin: float
    """The same over their marginal cost."""


def generate(seed: int, spread: float = LOW_SPREAD) -> Market:
    random = np.random.default_rng(seed)
    capacity_wh = (5_000 * random.lognormal(0, 0.5, PROSUMERS)).astype(np.int64)
    ask = np.maximum(MEAN_ASK + spread * random.standard_normal(PROSUMERS), 0.01) * PRICE_SCALE
    return Market(capacity_wh, ask.astype(np.int64))


def associated(market: Market, terms: AssociationTerms) -> Result:
    cleared = clear(market.capacity_wh, market.ask, market.demand_wh, terms)
    return _result(market, cleared.price or 0, cleared.sold_wh, cleared.paid_price)


def independent(market: Market) -> Result:
    price, sold_wh = sell_independently(market.capacity_wh, market.marginal_cost, market.demand_wh)
    return _result(market, price or 0, sold_wh, np.full(len(sold_wh), price or 0))


def aggregated(market: Market) -> Result:
    dearest, sold_wh = sell_independently(market.capacity_wh, market.ask, market.demand_wh)
    unmet = 1 - int(sold_wh.sum()) / market.demand_wh
    return _result(market, (dearest or 0) * (1 + MARK_UP + unmet), sold_wh, market.ask)


def _result(market: Market, price: float, sold_wh: Ints, paid_price: Ints) -> Result:
    return Result(
        price / PRICE_SCALE,
        100 * int((sold_wh > 0).sum()) / int((market.capacity_wh > 0).sum()),
        cost(sold_wh, paid_price - market.ask) / AMOUNT_SCALE,
        cost(sold_wh, paid_price - market.marginal_cost) / AMOUNT_SCALE,
    )


def ten_days(seed: int) -> list[Market]:
    """Hour by hour. Half of the prosumers have panels and half turbines, and demand peaks in the evening."""
    market, random = generate(seed).at(1), np.random.default_rng([seed, 1])
    hour = np.arange(24 * len(_WIND))
    sun = np.repeat(_SUN, 24) * np.maximum(np.sin(np.pi * (hour % 24 - 6) / 13), 0)
    gusts = np.convolve(random.normal(0, 0.5, len(hour)), np.ones(6) / 6, "same")
    wind = np.interp(hour, 12 + 24 * np.arange(len(_WIND)), _WIND) * np.exp(gusts)
    demand = 1 + 0.2 * np.cos(2 * np.pi * (hour - 18) / 24)
    solar = np.arange(PROSUMERS) % 2 == 0
    return [
        Market(
            (5 * market.capacity_wh * np.where(solar, sun[at], wind[at])).astype(np.int64),
            market.ask,
            int(DEMAND_WH * demand[at]),
        )
        for at in hour
    ]


def misreport(market: Market, terms: AssociationTerms, liars: int) -> tuple[Floats, Floats]:
    """The profit of prosumers from across the merit order: when truthful, and at their best ask."""
    chosen = market.ask.argsort(kind="stable")[(2 * np.arange(liars) + 1) * len(market.ask) // (2 * liars)]

    def profit(member: int, factor: float) -> float:
        asks = market.ask.copy()
        asks[member] = round(asks[member] * factor)
        cleared = clear(market.capacity_wh, asks, market.demand_wh, terms)
        return int(cleared.sold_wh[member] * (cleared.paid_price[member] - market.ask[member])) / AMOUNT_SCALE

    profits = np.array([[profit(member, factor) for factor in (1, *FALSE_ASKS)] for member in chosen])
    return profits[:, 0], profits.max(axis=1)
