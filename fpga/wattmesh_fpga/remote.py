"""A real board, reached through its agent."""

from collections.abc import Sequence

import zmq
from nacl.public import PrivateKey

from wattmesh_fpga.agent.driver import BoardError, Game, Result
from wattmesh_fpga.agent.wire import MAX_FRAME_BYTES, MAX_GAMES, pack_games, unpack_results

ANSWER_WITHIN_S = 2.0


class RemoteBoard:
    def __init__(self, address: str, board_key: bytes, secret: bytes) -> None:
        self._address = address
        self._board_key = board_key
        self._secret = secret
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket: zmq.Socket[bytes] | None = None

    def play(self, games: Sequence[Game]) -> list[Result]:
        asked = games[:MAX_GAMES]
        try:
            return unpack_results(self._ask(pack_games(asked)), len(asked))
        except zmq.ZMQError as error:
            # A new socket cannot be handed a late answer, and tries a refused handshake again.
            self._hang_up()
            if isinstance(error, zmq.Again):
                raise BoardError(
                    f"no answer from {self._address} in {ANSWER_WITHIN_S:g} s: "
                    "its agent is not running, hangs, or has other keys"
                ) from None
            raise BoardError(f"cannot reach {self._address}: {error.strerror}") from None

    def close(self) -> None:
        self._hang_up()
        self._context.term()

    def _ask(self, request: bytes) -> bytes:
        if self._socket is None:
            self._socket = socket = self._context.socket(zmq.REQ)
            socket.curve_serverkey, socket.curve_secretkey = self._board_key, self._secret
            socket.curve_publickey = bytes(PrivateKey(self._secret).public_key)
            socket.maxmsgsize, socket.ipv6 = MAX_FRAME_BYTES, self._address.startswith("[")
            socket.connect(f"tcp://{self._address}")
        self._socket.send(request, zmq.NOBLOCK)
        self._socket.poll(int(ANSWER_WITHIN_S * 1000))
        return self._socket.recv_multipart(zmq.NOBLOCK)[0]

    def _hang_up(self) -> None:
        if self._socket is not None:
            self._socket.close(linger=0)
            self._socket = None
