"""Counts how many of mutmut's mutants the tests notice, and fails if they are too few."""

import argparse
import json
import math
import os
import sys
from pathlib import Path

import pytest

from tests.mutants.scope import PARTS, REQUIRED_PERCENT
from tests.mutants.staging import ROOT, stage
from tests.mutants.trials import Trials

PYTEST_OPTIONS = ("--quiet", "--capture=sys", "--tb=native", "--assert=plain", "-p", "no:cacheprovider")


class Results:
    """By each mutant's digest, the test that killed it, or those that it has passed. They outlast a run."""

    def __init__(self, scratch):
        self._paths = scratch / "killers.json", scratch / "passed.json"
        self.killers, passed = (json.loads(path.read_text()) if path.exists() else {} for path in self._paths)
        self.passed = {digest: set(tests) for digest, tests in passed.items()}

    def forget(self, test):
        self.killers = {digest: killer for digest, killer in self.killers.items() if killer != test}

    def save(self):
        for path, content in zip(self._paths, (self.killers, self.passed), strict=True):
            path.write_text(json.dumps(content, indent=0, default=list))


def read_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="parts, or patterns for mutants' names")
    parser.add_argument("--scratch", type=Path, required=True, help="a folder for this run alone")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--survivors-only", action="store_true", help="trust the kills of earlier runs")
    parser.add_argument(
        "--effort", type=float, default=math.inf, help="seconds of tests after which a mutant counts as alive"
    )
    return parser.parse_args()


def print_counts(mutants, survivors):
    """Returns whether every part reaches the required share."""
    print(f"\n{'':8}{'killed':>8}{'survived':>10}{'total':>8}")
    shares = []
    for part in (*PARTS, "all"):
        total, alive = (sum(part in (each.part, "all") for each in some) for some in (mutants, survivors))
        if total:
            shares.append(100 * (total - alive) / total)
            print(f"{part:8}{total - alive:8}{alive:10}{total:8}{shares[-1]:8.1f}%")
    return min(shares) >= REQUIRED_PERCENT


def main():
    options = read_options()
    scratch = options.scratch.resolve()
    scratch.mkdir(parents=True, exist_ok=True)
    os.environ["NUMBA_CACHE_DIR"] = str(scratch / "numba")
    os.chdir(ROOT)
    if not (mutants := stage(scratch, options.patterns)):
        sys.exit(f"no mutant fits {' '.join(options.patterns)}")

    results = Results(scratch)
    trials = Trials(mutants, results, options)
    tests = sorted({path for mutant in mutants for path in PARTS[mutant.part].tests})
    code = pytest.main([*PYTEST_OPTIONS, f"--basetemp={scratch / 'tmp'}", *tests], plugins=[trials])
    results.save()
    if code:
        sys.exit(2)

    survivors = [mutant for mutant in mutants if mutant.digest not in results.killers]
    listing = scratch / "survivors.txt"
    listing.write_text("".join(f"{mutant.name}\n{mutant.change}\n" for mutant in survivors))
    enough = print_counts(mutants, survivors)
    print(f"The survivors are in {listing}")
    sys.exit(0 if enough else 1)


if __name__ == "__main__":
    main()
