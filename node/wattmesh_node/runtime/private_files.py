"""Files and folders that only their owner can read, whatever the umask."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from wattmesh_protocol.errors import users_file

_OTHERS = stat.S_IRWXG | stat.S_IRWXO


def make_folder(folder: Path) -> None:
    """With the folders above it that are missing. One that is there keeps its mode."""
    with users_file(folder, "made"):
        missing = [above for above in folder.parents if not os.path.lexists(above)]
        for made in (*reversed(missing), folder):
            made.mkdir(mode=0o700, exist_ok=True)


def ensure_private_file(path: Path) -> None:
    """For a file that grows in place. SQLite gives its -wal and -shm files the same mode."""
    real = Path(os.path.realpath(path))
    # One that is there is not opened: closing it would drop the locks that SQLite holds on it.
    with suppress(FileExistsError):
        real.touch(0o600, exist_ok=False)
    make_private(real)


def make_private(path: Path) -> None:
    """With all that is in it. A link is not followed, and what is another user's stays as it is."""
    with suppress(OSError):
        if stat.S_ISDIR(mode := path.lstat().st_mode):
            for inner in path.iterdir():
                make_private(inner)
        if mode & _OTHERS and (stat.S_ISDIR(mode) or stat.S_ISREG(mode)):
            path.chmod(mode & stat.S_IRWXU)
