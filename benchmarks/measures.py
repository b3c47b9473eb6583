"""How work is timed, and how a figure is held against its target."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

_HERE = Path(__file__).resolve().parent
ROOT = _HERE.parent
RIVALS_PYTHON = ROOT / ".venv/rivals/bin/python"


@dataclass(frozen=True, slots=True)
class Figure:
    name: str
    value: float
    unit: str
    least: float | None = None
    most: float | None = None
    remark: str = ""

    @property
    def is_missed(self) -> bool:
        return self.value < (self.least or 0) or (self.most is not None and self.value > self.most)

    def __str__(self) -> str:
        value = f"{self.value:,.0f}" if self.value >= 1000 else f"{self.value:.4g}"
        target = f"at least {self.least:g}" if self.least else f"at most {self.most:g}" if self.most else ""
        remarks = filter(None, (target, "MISSED" * self.is_missed, self.remark))
        return f"{self.name:<52}{value:>9} {self.unit:<8} {'; '.join(remarks)}".rstrip()


def timed(work: Callable[[], object]) -> Callable[[], float]:
    def cpu_seconds() -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    return cpu_seconds


def best_of(*measures: Callable[[], float], turns: int = 5, seconds: float = 1) -> list[float]:
    """The least time that each gives. They take turns, so that a busy spell on the machine slows all."""
    rows: list[list[float]] = []
    while len(rows) < turns or sum(map(sum, rows)) < seconds:
        rows.append([measure() for measure in measures])
    return [min(times) for times in zip(*rows, strict=True)]


def rival(script: str, *arguments: int | str) -> Callable[[], float]:
    """A script in rivals/, which times itself."""

    def cpu_seconds() -> float:
        if not RIVALS_PYTHON.exists():
            sys.exit("The rivals are not installed. Run `make bench`.")
        with TemporaryDirectory() as scratch:
            return float(_run([RIVALS_PYTHON, _HERE / f"rivals/{script}.py", *arguments], cwd=scratch).output)

    return cpu_seconds


class Taken(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float
    """Of the largest process."""
    output: str


def wattmesh(*arguments: object, **environment: str) -> Taken:
    """Times a whole command, with all its processes. It must succeed, so a run must pass its audit."""
    return _run([Path(sys.executable).with_name("wattmesh"), *arguments], env=os.environ | environment)


def python(*arguments: object, folder: Path, **environment: str) -> Taken:
    return _run([sys.executable, *arguments], cwd=str(folder), env=os.environ | environment)


def _run(command: list[object], cwd: str | None = None, env: dict[str, str] | None = None) -> Taken:
    measured = list(map(str, [sys.executable, "-I", _HERE / "usage.py", *command]))
    ended = subprocess.run(measured, cwd=cwd, env=env, capture_output=True, text=True)
    if ended.returncode:
        sys.exit(f"{command[1]} failed:\n{ended.stdout[-2000:]}{ended.stderr[-2000:]}")
    wall_s, cpu_s, peak_mb = map(float, ended.stderr.split()[-3:])
    return Taken(wall_s, cpu_s, peak_mb, ended.stdout)
