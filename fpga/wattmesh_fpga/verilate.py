"""Compiles the core's Verilog into a library, once, and keeps that in the user's cache."""

import fcntl
import hashlib
import os
import platform
import shutil
import subprocess
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path
from tempfile import TemporaryDirectory

from wattmesh_fpga import CORE_NAME, DATA
from wattmesh_protocol.errors import FailureError, InputError, missing_extra

_HARNESS = DATA / "harness.cpp"
_VERILATOR_FLAGS = ("--cc", "-O3", "--x-assign", "fast", "--no-timing", "-Wno-fatal", "-Wno-lint")
_COMPILER_FLAGS = ("-std=c++17", "-w", "-fPIC", "-fno-semantic-interposition", "-pthread")
_RUNTIME = ("verilated.cpp", "verilated_threads.cpp")


def library_of(verilog: Path) -> Path:
    try:
        verilator = distribution("verilator")
    except PackageNotFoundError:
        raise missing_extra("A simulated board", "fpga") from None
    recipe = (verilator.version, platform.machine(), platform.libc_ver(), _VERILATOR_FLAGS, _COMPILER_FLAGS)
    digest = hashlib.sha256(repr(recipe).encode() + verilog.read_bytes() + _HARNESS.read_bytes())
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "wattmesh"
    library = folder / f"board-{digest.hexdigest()[:16]}.so"
    if library.exists():
        return library

    try:
        folder.mkdir(parents=True, exist_ok=True)
        # A second process waits for the first. The rename keeps half a library from ever being seen.
        with library.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not library.exists():
                with TemporaryDirectory(dir=folder) as draft:
                    _build(verilog, Path(str(verilator.locate_file("verilator"))), Path(draft) / library.name)
                    (Path(draft) / library.name).replace(library)
    except OSError as error:
        raise InputError(
            f"{folder}: the simulated board cannot be built here ({error.strerror}). "
            "Set XDG_CACHE_HOME to a folder that you can write."
        ) from None
    return library


def _build(verilog: Path, verilator_root: Path, library: Path) -> None:
    # Verilator's own build would also need make, perl and `python` on PATH, and refuses paths with spaces.
    compiler = shutil.which("g++") or shutil.which("clang++")
    if compiler is None:
        raise InputError("A simulated board needs a C++ compiler. Install g++ or clang++.")
    folder, include = library.parent, verilator_root / "include"

    def run(program: Path | str, *arguments: Path | str) -> None:
        environment = {**os.environ, "VERILATOR_ROOT": str(verilator_root)}
        ended = subprocess.run(
            [program, *arguments], cwd=folder, env=environment, capture_output=True, text=True
        )
        if ended.returncode:
            raise FailureError(f"{program} could not build the simulated board:\n{ended.stderr[-2000:]}")

    source = shutil.copy(verilog, folder / f"{CORE_NAME}.v")
    run(verilator_root / "bin/verilator_bin", *_VERILATOR_FLAGS, "--Mdir", ".", Path(source).name)
    flags = (*_COMPILER_FLAGS, *(f"-I{path}" for path in (folder, include, include / "vltstd", DATA)))
    # Each unit reads the headers once. Only what runs in every cycle is worth optimising.
    cold = sorted(path.name for path in folder.glob("*Slow.cpp"))
    hot = sorted(path.name for path in folder.glob("*.cpp") if path.name not in cold)
    for unit, parts, level in (("hot", [*hot, _HARNESS.name], "-O1"), ("cold", [*cold, *_RUNTIME], "-O0")):
        (folder / f"{unit}.cc").write_text("".join(f'#include "{part}"\n' for part in parts))
        run(compiler, *flags, level, "-c", f"{unit}.cc")
    run(compiler, *flags, "-shared", "hot.o", "cold.o", "-o", library)
