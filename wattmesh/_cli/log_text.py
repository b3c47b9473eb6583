"""Log lines and their summary for people: aligned, in local time, and coloured on a terminal."""

import json
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from typing import TextIO
from zoneinfo import ZoneInfo

from rich.cells import cell_len
from rich.console import Console

from wattmesh._cli.display import plain_console, printable, table_of
from wattmesh._results.log_summary import Summary
from wattmesh._results.logs import HEAD, LogLine, parse_line, trading_time
from wattmesh_node.runtime.events import EVENTS

_DIM, _BOLD = "2", "1"
_COLOURS = {"debug": _DIM, "info": "32", "warning": "33", "error": "31"}
_EVENT_WIDTH = max(map(len, EVENTS))
_RANGES = ("buy_limit", "sell_limit", "prices")


def advice_for(event: str, level: str) -> str:
    return EVENTS[event].advice if level in ("warning", "error") and event in EVENTS else ""


class LineText:
    def __init__(self, timezone: str, names: Iterable[str], file: TextIO) -> None:
        self._zone, self._file, console = ZoneInfo(timezone), file, Console(file=file)
        self._has_colour = bool(console.color_system) and not console.no_color
        self._name_width = max((cell_len(_shown(name)) for name in names), default=0)

    def __call__(self, line: LogLine) -> str:
        level, node, event = (_shown(line[key]) for key in HEAD[1:])
        colour, advice = _COLOURS.get(level, ""), advice_for(line["event"], level)
        wall_time = f"({self.local(line['time'], '%H:%M:%S.%f')[:12]})" if "clock" in line else ""
        columns = [
            self._painted(self.local(trading_time(line)), _DIM),
            *([self._painted(wall_time, _DIM)] if wall_time else []),
            self._painted(f"{level:<7}", colour),
            node + " " * (self._name_width - cell_len(node)),
            self._painted(f"{event:<{_EVENT_WIDTH}}", colour if advice else _BOLD),
            *(f"{self._painted(f'{_shown(key)}=', _DIM)}{text}" for key, text in self._details(line).items()),
            self._painted(f"-> {advice}", colour) if advice else "",
        ]
        return " ".join(columns).rstrip()

    def echo(self, raw: bytes) -> None:
        """A daemon shows its days and its troubles on the terminal. Each deal and wait is in its log."""
        line = parse_line(raw)
        if line and (
            line["level"] in ("warning", "error") or not ("deal" in line or line["event"] == "waited")
        ):
            with suppress(OSError):
                print(self(line), file=self._file)

    def local(self, instant: object, form: str = "%Y-%m-%d %H:%M:%S %Z") -> str:
        try:
            return datetime.fromisoformat(str(instant)).astimezone(self._zone).strftime(form)
        except (ValueError, OverflowError):
            return _shown(instant)

    def _details(self, line: LogLine) -> dict[str, str]:
        details = {
            key: _shown(value)
            for key, value in line.items()
            if key not in (*HEAD, "clock") and value is not None
        }
        if "slot" in details:
            # A deal's id has the date.
            details["slot"] = self.local(line["slot"], "%H:%M" if "deal" in line else "%Y-%m-%dT%H:%M")
        for key in details.keys() & {"span", *_RANGES}:
            if isinstance(line[key], list):
                ends = (self.local(end, "%H:%M") if key == "span" else _shown(end) for end in line[key])
                details[key] = "..".join(dict.fromkeys(ends))
        if line.get("slots") == 0:
            for key in ("slot", "slots", "energy_wh", "amount"):
                details.pop(key, None)
            return {"deal": "", "traded" if "amount" in line else "ordered": "nothing"} | details
        if "span" in details and "amount" not in line:
            details.pop("slot", None)
        return details

    def _painted(self, text: str, style: str) -> str:
        return f"\x1b[{style}m{text}\x1b[0m" if self._has_colour and style else text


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


def _shown(value: object) -> str:
    """A peer chooses some of this text, so it must not reach the terminal as control codes."""
    if isinstance(value, str) and value.isprintable():
        return value if value and " " not in value else json.dumps(value, ensure_ascii=False)
    return printable(json.dumps(value))
