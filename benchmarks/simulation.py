"""100 members in 15-minute slots beside ASSUME's 100 agents. The rules differ: it has one central market."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.communities import (
    SLOTS_A_DAY,
    START,
    calling,
    founded,
    quarter_hours,
    run_arguments,
    unsigned_run,
)
from benchmarks.measures import Figure, best_of, rival, timed, wattmesh
from wattmesh._results.figures import totals_of
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_nodes
from wattmesh_protocol.slots import Period

MEMBERS, DAYS = 100, 7
# ASSUME's days get no faster in a longer run.
RIVAL_DAYS = 3


def figures() -> Iterator[Figure]:
    def trading() -> float:
        with unsigned_run(folder, DAYS) as run:
            return timed(lambda: simulate(run))() / DAYS

    def command(community: Path, days: int, *flags: str) -> float:
        with run_arguments(community, days) as arguments:
            return wattmesh("simulate", *arguments, "--processes", 1, *flags).cpu_s

    def figures_alone() -> float:
        community = load_community(folder)
        nodes = load_nodes(community)
        return timed(lambda: totals_of(community.charter, nodes, Period(START, DAYS)))() / DAYS

    rivals = (rival("assume_world", MEMBERS, RIVAL_DAYS, agents) for agents in (MEMBERS, 1))
    with (
        founded(quarter_hours(), MEMBERS) as folder,
        calling(16, MEMBERS) as dense,
        calling(4, MEMBERS) as sparse,
    ):
        cases = (folder, ()), (folder, ("--sign",)), (dense, ()), (sparse, ())
        commands = (partial(command, own, days, *flags) for own, flags in cases for days in (1, 1 + DAYS))
        theirs, merged, traded, direct, *whole = best_of(*rivals, trading, figures_alone, *commands, turns=3)
    slots = MEMBERS * SLOTS_A_DAY
    yield Figure("ASSUME's agent-slots a CPU second", slots / theirs, "")
    yield Figure("    with all 100 units in one agent", slots / merged, "")
    for name, day_s, target in (
        ("only figures, as in sweep, compare and the studies", direct, 5),
        ("trading, unsigned, with ledgers and logs", traded, None),
        ("each further day, unsigned, with audit and report", (whole[1] - whole[0]) / DAYS, 1.2),
        ("the same, signed", (whole[3] - whole[2]) / DAYS, 0.18),
        ("unsigned, where producers call 16 neighbours", (whole[5] - whole[4]) / DAYS, None),
        ("unsigned, where they call 4", (whole[7] - whole[6]) / DAYS, None),
    ):
        remark = f"{slots / day_s:,.0f} a second, under other rules"
        yield Figure(name, theirs / day_s, "x", least=target, remark=remark)
