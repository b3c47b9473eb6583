"""Output folders, which are never overwritten."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from wattmesh_protocol.errors import FailureError, InputError

MORE_FILES = "Raise that with `ulimit -n`, or choose other --processes."
_OTHER_FILES = 50


def check_unused(folder: Path, mend: str = "Name a new folder, or remove this one.") -> None:
    try:
        used = os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir()))
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}). Name another folder.") from None
    if used:
        raise InputError(f"{folder}: is already in use, and nothing is overwritten. {mend}")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made ({error.strerror}). Name another folder.") from None


def allow_many_open_files(needed: int = 0, mend: str = "Raise that with `ulimit -n`.") -> None:
    """A process with many members holds several files for each, and the usual limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 2**20 if hard == resource.RLIM_INFINITY else min(hard, 2**20)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limit != resource.RLIM_INFINITY and limit < needed + _OTHER_FILES:
        raise FailureError(
            f"A process may open {limit:,} files, but this needs {needed + _OTHER_FILES:,}. {mend}"
        )
