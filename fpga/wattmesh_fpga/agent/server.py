"""Answers one node over CURVE, and refuses every other key."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import zmq

from .driver import BoardError, Game, Result
from .wire import MAX_FRAME_BYTES, pack_failure, pack_results, unpack_games

_log = logging.getLogger(__name__)


class AgentKeys(NamedTuple):
    secret: bytes
    node_key: bytes


class Server:
    def __init__(self, listen: str, keys: AgentKeys, play: Callable[[Sequence[Game]], list[Result]]) -> None:
        self._node_key = keys.node_key
        self._play = play
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        # Bound first: without this handler, ZeroMQ would admit any key.
        self._zap = self._context.socket(zmq.REP)
        self._zap.bind("inproc://zeromq.zap.01")
        self._socket = self._context.socket(zmq.REP)
        self._socket.curve_server, self._socket.curve_secretkey = True, keys.secret
        self._socket.maxmsgsize, self._socket.rcvhwm = MAX_FRAME_BYTES, 4
        self._socket.tcp_keepalive, self._socket.ipv6 = 1, listen.startswith("[")
        try:
            self._socket.bind(f"tcp://{listen}")
        except zmq.ZMQError as error:
            self.close()
            raise BoardError(
                f"Cannot listen on {listen}: {error.strerror}. Choose another address."
            ) from None
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT).removeprefix("tcp://")

    def serve_once(self, wait_s: float | None = None) -> None:
        ready, _, _ = zmq.select([self._zap, self._socket], [], [], wait_s)
        if self._zap in ready:
            self._admit()
        if self._socket in ready:
            self._socket.send(self._answer(self._socket.recv_multipart()[0]))

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _admit(self) -> None:
        version, request, _, address, _, mechanism, *keys = self._zap.recv_multipart()
        admitted = mechanism == b"CURVE" and keys == [self._node_key]
        if not admitted:
            _log.warning("Refused a stranger at %s", address.decode())
        self._zap.send_multipart([version, request, b"200" if admitted else b"400", b"", b"", b""])

    def _answer(self, request: bytes) -> bytes:
        try:
            return pack_results(self._play(unpack_games(request)))
        except BoardError as error:
            _log.warning("Could not play: %s", error)
            return pack_failure(error)
