"""What a member expects of the days that it plans over."""

from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import TypeVar

import numpy as np

from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.settings.price_sources import sourced_among
from wattmesh_orchestrator.accounts.charges import PeakCharge
from wattmesh_orchestrator.accounts.forecasters import FromFile, FromPast
from wattmesh_orchestrator.accounts.heat import HeatNeed
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_orchestrator.accounts.tariffs import Dated, Flat, NoPricesError, Tariff, TimeOfUse
from wattmesh_orchestrator.scheduling.horizon import WEEK, Horizon
from wattmesh_orchestrator.scheduling.layout import Outlook
from wattmesh_orchestrator.scheduling.peak import peak_outlook
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, TradingDay, trading_day
from wattmesh_protocol.units import Floats, Ints

_Slots = TypeVar("_Slots", Ints, Floats)


def outlook_of(
    meter: SiteMeter,
    horizon: Horizon,
    now: int,
    prices: tuple[Ints, Ints] | None,
    peak: PeakCharge | None,
    paid_w: int,
) -> Outlook:
    """`prices` are today's, if known. A day with no forecast or no prices is taken to be like the last.

    `paid_w` is the draw that the month has paid for, under a `peak` charge.
    """
    site, today = meter.site, horizon.today
    past, tariffs = meter.past(today, now), (site.import_tariff, site.export_tariff)

    def expected(day: TradingDay) -> Ints:
        readings = site.forecaster(past, day)
        return np.array([readings.load_wh, readings.generation_wh])

    has_foresight = isinstance(site.forecaster, FromFile) and site.forecaster.source == site.source
    published = _published if meter.live or has_foresight else _fixed
    sides = [_joined(expected(today), expected, horizon)]
    for tariff, first in zip(tariffs, prices or (_latest(tariff, today) for tariff in tariffs), strict=True):
        sides.append(_joined(first, partial(published, tariff), horizon))
    outlook = Outlook(horizon, *np.vstack(sides))
    if site.heat:
        needs = _joined(np.array(meter.heat(today)), lambda day: np.array(meter.heat(day)), horizon)
        outlook = outlook._replace(heat=[HeatNeed(*need) for need in needs])
    is_believed = isinstance(site.forecaster, FromFile)
    if peak:
        # A planned battery takes the edge off whatever comes.
        margin_wh = (
            np.zeros(horizon.slots) if is_believed or site.plans_battery else _margin_wh(past, outlook)
        )
        outlook = outlook._replace(peak=peak_outlook(horizon, peak.per_kw, peak.least_w, paid_w, margin_wh))
    if site.plans_battery and not is_believed:
        return outlook._replace(
            errors_wh=_errors_wh(past, outlook, is_habit=isinstance(site.forecaster, FromPast))
        )
    return outlook


def _joined(first: _Slots, of_day: Callable[[TradingDay], _Slots], horizon: Horizon) -> _Slots:
    days = [first]
    for day in horizon.days[1:]:
        try:
            days.append(of_day(day))
        except InputError:
            days.append(days[-1].take(np.arange(day.slots), axis=-1, mode="clip"))
    return np.concatenate(days, axis=-1)


def _published(tariff: Tariff, day: TradingDay) -> Ints:
    """The day before foretells a day to come better than one price that fills it."""
    if any(part.lacks(day) and not part.lacks_only_tail(day) for part in sourced_among([tariff])):
        raise NoPricesError(f"The prices of {day.date} are still to come.")
    return tariff.prices(day)


def _fixed(tariff: Tariff, day: TradingDay) -> Ints:
    """A replay holds dynamic prices for the later days too, which a real home would not have yet."""
    if not isinstance(tariff.on(day.date) if isinstance(tariff, Dated) else tariff, Flat | TimeOfUse):
        raise NoPricesError(f"The prices of {day.date} are still to come.")
    return tariff.prices(day)


def _latest(tariff: Tariff, today: TradingDay) -> Ints:
    for back in range(WEEK + 1):
        try:
            prices = tariff.prices(
                trading_day(today.date - timedelta(back), today.zone.key, today.slot_s // 60)
            )
        except NoPricesError:
            continue
        return prices.take(np.arange(today.slots), mode="clip")
    return np.zeros(today.slots, np.int64)


def _margin_wh(past: Readings, outlook: Outlook) -> Floats:
    """A month's peak is set by its worst day, and not by its usual one, so the worst past day is expected."""
    per_day, horizon = DAY_S // past.slot_s, outlook.horizon
    highest_wh = np.full(per_day, -np.inf)
    np.maximum.at(highest_wh, np.arange(-len(past.load_wh), 0) % per_day, past.net_wh + past.two_way_wh)
    times = ((horizon.today.start - past.end) // past.slot_s + np.arange(horizon.slots)) % per_day
    margin_wh: Floats = np.maximum(highest_wh[times] - outlook.load_wh + outlook.generation_wh, 0)
    return margin_wh


def _errors_wh(past: Readings, outlook: Outlook, *, is_habit: bool) -> Floats | None:
    """Half of how the days from each past day on differed from the usual ones: the whole hedges too much.

    A forecast from habit leans on the last days. It is believed as far as one day has foretold the next.
    """
    per_day, horizon = DAY_S // past.slot_s, outlook.horizon
    if not (count := len(past.load_wh) // per_day):
        return None
    slots = (horizon.today.start - past.end) // past.slot_s + np.arange(horizon.slots)
    days_wh = past.net_wh[-count * per_day :].reshape(count, per_day)
    net_wh, swings = (
        days_wh.take(slots + per_day * np.arange(count)[:, None], mode="wrap"),
        days_wh.sum(axis=1),
    )
    usual_wh, swings = net_wh.mean(axis=0), swings - swings.mean()
    belief = max(0.0, swings[1:] @ swings[:-1] / (swings @ swings + 1)) if is_habit else 1.0
    errors_wh: Floats = (net_wh - usual_wh) / 2 + (1 - belief) * (
        usual_wh - outlook.load_wh + outlook.generation_wh
    )
    return errors_wh
