"""Counts a log's events, and finds the peers for which the others waited longest."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from wattmesh_node.runtime.log_reader import LogLine, trading_time
from wattmesh_node.runtime.logs import LEVELS

_PEERS_SHOWN = 5


@dataclass(slots=True)
class EventCount:
    event: str
    level: str
    lines: int
    nodes: dict[str, int]
    """The lines of each, most first."""


@dataclass(slots=True)
class SlowPeer:
    peer: str
    deadlines_missed: int = 0
    waits: int = 0
    total_s: float = 0.0
    longest_s: float = 0.0


@dataclass(slots=True)
class Summary:
    lines: int
    first: str | None
    last: str | None
    events: list[EventCount]
    slowest_peers: list[SlowPeer]


def summarise(lines: Iterable[LogLine]) -> Summary:
    counts: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    peers: dict[str, SlowPeer] = {}
    first = last = None
    for line in lines:
        counts[line["event"], line["level"]][line["node"]] += 1
        time = trading_time(line)
        first, last = min(first or time, time), max(last or time, time)
        if line["event"] in ("waited", "peer_absent") and isinstance(name := line.get("peer"), str):
            peer = peers.setdefault(name, SlowPeer(name))
            if line["event"] == "peer_absent":
                peer.deadlines_missed += 1
            elif isinstance(seconds := line.get("seconds"), float):
                peer.waits, peer.total_s = peer.waits + 1, round(peer.total_s + seconds, 3)
                peer.longest_s = max(peer.longest_s, seconds)
    events = [EventCount(*kind, nodes.total(), dict(nodes.most_common())) for kind, nodes in counts.items()]
    rank = {level: place for place, level in enumerate(LEVELS)}
    events.sort(key=lambda count: (-rank.get(count.level, 0), -count.lines, count.event))
    slowest = sorted(peers.values(), key=lambda peer: (-peer.deadlines_missed, -peer.total_s, peer.peer))
    return Summary(sum(count.lines for count in events), first, last, events, slowest[:_PEERS_SHOWN])
