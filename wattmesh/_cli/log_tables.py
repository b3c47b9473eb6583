"""A log's summary, as tables."""

from wattmesh._cli.display import plain_console, table_of
from wattmesh._cli.log_text import LineText, advice_for
from wattmesh._cli.terminal import printable
from wattmesh._results.log_summary import Summary
from wattmesh_node.runtime.events import EVENTS


def print_summary(summary: Summary, text: LineText) -> None:
    console = plain_console()
    console.width = 1000
    print(f"{summary.lines:,} lines, from {text.local(summary.first)} to {text.local(summary.last)}.\n")
    events = table_of("Event", "Level", "Lines", "Nodes", "Most from")
    for count in summary.events:
        cells = count.event, count.level, f"{count.lines:,}", f"{len(count.nodes):,}", next(iter(count.nodes))
        events.add_row(*map(printable, cells), style={"warning": "yellow", "error": "red"}.get(count.level))
    peers = table_of("Slowest peers", "Deadlines missed", "Waits", "In all (s)", "Longest (s)")
    for peer in summary.slowest_peers:
        figures = (
            f"{peer.deadlines_missed:,}",
            f"{peer.waits:,}",
            f"{peer.total_s:,.2f}",
            f"{peer.longest_s:.2f}",
        )
        peers.add_row(printable(peer.peer), *figures)
    console.print(
        events, "", peers if summary.slowest_peers else "These lines tell of no wait for a peer.", sep="\n"
    )
    if advised := [count.event for count in summary.events if advice_for(count.event, count.level)]:
        print(
            "", *(f"{event}: {EVENTS[event].meaning}. {EVENTS[event].advice}" for event in advised), sep="\n"
        )
