"""An A4 sheet that is written from top to bottom, in a font that has Latin, Greek and Cyrillic letters.

ReportLab's canvas and matplotlib's copy of DejaVu Sans need no system library.
"""

import io
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Literal
from unicodedata import bidirectional, category

from anyascii import anyascii
from matplotlib import get_data_path
from reportlab.lib.colors import Color, HexColor
from reportlab.lib.pagesizes import A4
from reportlab.lib.units import mm
from reportlab.pdfbase.pdfmetrics import registerFont
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.pdfgen.canvas import Canvas

LEFT, RIGHT, TOP, BOTTOM = 25 * mm, A4[0] - 20 * mm, A4[1] - 18 * mm, 16 * mm
INK, QUIET, RULE = HexColor("#1c2430"), HexColor("#5b6675"), HexColor("#c9cfd8")
SIZE = 9.0
_LEADING = 1.4


@cache
def _font() -> TTFont:
    font = TTFont("DejaVuSans", str(Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf")))
    registerFont(font)
    return font


def legible(text: str) -> str:
    """A letter that the font lacks, or that is written from right to left, is spelt in Latin ones."""
    return text if text.isascii() and text.isprintable() else "".join(map(_legible, text))


@cache
def _legible(letter: str) -> str:
    is_in_font = ord(letter) in _font().face.charToGlyph and ord(letter) <= 0xFFFF
    if is_in_font and bidirectional(letter) not in ("R", "AL") and category(letter)[0] != "C":
        return letter
    spelt = anyascii(letter)
    return (
        spelt if spelt.isprintable() and (spelt or category(letter)[0] in "CM") else f"[U+{ord(letter):04X}]"
    )


class Sheet:
    def __init__(self, title: str, author: str, language: str) -> None:
        self._file, self._font = io.BytesIO(), _font()
        # Its stubs take the font's name for a number.
        self.canvas = Canvas(self._file, A4, initialFontName=self._font.fontName, lang=language)  # type: ignore[arg-type]
        self.canvas.setTitle(title)
        self.canvas.setAuthor(author)
        self.canvas.setCreator("wattmesh")
        self.y = TOP

    def put(
        self,
        x: float,
        y: float,
        text: str,
        size: float = SIZE,
        colour: Color = INK,
        align: Literal["left", "centre", "right"] = "left",
    ) -> None:
        text = legible(text)
        if align != "left":
            x -= self._font.stringWidth(text, size) / (2 if align == "centre" else 1)
        self.canvas.setFont(self._font.fontName, size)
        self.canvas.setFillColor(colour)
        self.canvas.drawString(x, y, text)

    def write(
        self, text: str, size: float = SIZE, colour: Color = INK, left: float = LEFT, right: float = RIGHT
    ) -> None:
        for line in self._lines(legible(text), size, right - left):
            self.put(left, self.next_line(size), line, size, colour)

    def next_line(self, size: float = SIZE) -> float:
        self.make_room(size * _LEADING)
        self.y -= size * _LEADING
        return self.y

    def rule(self, left: float = LEFT) -> None:
        self.y -= 2 * mm
        self.line(left, RIGHT, self.y)
        self.y -= 0.5 * mm

    def line(self, left: float, right: float, y: float) -> None:
        self.canvas.setStrokeColor(RULE)
        self.canvas.setLineWidth(0.5)
        self.canvas.line(left, y, right, y)

    def make_room(self, height: float) -> None:
        if self.y - height < BOTTOM:
            self.turn()

    def turn(self) -> None:
        self.canvas.showPage()
        self.y = TOP

    def finish(self) -> bytes:
        self.canvas.save()
        return self._file.getvalue()

    def _lines(self, text: str, size: float, width: float) -> Iterator[str]:
        """A word that is longer than a line is cut, so that none runs off the sheet."""
        while self._font.stringWidth(text, size) > width:
            fits = int(len(text) * width / self._font.stringWidth(text, size)) + 4
            while self._font.stringWidth(text[:fits], size) > width:
                fits -= 1
            cut = space if (space := text.rfind(" ", 0, fits + 1)) > 0 else fits
            yield text[:cut]
            text = text[cut:].lstrip(" ")
        yield text
