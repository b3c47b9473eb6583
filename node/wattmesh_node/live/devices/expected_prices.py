"""What a kWh is expected to cost a member in each slot, as its node tells the home."""

import numpy as np

from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.settings.price_sources import guessed_slots
from wattmesh_orchestrator.accounts.positions import committed
from wattmesh_orchestrator.accounts.tariffs import NoPricesError, Tariff
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.tables import Booking
from wattmesh_protocol.units import PRICE_SCALE


def expected_prices(day: TradingDay, record: DayRecord | None, tariff: Tariff) -> list[float | None]:
    """Its plan's price, or else the mean of its contracts, or else its import price. Never a guess."""
    if record and record.prices:
        prices, guessed = record.prices[0], record.guessed
    else:
        try:
            prices, guessed = tariff.prices(day), guessed_slots([tariff], day)
        except NoPricesError:
            return [None] * day.slots
    if record and record.plan:
        was_guessed = np.isin(np.arange(day.slots), record.untradable)
        prices = np.where(was_guessed, prices, record.plan.import_price)
    elif record:
        slots, bought_wh, price = Booking(*committed(c for c in record.contracts() if not c.reserved).T)
        energy_wh, amount = (sum_by(slots, np.abs(bought_wh) * factor, day.slots) for factor in (1, price))
        prices = np.where(energy_wh > 0, amount // np.maximum(energy_wh, 1), prices)
    return [None if slot in guessed else own / PRICE_SCALE for slot, own in enumerate(prices.tolist())]
