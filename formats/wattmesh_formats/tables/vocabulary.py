"""What the words in a header mean, in English, German, French, Spanish, Italian and Dutch.

A few Nordic and Portuguese words are here too. Patterns match `words(text)`, which has no case or accents.
"""

import re
import unicodedata
from functools import lru_cache

IMPORT, EXPORT, LOAD, GENERATION, NET = "import", "export", "load", "generation", "net"


def _any(inside: str, whole: str) -> re.Pattern[str]:
    """Stems that may stand inside a compound, and words that must stand alone. `_` is a space."""
    stems = [*inside.split(), rf"\b(?:{'|'.join(whole.split())})\b"]
    return re.compile("|".join(stems).replace("_", " "))


# What may stand before a stem in a compound, where the stem also lies within words of other meanings.
_HEAD = (
    r"\b(?:(?:strom|stroom|netz|net|grid|energie|energy|gesamt|total|wirk|tages|jahres|solar|pv|wind|haus"
    r"|anlagen|rest|el)s?)*"
)
_ROLES = {
    EXPORT: _any(
        r"export einspeis eingespeist ruckspeis rucklief uberschuss inject inyec vertid excedent immess "
        r"immission \bcedut terug surplus injec feed_?in fed_in to_(the_)?grid \b2_(8|29)_\d \baminus",
        "received returned sold as b1 salida saliente solgt",
    ),
    IMPORT: _any(
        r"import(?![eo]\b|an) bezug(?!s?_?(zeit|dat|per|jahr|mon|punkt)|lich) bezogen soutir prelev prelie "
        r"afname offtake off_take purchas from_(the_)?grid grid_(consum|use|usage) \b1_(8|29)_\d \baplus",
        "delivered levering geleverd bought ae e1 entrada entrante kjopt",
    ),
    GENERATION: _any(
        r"generat(?!ed_(on|at|by)) generaci generad produc(e|ti|ci|id) produz produk(ti|sj) prodott[ae] "
        rf"erzeug {_HEAD}ertrag opwek opgewekt opbrengst photovolt fotovolt tuotanto",
        "pv solar solaire yield zon wind gen gg",
    ),
    LOAD: _any(
        r"consum consom verbrauch verbruik forbru kulutus usage controlledload \bload\b(?!_(profile|curve))",
        "used use demand home house conso gebruik gc cl",
    ),
    NET: _any("", "net netto saldo grid"),
}
# An energy community's shares, which its operator works out from what was measured.
ALLOTTED = _any(
    "anteil deckung restnetz restubersch gemeinschaftsubersch gemeinschaftsnutz teilnahmefaktor",
    "allocated allotted shared",
)
# These rise and fall as a meter's electricity does, so their numbers cannot tell them from it.
OTHER_ENERGY = _any(
    r"reactiv reaktiv reattiv blind induct capacit indutt batter bateri accu\b akku speicher eigen autocons "
    r"self direkt[a-z]*_?verbr apparent schein \bk?vah?\b \bk?varh?\b gas\b gasverb",
    "gaz water wasser therms? powerwall charged? discharged? forecast",
)
MONEY = _any(r"cost(e?s?|[oi])\b kosten [€$£]", "cout importe importo bedrag betrag montant eur usd gbp")
_OTHER_QUANTITY = _any(
    "price preis prijs precio prezzo temperat spannung voltage irradia radiation strahlung geschwindigk "
    r"windricht humid pressure percent prozent emission % (?<!\d_)\bmin\b",
    "prix co2 max maximum maximale minimum soc m3 current hz factor speed dir m2 ghi dni dhi",
)
NOT_ENERGY = re.compile("|".join(one.pattern for one in (OTHER_ENERGY, MONEY, _OTHER_QUANTITY)))
NOT_ELECTRICITY = _any("", "gas gaz aardgas erdgas water wasser m3 therms? k?varh?")
VALUE = _any(
    "energ valeur valor value wert waarde volum menge quantit cantidad leistung puissance potenc "
    "potenz vermogen stand lastgang mangd maengde maara",
    "power state reading index amount lectura lettura sum electricity strom stroom",
)
STATUS = _any(r"\bstatus status\b qualit", "flags?")
IDENTIFIER = _any(
    "nummer number numero status quality qualit zahlpunkt serial",
    "id no nr ean prm pdl pod cups nmi mpan mprn esiid code type flag unit einheit unite eenheid",
)
METER = _any(
    "zahlpunkt zahlernummer messpunkt messlokation metering_?point malepunkt lclid dataid serial",
    "meter zahler compteur contador id nr ean prm pdl pod cups nmi mpan mprn esiid sensor entity obis",
)
OWNER = _any(
    "household haushalt customer teilnehmer mitglied",
    "name naam nom nombre nome home house haus building member kunde client user",
)
DIRECTION = _any("richtung richting", "direction sens")
TOTAL = _any(r"\bgesamt", "totals? subtotal sum summe totaal totale somme suma aggregate all$ mean average")
MEAN = _any("durchschnitt mittel", "mean average")
SOLAR = _any("photovolt fotovolt solar", "pv solaire zon")
BY_NIGHT_TOO = _any(r"\bwind turbin hydro wasserkraft biogas cogen", "chp bhkw kwk eolien(ne)?")
REGISTER = _any(
    "cumul kumul stand(?!ard|ort) zahler lifetime today heute tages",
    "index register counter total totaal totale daily reading lectura lettura",
)
TARIFF = _any(
    r"\b(t|l|f|p|tarif+a?|tarief|rate|phase|fase|register)_?\d\b (?<=\b[12]_8_)[1-9]\b "
    r"\b(off|on|mid)_?peak\b \bcontrolled_?load\b \bgeneral_?usage\b \bheures_(creuses|pleines)\b",
    "day night peak shoulder ht nt hp hc dag nacht tag jour nuit dal normaal piek laag hoog low high normal "
    "punta llano valle controlled general gc cl",
)
PRICE = _any("price preis prijs precio prezzo pris hinta", "prix rate pun pvpc tariff")

TIME = _any(
    "date time datum zeit fecha hora heure tijd stamp period interval giorno",
    "hour day tag dag jour dia data ora uur stunde mtu start end from von van fra dato tid epoch ts changed",
)
COUNT = _any("period interval stunde quart", "hour hora heure ora uur he slot time")
START = _any("start begin debut inicio inizio anfang", "from von van desde dal dalle da fra ab vanaf")
END = _any(
    "einde? ending endzeit enddat endtime", "end ende until to bis tot fin fine hasta al alle til slut he"
)
ASIDE = _any("revis creat modif publi updated import", "billing")
DATE_PARTS = tuple(
    re.compile(names)
    for names in (
        "year|jahr|annee|ano|anno|jaar",
        "month|monat|mois|mes|mese|maand",
        "day|tag|jour|dia|giorno|dag",
    )
)

# In a title, these are about the file, or are plain English.
_ABOUT_THE_FILE = re.compile(
    r"\b(daten?|data|csv|excel|file) ?(ex|im)port\w*|\b(ex|im)port(iert|dat|zeit)\w*|\bas\b"
    r"|\b(ex|im)port\w* (on|at|by|am|vom|from|of|date|time|utc|local|file|(19|20)\d\d|\d\d \d\d \d+)\b"
)
_TITLE_ROLES = [re.compile(f"{_HEAD}(?:{pattern.pattern})") for pattern in _ROLES.values()]

_MONTHS = (
    "jan ene gen|feb fev|mar mrz maa mrt|apr avr abr|may mai mag mei|jun juin giu|jul juil lug|aug aou ago|"
    "sep set|oct okt ott|nov|dec dez dic"
)
WH_IN = {"Wh": 1, "kWh": 10**3, "MWh": 10**6, "W": 1, "kW": 10**3, "MW": 10**6}
_PREFIXED_WH = re.compile(r"[km]wh|(?<![a-z])[km][-_. ]w[-_. ]?h(?![a-z])", re.IGNORECASE)
_UNIT = re.compile(
    r"\b(k ?|m|kilo ?|mega ?)?(?:w|watts?)( ?h| ?hrs?| ?hours?| ?horas?|stunden?| ?heures?| ?uur)?\b"
)
_PER_ENERGY = re.compile(r"(?i)(/|\bp(er|ro|ar|or) ) ?[km]wh")
_OTHER_UNIT = re.compile(
    r"[€$£°³²]|(?<!\d)%|[(\[] ?(m[23]|[VA]) ?[)\]]|(?i:\b(eur|usd|gbp|chf|hz|k?varh?|kvah?)\b)"
)
_ZONES = {
    r"\b(utc|gmt|zulu)\b": "UTC",
    r"\b(cet|cest|mez|mesz)\b": "Europe/Brussels",
    r"\b(eet|eest)\b": "Europe/Helsinki",
    r"\bwet west\b": "Europe/Lisbon",
    r"\baest\b": "Etc/GMT-10",
}


@lru_cache(maxsize=1024)
def words(text: str) -> str:
    spaced = _PREFIXED_WH.sub(lambda unit: f" {unit[0][0].lower()}wh ", text[:300])
    spaced = re.sub(r"\bA\+|\+A\b", " aplus ", re.sub(r"\bA-(?!\w)|(?<!\w)-A\b", " aminus ", spaced))
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", spaced).lower().replace("ø", "o").replace("æ", "ae")
    bare = "".join(
        letter for letter in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(letter)
    )
    return " ".join(re.findall(r"[^\W_]+|[€$£%]", bare))


def says(pattern: re.Pattern[str], text: str) -> bool:
    return pattern.search(words(text)) is not None


def role_of(text: str) -> str | None:
    """A remark in brackets that speaks of generation does not overrule the name."""
    bare = re.sub(r"\([^()]* [^()]*\)", " ", text[:300])
    role = _role_of(text)
    return _role_of(bare) or role if role == GENERATION and not says(SOLAR, text) else role


def role_of_title(text: str) -> str | None:
    """A title may hold any word or name, so a stem counts only where a word begins with it."""
    rest = _ABOUT_THE_FILE.sub(" ", words(text))
    return role_of(rest) if any(pattern.search(rest) for pattern in _TITLE_ROLES) else None


def _role_of(text: str) -> str | None:
    roles = [role for role, pattern in _ROLES.items() if says(pattern, text)]
    if {IMPORT, EXPORT} <= set(roles) or (
        NET in roles and re.search(r"\bnet\b", words(text)) and LOAD in roles
    ):
        return NET
    return roles[0] if roles else None


def are_two_directions(taken: str, given: str) -> bool:
    """Whether these name one meter's import and export, and the second has no other word of its own."""
    rest, count = re.subn(rf"\w*(?:{_ROLES[EXPORT].pattern})\w*", " ", words(given))
    is_grid = says(_ROLES[IMPORT], taken) or says(_ROLES[NET], taken)
    return is_grid and count > 0 and set(rest.split()) <= set(words(taken).split())


def unit_of(text: str) -> str | None:
    """Energy wins over power: "Power (kWh)" is energy."""
    units = {
        {"k": "k", "m": "M", "": ""}[prefix[:1]] + ("Wh" if hours else "W")
        for prefix, hours in _UNIT.findall(words(text))
    }
    units = {unit for unit in units if unit.endswith("h")} or units
    return units.pop() if len(units) == 1 else None


def has_other_unit(text: str) -> bool:
    """A unit says what a column holds, where a word in its name may be a person's."""
    return bool(_PER_ENERGY.search(text) or (not unit_of(text) and _OTHER_UNIT.search(text)))


def month_of(name: str) -> int | None:
    for number, stems in enumerate(_MONTHS.split("|"), start=1):
        if words(name).startswith(tuple(stems.split())):
            return number
    return None


def zone_of(text: str) -> str | None:
    if shift := re.search(r"(?i)(?:utc|gmt) ?([-+])0?(\d|1[0-2])(?::00)?(?![\d:])", text):
        return f"Etc/GMT{'-' if shift[1] == '+' else '+'}{shift[2]}"
    if re.search(r"\b(gmt bst|bst gmt)\b", words(text)):
        return "Europe/London"
    return next((zone for pattern, zone in _ZONES.items() if re.search(pattern, words(text))), None)
