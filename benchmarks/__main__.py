"""Runs the benchmarks that are named, or all, and exits 1 if a target is missed."""

import os
import sys
from importlib import import_module

NAMES = (
    *("savings", "forecasts", "auction_kernels", "clearing", "simulation", "transport", "emulation", "scale"),
    *("starting", "old_age", "best_response", "groups", "meter_files", "weather", "solar_home", "control"),
    *("own_plans", "sharing_rules", "feeder", "logs", "daemon", "largest"),
    *("neighbours", "auction_savings", "store", "sums", "invoices"),
    *("whatif", "learning", "cars"),
)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark {', '.join(sorted(unknown))}. Choose from {', '.join(NAMES)}.")
    # As the command line does. Idle BLAS threads would count as CPU time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    missed = 0
    for name in names or NAMES:
        module = import_module(f"benchmarks.{name}")
        print(f"\n{module.__doc__}", flush=True)
        for figure in module.figures():
            print(f"  {figure}", flush=True)
            missed += figure.is_missed
    print(f"\nTargets missed: {missed}.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
