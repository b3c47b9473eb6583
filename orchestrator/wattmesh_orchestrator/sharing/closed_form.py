"""The rules that are formulas. Each gives every member's gain over trading with its utility alone.

They are never booked, so they keep fractions of a Wh. `wattmesh compare --help` has their sources.
"""

from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.sharing.day import SharedDay
from wattmesh_protocol.units import Floats, Ints


def static(days: Sequence[SharedDay], keys: Floats, price: int | None = None) -> Floats:
    """What a member cannot use of its fixed share is exported."""
    return _added([_gains(day, *_shared_by_keys(day, keys), price) for day in days])


def pro_rata(days: Sequence[SharedDay], price: int | None = None) -> Floats:
    return _added([_gains(day, *_shared_pro_rata(day), price) for day in days])


def supply_demand_ratio(days: Sequence[SharedDay]) -> Floats:
    return _added([_gains(day, *_shared_pro_rata(day), _price_by_ratio(day)) for day in days])


def bill_sharing(days: Sequence[SharedDay]) -> Floats:
    """All days make one bill. Its cost is split by what each lacked, and its income by what each fed in."""
    lack_wh, spare_wh, alone = np.zeros((3, len(days[0].net_wh)))
    cost = income = 0.0
    for day in days:
        (taken_wh, given_wh), lacks_wh, spares_wh = _shared_pro_rata(day), day.lack_wh, day.spare_wh
        cost += (lacks_wh * day.import_price - taken_wh * day.limit).sum()
        income += ((spares_wh - given_wh) * day.export_price).sum()
        alone += (lacks_wh * day.import_price - spares_wh * day.export_price).sum(axis=1)
        lack_wh += lacks_wh.sum(axis=1)
        spare_wh += spares_wh.sum(axis=1)
    gains: Floats = alone - cost * _ratio(lack_wh, lack_wh.sum()) + income * _ratio(spare_wh, spare_wh.sum())
    return gains


def shared_wh(day: SharedDay, keys: Floats | None = None) -> float:
    """By these keys, or else pro rata."""
    return float((_shared_pro_rata(day) if keys is None else _shared_by_keys(day, keys))[0].sum())


def gainful_wh(day: SharedDay) -> float:
    """The most that can be shared where the buyer's limit is above the seller's export price."""
    lack_wh, spare_wh = day.shareable_wh
    rising = np.concatenate([day.limit, day.export_price]).argsort(axis=0, kind="stable")
    demand_wh, supply_wh = (
        np.take_along_axis(np.concatenate(sides), rising, 0).cumsum(axis=0)
        for sides in ((lack_wh, 0 * spare_wh), (0 * lack_wh, spare_wh))
    )
    return float(np.minimum(demand_wh[-1] - demand_wh, supply_wh).max(axis=0).sum())


def _shared_by_keys(day: SharedDay, keys: Floats) -> tuple[Floats, Floats]:
    """What each member takes, and gives. A buyer takes the same part of each other member's spare energy."""
    others_wh = day.spare_wh.sum(axis=0) - day.spare_wh
    taken_wh = np.minimum(day.lack_wh, keys[:, None] * others_wh)
    parts = _ratio(taken_wh, others_wh)
    return taken_wh, day.spare_wh * (parts.sum(axis=0) - parts)


def _shared_pro_rata(day: SharedDay) -> tuple[Floats, Floats]:
    lack_wh, spare_wh = day.shareable_wh
    demand_wh, supply_wh = lack_wh.sum(axis=0, dtype=float), spare_wh.sum(axis=0, dtype=float)
    both_wh = np.minimum(demand_wh, supply_wh)
    return lack_wh * _ratio(both_wh, demand_wh), spare_wh * _ratio(both_wh, supply_wh)


def _price_by_ratio(day: SharedDay) -> Floats:
    """A harmonic mean, which falls from the import to the export price as supply comes to meet demand."""
    supply = np.minimum(1, _ratio(day.spare_wh.sum(axis=0), day.lack_wh.sum(axis=0)))
    limit, floor = _mean(day.limit, day.lack_wh), _mean(day.export_price, day.spare_wh)
    # Below zero the formula has a pole. At zero it gives the export price.
    is_defined = (limit > 0) & (floor > 0)
    return np.where(is_defined, _ratio(limit * floor, (limit - floor) * supply + floor), floor)


def _gains(day: SharedDay, taken_wh: Floats, given_wh: Floats, price: Floats | int | None) -> Floats:
    """With no price, each buyer takes from all sellers alike, halfway between its tariff and theirs."""
    paid = (day.limit + _mean(day.export_price, given_wh)) / 2 if price is None else price
    earned = (day.export_price + _mean(day.limit, taken_wh)) / 2 if price is None else price
    gains: Floats = (taken_wh * (day.limit - paid) + given_wh * (earned - day.export_price)).sum(axis=1)
    return gains


def _mean(prices: Ints, energy_wh: Floats) -> Floats:
    return _ratio((prices * energy_wh).sum(axis=0), energy_wh.sum(axis=0))


def _ratio(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole == 0, np.inf, whole)


def _added(gains: list[Floats]) -> Floats:
    added: Floats = np.sum(gains, axis=0)
    return added
