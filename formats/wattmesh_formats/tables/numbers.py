"""Works out how a column spells its numbers."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from statistics import median

BLANKS = frozenset(
    {"", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", "n/a", "na", "n/e", "n.a.", "#n/a", "#nv"}
    | {"nan", "null", "none", "unknown", "unavailable", "missing", "no data", "k.a.", "n.v.t.", "n/d", "nd"}
    | {"kein wert", "keine daten", "geen data", "no reading", "no value"}
)

_CURRENCY = r"[€$£¥]|EUR|USD|GBP|CHF"
_CELL = re.compile(
    rf"'?(?P<open>\()?(?P<sign>[-+]?) ?(?:{_CURRENCY})? ?(?P<late_sign>-?)"
    r"(?P<digits>\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?|[.,]?\d[\d.,]{0,40})(?P<exponent>[eE][-+]?\d{1,3})?"  # noqa: RUF001
    rf"(?P<last_sign>-?) ?(?:{_CURRENCY}|(?P<unit>%|(?i:[km]?wh?)))?(?(open)\))",
    re.ASCII,
)
# Spaces and minus signs of other widths, and full-width digits.
_TO_ASCII = str.maketrans("\xa0\u202f\u2009\u2212\u2013", "   --") | {n + 0xFEE0: n for n in range(43, 58)}
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_SURE_DECIMAL = re.compile(r"-?(?:\d+([.,])(?:\d{1,2}|\d{4,})|0([.,])\d+)")
_DIGIT = re.compile(r"\d")
_SENTENCE = re.compile(r"(?:[^\W\d]+[,.:]? ){3}")
_OTHER = {".": ",", ",": "."}


class SpellingError(Exception):
    """A cell that cannot be read. It is `open` if knowing the decimal mark would settle it."""

    def __init__(self, cell: str, mend: str, *, open: bool = False) -> None:
        self.cell, self.mend, self.open = cell, mend, open


def is_number(cell: str) -> bool:
    """A code such as 1.5.259 is none."""
    match = _match(cell)
    return match is not None and (
        match["digits"].count(".") < 2 or bool(_GROUPED["."].match(match["digits"]))
    )


def is_remark(cell: str) -> bool:
    """Words in place of a number, in any language. "0.25 (estimated)" is not one, for it has a value."""
    return not _DIGIT.search(cell) or _SENTENCE.match(cell) is not None


def count_numbers(cells: Iterable[str]) -> int:
    return sum(count for cell, count in Counter(cells).items() if is_number(cell.strip()))


def unit_in(cell: str) -> str:
    match = _match(cell)
    return (match["unit"] or "") if match else ""


def sure_mark(cells: Iterable[str]) -> str:
    """The decimal mark that these cells prove, if they agree on one."""
    marks = {match[1] or match[2] for cell in cells if (match := _SURE_DECIMAL.fullmatch(cell.strip()))}
    return marks.pop() if len(marks) == 1 else ""


def plain_numbers(
    cells: Collection[str], separator: str, file_mark: str, forced: str = "", *, large: bool = False
) -> list[str]:
    """Each cell as Python spells it.

    `file_mark` is what other columns prove, and `forced` is the user's word. `large` numbers, such as watts,
    are likelier to have thousands than three decimals.
    """
    matches = []
    for cell in cells:
        if not (match := _match(cell)):
            raise SpellingError(cell, "Write a number, such as 0.25.")
        matches.append(match)
    mark = forced or _decimal_mark(matches, separator, file_mark, large)
    numbers = []
    for cell, match in zip(cells, matches, strict=True):
        whole, _, fraction = re.sub(r"[^\d.,]", "", match["digits"]).partition(mark)
        if (fraction and not fraction.isdigit()) or (
            _OTHER[mark] in whole and not _GROUPED[_OTHER[mark]].fullmatch(whole)
        ):
            raise SpellingError(cell, "The column mixes points and commas. Use one decimal mark.")
        negative = match["open"] or "-" in (match["sign"], match["late_sign"], match["last_sign"])
        digits = f"{whole.replace(_OTHER[mark], '')}.{fraction}{match['exponent'] or ''}"
        numbers.append(f"-{digits}" if negative else digits)
    return numbers


def _match(cell: str) -> re.Match[str] | None:
    return _CELL.fullmatch(cell if cell.isascii() else cell.translate(_TO_ASCII))


def _decimal_mark(matches: list[re.Match[str]], separator: str, file_mark: str, large: bool) -> str:
    marked: dict[str, list[re.Match[str]]] = {".": [], ",": []}
    for match in matches:
        digits = match["digits"]
        if "." in digits and "," in digits:
            return "." if digits.rfind(".") > digits.rfind(",") else ","
        for mark, those in marked.items():
            if digits.count(mark) > 1:
                return _OTHER[mark]
            if mark in digits:
                those.append(match)
    if marked["."] and marked[","]:
        rarer = min(marked[","], marked["."], key=len)
        raise SpellingError(rarer[0].string, "The column mixes points and commas. Use one decimal mark.")
    mark = "," if marked[","] else "."
    if not marked[mark] or any(
        m["exponent"] or not _GROUPED[mark].fullmatch(m["digits"]) for m in marked[mark]
    ):
        return mark
    if file_mark == mark or (mark, separator) == (".", ","):
        return mark
    # Every cell is like 1,234. Beside whole numbers in the hundreds, that may well be a thousand.
    whole = [int(match["digits"]) for match in matches if match["digits"].isdigit()]
    in_hundreds = any(whole) and median(filter(None, whole)) >= 20
    thousands = (large or in_hundreds) and max(whole, default=0) < 1000
    against_the_file = file_mark or mark == separator
    if thousands and against_the_file:
        return _OTHER[mark]
    if thousands or against_the_file:
        raise SpellingError(marked[mark][0].string, "Its mark may set off decimals or thousands.", open=True)
    return mark
