"""Finds a meter's name within a header, such as "Flat 2" in "Flat 2 solar (kWh)"."""

import re

from wattmesh_formats.tables import vocabulary
from wattmesh_formats.tables.vocabulary import role_of, says, unit_of, words

_UNIT = re.compile(r"(?i)(?:\bin )?(?:[km]wh|(?<![^\W_])(?:[km]?w|wh)(?![^\W_]))")
_OBIS = re.compile(r"(?:\d-\d:)?\b[12]\.(?:8|29)\.\d\b")
_WORD = re.compile(r"[A-Z]{2,}(?![^\W\dA-Z_])|[^\W\d_][^\W\dA-Z_]*")
_FILLER = re.compile(
    "energy|energie|power|leistung|electricity|strom|active|value|wert|messwert|reading|volume|gross"
    "|to|from|the|feed|in|netz|sensor"
)
# These name a party, though they hold the stem of a direction.
_PARTY = re.compile(r"home|house|\w+(er|eur|or)s?")
_GRAND_TOTAL = re.compile(
    r"totals?|totaal|totale|summ?[ea]?|somme|gesamt|aggregate|mean|average|grand|all|community"
)
_ANY_METER = re.compile("^(meter|zahler|natural|total)$")
_SEPARATORS = " _-.,;:/|'"


def without_unit(header: str) -> str:
    return _tidy(_UNIT.sub("", header))


def meter_in(header: str) -> str:
    """What is left without the unit, the direction and the tariff."""
    bare = without_unit(_OBIS.sub("", header))
    rest = _tidy(_WORD.sub(lambda word: "" if _is_about_energy(word[0]) else word[0], bare))
    # P1 is a tariff beside a name, and else the name itself.
    if rest == bare or re.fullmatch(r"(?i)[pf]\d", rest):
        return rest
    parts = re.split("[ _]", rest)
    kept = [part for part in parts if not vocabulary.TARIFF.fullmatch(words(part))]
    return rest if kept == parts else _tidy(" ".join(kept))


def role_in(label: str) -> str | None:
    """A label such as "House 2" only names a meter, and leaves the direction open."""
    return role_of(vocabulary.OWNER.sub("", words(label)))


def _is_about_energy(word: str) -> bool:
    plain = words(word)
    if _FILLER.fullmatch(plain) or (len(plain) > 2 and unit_of(word)):
        return True
    is_code = len(plain) <= 2 and plain not in ("pv", "gc", "gg", "cl")
    return bool(role_of(word)) and not is_code and (plain == "solar" or not _PARTY.fullmatch(plain))


def _tidy(text: str) -> str:
    text = re.sub(r"\(\W*\)|\[\W*\]", "", text)
    return re.sub(r"([ _])[ _-]+", r"\1", text).strip(_SEPARATORS)


def is_grand_total(name: str) -> bool:
    return all(_GRAND_TOTAL.fullmatch(word) for word in words(meter_in(name)).split())


def says_another_quantity(text: str) -> bool:
    return says(vocabulary.NOT_ENERGY, text) or says(vocabulary.ALLOTTED, text)


def is_a_quantity(text: str) -> bool:
    """Whether it names another quantity and nothing else: "Gas meter 2" does, and "Water Lane 3" does not."""
    own = [word for word in words(meter_in(text)).split() if not (word.isdigit() or says(_ANY_METER, word))]
    return says_another_quantity(text) and all(map(says_another_quantity, own))


def spaced(name: str) -> str:
    """With plain spaces, for nobody can see or type which kind a name has."""
    return " ".join(name.split())
