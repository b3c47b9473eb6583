"""What spare energy is paid, and the retail price that follows from it."""

import numpy as np

from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.units import Floats


def surplus_price(terms: RetailTerms, import_price: Floats, export_price: Floats) -> Floats:
    """The price of the pool's trades when all members have these tariffs."""
    asked = np.full_like(import_price, terms.margin) if terms.zero_cost else (import_price + export_price) / 2
    return np.minimum(asked, import_price)


def retail_price(surplus_wh: Floats, demand_wh: Floats, spare_price: Floats, import_price: Floats) -> Floats:
    """What a buyer pays on average: its share of the surplus at one price, and the rest from the utility.

    With surplus at delta and imports at L + delta this is the merit order of Eqs. 22 and 26-28:
    delta + L x max(0, 1 - S/Q).
    """
    unmet = np.where(surplus_wh > 0, np.maximum(0, 1 - surplus_wh / np.maximum(demand_wh, 1)), 1)
    return spare_price + (import_price - spare_price) * unmet
