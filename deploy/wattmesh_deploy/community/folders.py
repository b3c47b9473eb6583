"""Output folders, which are never overwritten."""

from contextlib import suppress
from pathlib import Path

from wattmesh_node.runtime.atomic_files import DRAFT_PREFIX
from wattmesh_node.runtime.optional_files import is_folder
from wattmesh_protocol.errors import InputError, users_file


def check_unused(folder: Path, mend: str = "Name a new folder, or remove this one.") -> None:
    with users_file(folder, "used"), suppress(FileNotFoundError):
        folder.lstat()  # A name that can never be made is refused before the work.
        if not (is_folder(folder) and all(path.name.startswith(DRAFT_PREFIX) for path in folder.iterdir())):
            raise InputError(f"{folder}: is already in use, and nothing is overwritten. {mend}")
