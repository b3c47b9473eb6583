"""100 members in 15-minute slots beside ASSUME's 100 agents. The rules differ: it has one central market."""

from collections.abc import Iterator

from benchmarks.communities import SLOTS_A_DAY, founded, quarter_hours, run_arguments, unsigned_run
from benchmarks.measures import Figure, Taken, best_of, rival, timed, wattmesh
from wattmesh_deploy.simulation.simulator import simulate

MEMBERS, TARGET = 100, 5
TRADING_DAYS, COMMAND_DAYS = 7, 28


def figures() -> Iterator[Figure]:
    commands: list[Taken] = []

    def trading() -> float:
        with unsigned_run(folder, TRADING_DAYS) as run:
            return timed(lambda: simulate(run))() / TRADING_DAYS

    def command() -> float:
        with run_arguments(folder, COMMAND_DAYS) as arguments:
            commands.append(wattmesh("simulate", *arguments))
        return commands[-1].wall_s / COMMAND_DAYS

    with founded(quarter_hours(), MEMBERS) as folder:
        theirs, traded, wall = best_of(rival("assume_world", MEMBERS, SLOTS_A_DAY), trading, command, turns=3)
    yield Figure("ASSUME's agent-slots a CPU second", MEMBERS * SLOTS_A_DAY / theirs, "")
    for name, day_s, target in (
        ("trading, with ledgers and logs, by CPU time", traded, TARGET),
        ("the whole command, with its audit, by the clock", wall, TARGET),
        ("the whole command, by CPU time", min(taken.cpu_s for taken in commands) / COMMAND_DAYS, None),
    ):
        remark = f"{MEMBERS * SLOTS_A_DAY / day_s:,.0f} a second, under other rules"
        yield Figure(name, theirs / day_s, "x", least=target, remark=remark)
