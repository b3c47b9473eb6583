"""Bounds what ZeroMQ does not: how many connections it accepts, and the parts of a message that it holds.

It shows neither, so the kernel is asked. That needs Linux.
"""

import asyncio
import os
import resource
import socket
import stat
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import zmq

DEAD_AFTER_MS = 15_017
"""A link ends when TCP has had no answer for so long. The odd figure tells links from other sockets."""
MAX_UNREAD_BYTES = 32 * 2**20
MAX_FOR_ONE_KEY = 4
MAX_UNNAMED = 128

_CHECK_S = 0.1
_SEGMENT_BYTES = 8192
"""However small a segment is, it can hold on to one of ZeroMQ's buffers."""
_HANDSHAKE_BYTES = 8 * _SEGMENT_BYTES
_RECEIVED, _SEGMENTS = slice(128, 136), slice(152, 156)  # In Linux's struct tcp_info.


@dataclass(slots=True)
class _Connection:
    descriptor: int
    inode: int
    port: int
    host: str
    owner: str | None = None
    taken: int = 0
    """The most memory that all it has sent could take."""
    read: int = 0


class ConnectionGuard:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._on_cut: dict[int, Callable[[str, str, str], None]] = {}
        self._connections: dict[int, _Connection] = {}
        self._owners: dict[int, str | None] = {}
        self._heard: set[int] = set()
        self._broke_rules: set[int] = set()
        self._next_cpu_s = self._next_s = self._crowded_until = 0.0
        self._timer = self._loop.call_later(_CHECK_S, self._check)

    def watch(self, port: int, on_cut: Callable[[str, str, str], None]) -> None:
        """`on_cut` is given the owner, the host and the reason of each connection that is cut."""
        self._on_cut[port] = on_cut

    def heard(self, frame: zmq.Frame, owner: str | None, *, is_whole: bool) -> None:
        descriptor = int(frame.get(zmq.SRCFD))
        self._owners[descriptor] = owner
        (self._heard if is_whole else self._broke_rules).add(descriptor)
        if not is_whole:
            self._next_cpu_s = 0

    def owner_of_closed(self, descriptor: int) -> str | None:
        return self._owners.pop(descriptor, None)

    def is_crowded(self) -> bool:
        """Whether too many connections have come just now."""
        self._scan()
        return self._loop.time() < self._crowded_until

    def close(self) -> None:
        self._timer.cancel()

    def _check(self) -> None:
        self._timer = self._loop.call_later(_CHECK_S, self._check)
        # Filling memory takes CPU time. So a busy node spends 2% on looking, and an idle one a tenth of that.
        if time.process_time() >= self._next_cpu_s or self._loop.time() >= self._next_s:
            began = time.thread_time()
            self._scan()
            cost_s = time.thread_time() - began
            self._next_cpu_s = time.process_time() + 50 * cost_s
            self._next_s = self._loop.time() + 500 * cost_s

    def _scan(self) -> None:
        found = {connection.inode: connection for connection in self._links()}
        # The oldest stay first.
        self._connections = {inode: found[inode] for inode in (*self._connections, *found) if inode in found}
        for connection in list(self._connections.values()):
            if connection.descriptor in self._broke_rules:
                self._cut(connection, "a message of several frames, or a replaced key")
            elif connection.descriptor in self._heard:
                connection.read, connection.owner = connection.taken, self._owners.get(connection.descriptor)
        self._heard, self._broke_rules = set(), set()
        self._bound_memory()
        self._bound_count()

    def _bound_memory(self) -> None:
        by_size = sorted(self._connections.values(), key=lambda c: c.taken - c.read)
        unread = sum(max(0, c.taken - c.read - _HANDSHAKE_BYTES) for c in by_size)
        while unread > MAX_UNREAD_BYTES:
            largest = by_size.pop()
            unread -= largest.taken - largest.read - _HANDSHAKE_BYTES
            self._cut(largest, "a message without end")

    def _bound_count(self) -> None:
        groups = defaultdict(list)
        for connection in self._connections.values():
            if connection.port in self._on_cut:
                groups[connection.port, connection.owner].append(connection)
        for (_, owner), group in groups.items():
            if (excess := len(group) - (MAX_FOR_ONE_KEY if owner else MAX_UNNAMED)) > 0:
                self._crowded_until = self._loop.time() + 10
                by_host = Counter(connection.host for connection in group)
                for connection in sorted(group, key=lambda c: 0 if owner else -by_host[c.host])[:excess]:
                    self._cut(connection, "too many connections")

    def _cut(self, connection: _Connection, reason: str) -> None:
        """ZeroMQ then closes it, and frees what it held."""
        del self._connections[connection.inode]
        with suppress(OSError), _borrowed(connection.descriptor) as link:
            if os.fstat(connection.descriptor).st_ino == connection.inode:
                link.shutdown(socket.SHUT_RDWR)
        for port, on_cut in self._on_cut.items():
            if port == connection.port or connection.port not in self._on_cut:
                on_cut(connection.owner or "", connection.host, reason)

    def _links(self) -> Iterator[_Connection]:
        for descriptor in _open_descriptors() if sys.platform == "linux" else ():
            with suppress(OSError):
                status = os.fstat(descriptor)
                if stat.S_ISSOCK(status.st_mode) and (connection := self._measure(descriptor, status.st_ino)):
                    yield connection

    def _measure(self, descriptor: int, inode: int) -> _Connection | None:
        with _borrowed(descriptor) as link:
            if link.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) != DEAD_AFTER_MS:
                return None
            connection = self._connections.get(inode)
            if connection is None:
                connection = _Connection(descriptor, inode, link.getsockname()[1], link.getpeername()[0])
            info = link.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _SEGMENTS.stop)
        received, segments = (int.from_bytes(info[part], sys.byteorder) for part in (_RECEIVED, _SEGMENTS))
        connection.taken = received + segments * _SEGMENT_BYTES
        return connection


def _open_descriptors() -> list[int]:
    try:
        return sorted(int(path.name) for path in Path("/proc/self/fd").iterdir())
    except OSError:  # Listing them takes one more, and none may be left.
        return list(range(min(resource.getrlimit(resource.RLIMIT_NOFILE)[0], 2**20)))


@contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    link = socket.socket(socket.AF_INET, socket.SOCK_STREAM, 0, descriptor)
    try:
        yield link
    finally:
        link.detach()
