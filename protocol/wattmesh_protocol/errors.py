"""Whose mistake it was decides what happens next, so each party has its own exception."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

_ADDRESS = re.compile(
    r"(?P<example>`https://\S+`)"
    r"|\b(?P<scheme>(?:http|mqtt|ftp|ws)s?:/+)(?:[^\s?]*@)?(?P<host>(?:[\w.-]+|\[[\da-f:]+\])(?::\d+)?)?\S*"
    r"|[?&][\w.-]+=\S*",
    re.IGNORECASE,
)
_NAME_MENDS = {errno.ENAMETOOLONG: "Use a shorter name.", errno.ELOOP: "Mend the link that leads to itself."}
_PATH_MENDS = {
    **_NAME_MENDS,
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "Allow that, or name another place."),
    **dict.fromkeys((errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EEXIST), "Check the path."),
}
# Python has no exceptions of their own for these, so they are known by their words.
_FAULTS = {
    "Symlink loop": f"{{}}. {_NAME_MENDS[errno.ELOOP]}",
    "embedded null": "A file's name holds a null character. Remove it.",
    "surrogates not allowed": "A name or a value holds a byte that is no letter. Write it in UTF-8.",
    "for integer string conversion": "A number has thousands of digits. Mend that number.",
}
_LONG_WORD = re.compile(r"(\S{200})\S{40,}(\S{60})")


class InputError(Exception):
    """The user's mistake. The message names the file, the place, the cause and the mend.

    It may quote what the user wrote, so no web address in it goes beyond its host, and no word is endless.
    """

    def __init__(self, message: str) -> None:
        super().__init__(_LONG_WORD.sub(r"\1...\2", hosts_only(message)))


class PeerError(Exception):
    """A peer's mistake. Its message is logged and dropped, and trading goes on."""


class FailureError(Exception):
    """Nobody's mistake, such as a full disk, but work cannot go on. The message says why."""


def hosts_only(text: str) -> str:
    """Cuts web addresses down to their host, as the rest may hold a key, or a home's coordinates."""

    def cut(found: re.Match[str]) -> str:
        punctuation = found[0][len(found[0].rstrip("\"':,.)]")) :]
        return found["example"] or f"{found['scheme'] or ''}{found['host'] or ''}{punctuation}"

    return _ADDRESS.sub(cut, text)


def missing_extra(work: str, extra: str) -> InputError:
    return InputError(f"{work} needs the extra `{extra}`. In wattmesh's clone, run: pip install '.[{extra}]'")


@contextmanager
def users_file(path: object, verb: str, mend: str = "Name another folder.") -> Iterator[None]:
    """What goes wrong with a place that the user has named is the user's to mend."""
    try:
        yield
    except OSError as error:
        if isinstance(error, FileNotFoundError) and verb != "read":
            mend = "Make its folder first, or name another place."
        mend = _NAME_MENDS.get(error.errno or 0, mend)
        raise InputError(f"{path}: cannot be {verb} ({error.strerror}). {mend}") from None


@contextmanager
def users_input() -> Iterator[None]:
    """Stands around each command and each call of the API, where every path and name is the user's choice."""
    try:
        yield
    except OSError as error:
        if error.filename is None or error.errno not in _PATH_MENDS:
            raise
        mend = _PATH_MENDS[error.errno]
        raise InputError(f"{error.filename}: cannot be used ({error.strerror}). {mend}") from None
    except (ValueError, RuntimeError) as error:
        for words, message in _FAULTS.items():
            if words in str(error):
                raise InputError(message.format(error)) from None
        raise
