"""Files that need not be there.

`glob` takes one that may not be looked for as absent. From Python 3.14 on, so does `Path.exists`.
"""

import os
import stat
from pathlib import Path

from wattmesh_protocol.errors import users_file


def exists(path: Path) -> bool:
    return _mode_of(path) != 0


def is_file(path: Path) -> bool:
    return stat.S_ISREG(_mode_of(path))


def is_folder(path: Path) -> bool:
    return stat.S_ISDIR(_mode_of(path))


def _mode_of(path: Path) -> int:
    try:
        return path.stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        return 0


def is_absent(path: Path) -> bool:
    """Not so if it may not be looked for, or if it or its folder is a link that leads nowhere."""
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return path.parent.exists() or not os.path.lexists(path.parent)
    except OSError:
        pass
    return False


def paths_in(folder: Path) -> list[Path]:
    """An absent folder holds none. One that cannot be read is refused."""
    with users_file(folder, "read", "It must be a folder that this user may read."):
        return [] if is_absent(folder) else sorted(folder.iterdir())
