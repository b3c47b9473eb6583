"""What a terminal can show. A daemon needs no more than this, and so does without rich."""

import os
from typing import TextIO
from unicodedata import category, combining, east_asian_width


def printable(text: str) -> str:
    return "".join(
        character if character.isprintable() or category(character) == "Zs" else repr(character)[1:-1]
        for character in text
    )


def width_of(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(1 + (east_asian_width(character) in "WF") for character in text if not combining(character))


def has_colour(file: TextIO) -> bool:
    is_terminal = file.isatty() or bool(os.environ.get("FORCE_COLOR"))
    return is_terminal and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
