"""Follows a source of prices or weather: it reads a file whenever that has changed, or asks a feed."""

import asyncio
import random
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar
from urllib.parse import urlsplit

from wattmesh_formats.tables.text import read_bytes
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.runtime.tasks import in_thread
from wattmesh_protocol.errors import InputError, hosts_only
from wattmesh_protocol.slots import DAY_S

_LOOK_S = 2.0
_RETRY_S = 15 * 60
"""Within the 100 requests a day that aWATTar allows."""
_GIVE_UP_S = 60.0

_Content = TypeVar("_Content")


@dataclass(frozen=True)
class Follower(Generic[_Content]):
    clock: LiveClock
    on_content: Callable[[_Content], None]
    on_fault: Callable[[str], None]

    async def follow_file(self, path: Path, read: Callable[[], _Content]) -> None:
        taken, seen, had_line_end = None, _version(path), False
        while True:
            before, seen = seen, _version(path)
            # A file that is still changing is left until it has rested from one look to the next.
            if seen == before != taken:
                try:
                    content, has_line_end = await in_thread(partial(_read_whole, path, read, had_line_end))
                    if _version(path) == seen:
                        had_line_end = has_line_end
                        self.on_content(content)
                except InputError as error:
                    self.on_fault(str(error))
                taken = seen
            await pause(self.clock)

    async def ask_feed(self, url: str, fetch: Callable[[], _Content], fresh_s: float = 0) -> None:
        """Returns when the feed may be asked again. After an answer, that is no sooner than `fresh_s`."""
        # A rehearsal's fast clock must not hurry somebody else's server.
        least_s = 0 if urlsplit(url).hostname in ("localhost", "127.0.0.1", "::1") else 60
        wait_s = _RETRY_S * random.uniform(1, 1.2)
        try:
            self.on_content(await asyncio.wait_for(in_thread(fetch), _GIVE_UP_S))
            wait_s = max(wait_s, fresh_s)
        except (InputError, TimeoutError) as error:
            self.on_fault(str(error) or f"{hosts_only(url)}: cannot be fetched (timed out).")
            wait_s = max(wait_s, min(getattr(error, "retry_after_s", 0), DAY_S / 4))
        await asyncio.sleep(max(least_s, self.clock.wall_s(wait_s)))


async def pause(clock: LiveClock) -> None:
    await asyncio.sleep(min(_LOOK_S, max(0.02, clock.wall_s(60))))


def _version(path: Path) -> tuple[int, ...]:
    with suppress(OSError):
        stat = path.stat()
        return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
    return ()


def _read_whole(path: Path, read: Callable[[], _Content], had_line_end: bool) -> tuple[_Content, bool]:
    """Also tells whether the file ends its last line. If it used to, a last number may have lost digits."""
    has_line_end = read_bytes(path).endswith((b"\n", b"\r", b"\n\0"))
    if had_line_end and not has_line_end:
        raise InputError(f"{path}: seems half written. End its last line.")
    return read(), has_line_end
