"""Turns a user's file into text, however it was saved."""

import codecs
from pathlib import Path

from wattmesh_protocol.errors import InputError

MAX_FILE_BYTES = 200 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit_bytes: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit_bytes
            content = b"" if too_large else file.read(limit_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Name a file that you may read."
        ) from None
    if too_large or len(content) > limit_bytes:
        raise InputError(f"{path}: is over the limit of {limit_bytes // 2**20} MB. Use a smaller file.")
    return content


def read_text(path: Path, limit_bytes: int = MAX_FILE_BYTES, *, legacy: bool = False) -> str:
    """With `legacy`, a file that is not Unicode is read as Windows-1252, which is safe for numbers alone."""
    return decode(path, read_bytes(path, limit_bytes), legacy=legacy)


def decode(path: Path, content: bytes, *, legacy: bool) -> str:
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if not legacy:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: is not UTF-8 text. Save the file as UTF-8.") from None
        text = content.decode(encoding, errors="replace")
        # One stray byte does not make UTF-8 a code page. Most of those beyond ASCII must be stray.
        beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
        if encoding == "utf-8" and 2 * text.count("\ufffd") > beyond_ascii:
            text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. Save it as plain text, such as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").lstrip("\ufeff")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark: every other byte of Latin text is zero.
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if len(content) >= 8 and content[offset:8:2] == bytes(4) and 0 not in content[1 - offset : 8 : 2]:
            return encoding
    return "utf-8"
