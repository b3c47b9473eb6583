"""Log lines for people: aligned, in local time, and coloured on a terminal."""

import json
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from typing import TextIO
from zoneinfo import ZoneInfo

from wattmesh._cli.terminal import has_colour, printable, width_of
from wattmesh_node.runtime.events import EVENTS
from wattmesh_node.runtime.log_reader import HEAD, LogLine, parse_line, trading_time

_DIM, _BOLD = "2", "1"
_COLOURS = {"debug": _DIM, "info": "32", "warning": "33", "error": "31"}
_EVENT_WIDTH = max(map(len, EVENTS))
_RANGES = ("buy_limit", "sell_limit", "prices")


def advice_for(event: str, level: str) -> str:
    return EVENTS[event].advice if level in ("warning", "error") and event in EVENTS else ""


class LineText:
    def __init__(self, timezone: str, names: Iterable[str], file: TextIO) -> None:
        self._zone, self._file, self._has_colour = ZoneInfo(timezone), file, has_colour(file)
        self._name_width = max((width_of(_shown(name)) for name in names), default=0)

    def __call__(self, line: LogLine) -> str:
        level, node, event = (_shown(line[key]) for key in HEAD[1:])
        colour, advice = _COLOURS.get(level, ""), advice_for(line["event"], level)
        wall_time = f"({self.local(line['time'], '%H:%M:%S.%f')[:12]})" if "clock" in line else ""
        columns = [
            self._painted(self.local(trading_time(line)), _DIM),
            *([self._painted(wall_time, _DIM)] if wall_time else []),
            self._painted(f"{level:<7}", colour),
            node + " " * (self._name_width - width_of(node)),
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


def _shown(value: object) -> str:
    """A peer chooses some of this text, so it must not reach the terminal as control codes."""
    if isinstance(value, str) and value.isprintable():
        return value if value and " " not in value else json.dumps(value, ensure_ascii=False)
    return printable(json.dumps(value))
