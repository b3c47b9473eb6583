"""Finds the unit and the currency that a price file states. The size of its numbers never gives one."""

import re
from collections.abc import Collection, Sequence

from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_formats.tables.vocabulary import says, unit_of, words

PER_KWH = {"per-kWh": 1, "per-MWh": 0.001, "cents-per-kWh": 0.01}

_CODES = "eur|dkk|sek|nok|gbp|chf|pln|czk|huf|ron|usd|aud|nzd|cad"
_SIGNS = {"€": "eur", "euro": "eur", "£": "gbp"}
_CENTS = re.compile(
    r"\b(cts?|(euro?)?cent(s|imes?|imos?|esimi|en)?|c(t|ent)?eur|eurct|pence|gbx|o?ere|ore|rp|rappen"
    r"|snt|sentti?a?|senti|gr|grosz[ey]?)\b"
)
# A lone letter is money only just before the kWh, or alone in brackets: "Tariff C" is a name.
_CENT_SIGN = re.compile(r"(?i)¢|[(\[][cp][)\]]|(?<![a-z])[cp][.€$]?[ _/]*((per|pro)[ _])?kwh")
_MONEY = re.compile(r"\$|\b(kr|fr|zl|kc|ft|euros)\b")
_PER = re.compile(r"(?i)(/|(?<![a-z])(per|pro|je|par|por|pr\.?)[ _]) ?(?:[km]wh|kilo|mega)")
# Publishers who give the unit beside their download, and not in it: their time column, and their prices.
_KNOWN_EXPORTS = (
    # Energi Data Service.
    ("(hour|time) (utc|dk)", "(spot|day ahead) price (eur|dkk)", "/MWh"),
    # Norway's spot prices by the hour.
    ("dato klokkeslett", "no[1-5]", "NOK/kWh"),
)


def currency_of(text: str) -> str | None:
    match = re.search(rf"\b({_CODES}|euro)\b|[€£]", words(text))
    return _SIGNS.get(match[0], match[0]) if match else None


def check_currency(source: object, said: str, currency: str | None) -> None:
    theirs, ours = currency_of(said), currency_of(currency or "")
    if theirs and ours and theirs != ours:
        raise UnsettledError(f"{source}: its prices are in {theirs.upper()}, not {currency}.", "price_factor")


def names_money(text: str) -> bool:
    return bool(currency_of(text) or says(_MONEY, text) or (unit_of(text) and _says_cents(text)))


def is_price_unit(text: str) -> bool:
    """Unlike the kWh of a volume."""
    return bool(unit_of(text)) and (names_money(text) or _PER.search(text) is not None)


def known_unit(time_columns: Collection[str], column: str) -> str:
    for time, prices, unit in _KNOWN_EXPORTS:
        if re.fullmatch(prices, words(column)) and any(re.fullmatch(time, words(n)) for n in time_columns):
            return unit
    return ""


def stated_unit(name: str, remarks: Sequence[str]) -> str | None:
    """By a series' name, or else by the remarks around it, if they agree."""
    units = set()
    for text in [name] if unit_of(name) else filter(is_price_unit, remarks):
        # The money may stand in one place, and the energy in another.
        money = next((one for one in (name, text, *remarks) if names_money(one) or _says_cents(one)), "")
        units.add((unit_of(text), _says_cents(money)))
    names: dict[tuple[str | None, bool], str] = {
        ("kWh", False): "per-kWh",
        ("MWh", False): "per-MWh",
        ("kWh", True): "cents-per-kWh",
    }
    return names.get(units.pop()) if len(units) == 1 else None


def _says_cents(text: str) -> bool:
    return says(_CENTS, text) or _CENT_SIGN.search(text) is not None
