"""A tariff in node.toml: one price, prices by time of use, or a price file plus a margin."""

from zoneinfo import ZoneInfo

from wattmesh_node.inputs.price_file import read_prices
from wattmesh_node.settings.section import Section
from wattmesh_orchestrator.tariffs import Band, Flat, Tariff, TimeOfUse

_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def read_tariff(tariffs: Section, key: str, zone: ZoneInfo) -> Tariff:
    if not tariffs.is_section(key):
        return Flat(tariffs.price(key))
    if "file" in tariffs.section(key, ("price", "bands", "file", "margin")):
        series = tariffs.section(key, ("file", "margin"))
        return read_prices(series.file("file"), zone, series.price("margin", 0))
    banded = tariffs.section(key, ("price", "bands"))
    bands = banded.sections("bands", ("from", "to", "days", "price"))
    return TimeOfUse(banded.price("price"), tuple(map(read_band, bands)))


def read_band(band: Section, price_key: str = "price") -> Band:
    weekdays = frozenset(map(_WEEKDAYS.index, band.choices("days", _WEEKDAYS, _WEEKDAYS)))
    return Band(band.minute_of_day("from"), band.minute_of_day("to"), weekdays, band.price(price_key))
