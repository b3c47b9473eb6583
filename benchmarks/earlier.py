"""Runs an earlier commit's code, unpacked from git, to measure today's against it."""

import os
import shutil
import subprocess
from pathlib import Path

from benchmarks.measures import Taken, python

ROOT = Path(__file__).resolve().parents[1]


def unpacked(commit: str, scratch: Path) -> Path:
    subprocess.run(
        ["git", "archive", f"--prefix={commit}/", "-o", scratch / "tar", commit], cwd=ROOT, check=True
    )
    shutil.unpack_archive(scratch / "tar", scratch, "tar")
    return scratch / commit


def python_in(tree: Path, *arguments: object, folder: Path, **environment: str) -> Taken:
    packages = (package.parent for package in (tree / "wattmesh", *tree.glob("*/wattmesh_*")))
    return python(*arguments, folder=folder, PYTHONPATH=os.pathsep.join(map(str, packages)), **environment)
