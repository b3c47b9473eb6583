"""Each further day of `simulate` for 100 homes with a car and tasks each, beside the same homes without."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.communities import founded, quarter_hours, run_arguments
from benchmarks.measures import ROOT, Figure, best_of, wattmesh

MEMBERS, DAYS = 100, 7
HOUSEHOLDS = ROOT / "docs/examples/commuter.toml", ROOT / "docs/examples/family.toml"


def figures() -> Iterator[Figure]:
    written: dict[tuple[Path, int], int] = {}

    def command(community: Path, days: int) -> float:
        with run_arguments(community, days) as arguments:
            cpu_s = wattmesh("simulate", *arguments, "--processes", 1).cpu_s
            files = Path(str(arguments[-1])).glob("nodes/*/*")
            written[community, days] = sum(file.stat().st_size for file in files)
            return cpu_s

    meters = quarter_hours()
    with founded(meters, MEMBERS, households=HOUSEHOLDS) as cars, founded(meters, MEMBERS) as plain:
        commands = (partial(command, own, days) for own in (cars, plain) for days in (1, 1 + DAYS))
        seconds = best_of(*commands, turns=3)
    cars_s, plain_s = ((longer - first) / DAYS for first, longer in (seconds[:2], seconds[2:]))
    remark = f"{cars_s:.2f} s beside {plain_s:.2f} s"
    yield Figure("a day with cars, beside one without", cars_s / plain_s, "x", most=4, remark=remark)
    cars_kb, plain_kb = (
        (written[own, 1 + DAYS] - written[own, 1]) / DAYS / MEMBERS / 1000 for own in (cars, plain)
    )
    yield Figure(
        "what a day adds to a member's ledger and log", cars_kb, "kB", remark=f"{plain_kb:.0f} without"
    )
