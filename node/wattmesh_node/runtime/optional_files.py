"""Files that need not be there. `Path.exists` and `glob` also take one that cannot be read for absent."""

import os
from pathlib import Path

from wattmesh_protocol.errors import users_file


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
