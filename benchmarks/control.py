"""A round of a cluster's control loop, for a member with a battery: all but the sockets."""

from collections.abc import Iterator

from benchmarks.measures import Figure, best_of, timed
from wattmesh_node.home.control import ROUND_S, power_of, report_in
from wattmesh_orchestrator.accounts.battery import battery_of
from wattmesh_orchestrator.accounts.tariffs import Flat
from wattmesh_orchestrator.storage.control import ControlLoop, Sensed, SlotTerms
from wattmesh_protocol.charter import SECTION_SIZE
from wattmesh_protocol.codec import decode_frame, encode_frame

TERMS = SlotTerms(0, 900, 300_000, 80_000, 0, battery=battery_of(10_000, Flat(300_000), Flat(80_000)))


def figures_for(size: int) -> Iterator[Figure]:
    sensed = [Sensed(0, 6000 * (-1) ** mate, 0, 0, 0.5) for mate in range(size)]
    frames = [encode_frame(power_of(60, ControlLoop(ROUND_S).report(60, TERMS, mate))) for mate in sensed[1:]]
    loop = ControlLoop(ROUND_S)

    def play() -> None:
        encode_frame(power_of(60, own := loop.report(60, TERMS, sensed[0])))
        loop.decide(60, TERMS, sensed[0], [own, *(report_in(decode_frame(frame)) for frame in frames)], 0)

    (seconds,), sent = best_of(timed(play)), sum(map(len, frames))
    remark = f"{seconds * 1000:.2g} ms; {sent:,} bytes each way, whatever the community's size"
    yield Figure(f"a cluster of {size} batteries", 100 * seconds / ROUND_S, "% core", most=1, remark=remark)


def figures() -> Iterator[Figure]:
    yield from figures_for(5)
    yield from figures_for(SECTION_SIZE)
