"""Encrypted links: a ROUTER that listens, a DEALER to each peer, CURVE, and ZAP against the roster."""

import asyncio
import resource
import socket
import time
from collections.abc import Callable, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass
from typing import Self, TypeAlias

import zmq

from wattmesh_node.logs import Complaints
from wattmesh_node.net.transport import Host, Receiver
from wattmesh_node.settings.keys import Keys, Visitors
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.codec import MAX_FRAME_BYTES
from wattmesh_protocol.errors import FailureError, InputError

_Socket: TypeAlias = zmq.Socket[bytes]

_QUEUED_FRAMES = 256
_DRAIN_BATCH = 128
_REDIAL_S = 30.0
# No member's name has a tab.
_GUEST, _OPERATOR = "\tguest", "\toperator"
_DEALER_OPTIONS = {
    zmq.SNDHWM: _QUEUED_FRAMES,
    # Nothing but the handshake comes back on this socket.
    zmq.RCVHWM: 1,
    zmq.MAXMSGSIZE: 4096,
    zmq.RECONNECT_IVL: 50,
    zmq.RECONNECT_IVL_MAX: 1000,
}
_ROUTER_OPTIONS = {
    zmq.RCVHWM: _QUEUED_FRAMES,
    # Twice the limit, so that the door can name the sender of a frame that is too large.
    zmq.MAXMSGSIZE: 2 * MAX_FRAME_BYTES,
    zmq.SNDHWM: 4,
    zmq.TCP_KEEPALIVE: 1,
    zmq.CURVE_SERVER: 1,
    zmq.IPV6: 1,
}


def listen(address: str, hint: str = "") -> socket.socket:
    """Takes the port before anything else starts. Port 0 is any free one."""
    host, _, port = address.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        listener = socket.create_server((host.strip("[]"), int(port)), family=family, backlog=1024)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0].lower()
        raise InputError(f"Cannot listen on {address}: {cause}. {hint}".strip()) from None
    listener.setblocking(False)
    return listener


def _sent(dealer: _Socket, frame: bytes) -> bool:
    try:
        dealer.send(frame, zmq.NOBLOCK)
    except zmq.Again:
        return False
    return True


class _Reader:
    """Calls `read_one` for each message. ZeroMQ signals a change, not a state, so it must be drained."""

    def __init__(self, source: _Socket, read_one: Callable[[], None]) -> None:
        self._source = source
        self._read_one = read_one
        self._loop = asyncio.get_running_loop()
        self._watched = [(source, int(zmq.POLLIN))]
        self._loop.add_reader(source.fileno(), self._drain)
        self._loop.call_soon(self._drain)

    def _drain(self) -> None:
        for _ in range(_DRAIN_BATCH):
            # The cheapest way to ask: a failed read costs three times as much.
            if self._source.closed or not zmq.zmq_poll(self._watched, 0):
                return
            self._read_one()
        # Timers get their turn, even under a flood.
        self._loop.call_soon(self._drain)

    def close(self) -> None:
        self._loop.remove_reader(self._source.fileno())
        self._source.close(linger=0)


class Switchboard:
    """A process's ZeroMQ context, and the ZAP handler that admits peers to each of its nodes."""

    def __init__(self) -> None:
        self.context: zmq.Context[_Socket] = zmq.Context()
        self.context.set(zmq.MAX_SOCKETS, self.context.get(zmq.SOCKET_LIMIT))
        self.admitters: dict[bytes, Callable[[bytes, str], str | None]] = {}
        self._zap = self.context.socket(zmq.REP)
        self._zap.bind("inproc://zeromq.zap.01")
        self._reader = _Reader(self._zap, self._authenticate)

    def new_socket(self, kind: int) -> _Socket:
        """ZeroMQ would not tell of a connection that finds no file number, so this fails a little sooner."""
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(zmq.ZMQError):
            made = self.context.socket(kind)
            if limit == resource.RLIM_INFINITY or made.fileno() < limit * 9 // 10:
                return made
            made.close()
        raise FailureError(
            f"This process may open {limit:,} files, which is too few for its links. "
            "Raise that with `ulimit -n`, or in an emulation raise --processes."
        )

    def _authenticate(self) -> None:
        version, request, domain, address, _, mechanism, *keys = self._zap.recv_multipart(zmq.NOBLOCK)
        admit = self.admitters.get(domain)
        name = admit(keys[0], address.decode()) if admit and mechanism == b"CURVE" else None
        self._zap.send_multipart(
            [version, request, b"200" if name else b"400", b"", (name or "").encode(), b""]
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reader.close()
        self.context.destroy()


@dataclass(slots=True)
class _Link:
    dealer: _Socket
    address: str
    unanswered_since: float | None = None


class ZeroMqTransport:
    def __init__(
        self, switchboard: Switchboard, listener: socket.socket, keys: Keys, visitors: Visitors | None = None
    ) -> None:
        self._switchboard = switchboard
        self._listener = listener
        self._secret, self._public = keys.link_secret, keys.link_key
        self._domain = self._public.hex().encode()
        self._visitors = {visitors.guest_key: _GUEST, visitors.operator_key: _OPERATOR} if visitors else {}
        self._visitors[self._public] = _OPERATOR
        self._links: dict[str, _Link] = {}
        self._readers: list[_Reader] = []

    def admit(self, charter: Charter, addresses: Mapping[str, str], shut_out: Set[str] = frozenset()) -> None:
        self._charter, self._addresses, self._shut_out = charter, addresses, shut_out
        for peer, link in list(self._links.items()):
            if peer in shut_out or link.address != addresses[peer]:
                self._links.pop(peer).dealer.close(linger=0)

    def open(self, receive: Receiver, host: Host, complaints: Complaints) -> None:
        self._receive, self._host, self._complaints = receive, host, complaints
        self._switchboard.admitters[self._domain] = self._admit
        self._router = self._socket(zmq.ROUTER, _ROUTER_OPTIONS)
        self._router.zap_domain = self._domain
        self._monitor = self._router.get_monitor_socket(
            zmq.EVENT_DISCONNECTED, f"inproc://{id(self._router)}"
        )
        self._router.set(zmq.USE_FD, self._listener.dup().detach())
        self._router.bind(f"tcp://*:{self._listener.getsockname()[1]}")  # Ignored in favour of the listener.
        self._readers = [_Reader(self._router, self._read_frame), _Reader(self._monitor, self._read_event)]

    def send(self, peer: str, frame: bytes) -> None:
        link, now = self._links.get(peer), time.monotonic()
        # ZeroMQ gives up for good after a refused handshake, and TCP is slow to notice a dead route.
        if link and link.unanswered_since and now - link.unanswered_since > _REDIAL_S:
            link.dealer.close(linger=0)
            link = None
        if link is None:
            link = self._links[peer] = _Link(self._dial(peer), self._addresses[peer])
        link.unanswered_since = link.unanswered_since or now
        # ZeroMQ learns that its queue has room only once a millisecond, or when it is asked for its events.
        if not _sent(link.dealer, frame) and not (link.dealer.get(zmq.EVENTS) and _sent(link.dealer, frame)):
            self._complaints.note("queue_full", peer)

    def close(self) -> None:
        if self._readers:
            self._router.disable_monitor()
        for reader in self._readers:
            reader.close()
        for link in self._links.values():
            link.dealer.close(linger=500)
        self._switchboard.admitters.pop(self._domain, None)
        self._readers, self._links = [], {}

    def _admit(self, key: bytes, address: str) -> str | None:
        name = self._visitors.get(key) or self._charter.names_by_link_key.get(key)
        if name is None or name in self._shut_out:
            self._complaints.warn("stranger_refused", "", key=key.hex(), address=address)
            return None
        return name

    def _socket(self, kind: int, options: Mapping[zmq.SocketOption, int]) -> _Socket:
        made = self._switchboard.new_socket(kind)
        for option, value in options.items():
            made.set(option, value)
        made.curve_secretkey = self._secret
        return made

    def _dial(self, peer: str) -> _Socket:
        dealer = self._socket(zmq.DEALER, _DEALER_OPTIONS)
        link_key, address = self._charter.roster[peer].link_key, self._addresses[peer]
        dealer.curve_publickey, dealer.curve_serverkey = self._public, link_key
        dealer.ipv6 = address.startswith("[")
        try:
            dealer.connect(f"tcp://{address}")
        except zmq.ZMQError as error:
            self._complaints.warn("address_unusable", peer, address=address, reason=str(error))
        return dealer

    def _read_frame(self) -> None:
        route = self._router.recv(zmq.NOBLOCK)  # The sender may choose it, so it proves nothing.
        frame = part = self._router.recv(zmq.NOBLOCK, copy=False)
        while part.more:
            part = self._router.recv(zmq.NOBLOCK, copy=False)
        peer = str(frame.get("User-Id"))
        if link := self._links.get(peer):
            link.unanswered_since = None
        if part is frame and peer in (_GUEST, _OPERATOR):
            if answer := self._host(peer == _OPERATOR, frame.bytes):
                self._router.send_multipart([route, answer], zmq.NOBLOCK)
        elif part is frame:
            self._receive(peer, frame.bytes)
        else:
            self._complaints.warn("message_dropped", peer, reason="a message of several frames")

    def _read_event(self) -> None:
        self._monitor.recv_multipart(zmq.NOBLOCK)
        self._complaints.note(
            "link_closed", "", reason="a peer stopped, or broke the handshake or size limit"
        )
