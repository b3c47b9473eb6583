"""Turns a user's file into text, however it was saved."""

from pathlib import Path

import charset_normalizer

from wattmesh_protocol.errors import InputError, users_file

MAX_FILE_BYTES = 200 * 2**20

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


def read_bytes(path: Path, limit_bytes: int = MAX_FILE_BYTES) -> bytes:
    with users_file(path, "read", "Name a file that you may read."):
        try:
            with path.open("rb") as file:
                too_large = path.stat().st_size > limit_bytes
                content = b"" if too_large else file.read(limit_bytes + 1)
        except FileNotFoundError:
            raise InputError(f"{path}: there is no such file. Check the path.") from None
    if too_large or len(content) > limit_bytes:
        raise InputError(f"{path}: is over the limit of {limit_bytes // 2**20} MB. Use a smaller file.")
    return content


def read_text(path: Path, limit_bytes: int = MAX_FILE_BYTES) -> str:
    return decode(path, read_bytes(path, limit_bytes))


def decode(path: Path, content: bytes) -> str:
    # Numbers and passwords are no prose, so no sample is scored as prose: the first encoding that fits wins.
    matches = charset_normalizer.from_bytes(
        content, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    text = str(matches.best())
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. Save it as plain text in UTF-8, such as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").lstrip("\ufeff")
