"""Takes each frame from the transport to the handlers of its kind. A bad one costs a log line at most."""

import asyncio
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

from wattmesh_node.net.peers import Peers
from wattmesh_node.net.rate_limit import RateLimit
from wattmesh_node.net.transport import Handlers, Transport
from wattmesh_node.runtime.logs import ThrottledLog
from wattmesh_protocol.codec import VersionError, decode_frame
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import AskStatus, Message
from wattmesh_protocol.service import Acknowledgement, encode_answer

GUEST, OPERATOR = "(guest)", "(operator)"
_OTHER_VERSION = "the node speaks another version of the wire protocol. Run the same wattmesh on both hosts"

Routes: TypeAlias = Mapping[type[Message], Sequence[Callable[[str, Any], None]]]
"""For each kind of a peer's message, what is done with it, in order."""


@dataclass(slots=True)
class Dispatcher:
    transport: Transport
    routes: Routes
    check_sender: Callable[[str], None]
    answer_client: Callable[[str, Message], bytes]
    peers: Peers
    limit: RateLimit
    throttled: ThrottledLog
    _failure: Exception | None = field(default=None, init=False)
    _task: asyncio.Task[Any] | None = field(default=None, init=False)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """What fails in a handler is raised here. A node must not live on deaf, or without a ledger."""
        self._task = asyncio.current_task()
        try:
            from_peer = partial(self._take, self._route)
            self.transport.open(Handlers(from_peer, self._from_client, self.limit.allows, self.throttled))
            yield
        except asyncio.CancelledError:
            if self._failure:
                raise self._failure from None
            raise
        finally:
            self.transport.close()
            self.throttled.flush()

    def _from_client(self, is_operator: bool, frame: bytes) -> bytes | None:
        return self._take(self.answer_client, OPERATOR if is_operator else GUEST, frame)

    def _take(
        self, handle: Callable[[str, Message], bytes | None], sender: str, frame: bytes
    ) -> bytes | None:
        if self._failure:
            return None
        try:
            if self.limit.allows(sender, frame):
                return handle(sender, decode_frame(frame))
            self.throttled.warn("flood_dropped", sender)
        except VersionError as error:
            if sender in (GUEST, OPERATOR):
                return encode_answer(Acknowledgement(refusal=_OTHER_VERSION))
            self.peers.on_other_version(sender, error)
        except PeerError as error:
            self.throttled.warn("message_dropped", sender, reason=str(error))
        except Exception as error:
            self._failure = error
            if self._task:
                self._task.cancel()
        return None

    def _route(self, peer: str, message: Message) -> None:
        self.check_sender(peer)
        try:
            if isinstance(message, AskStatus):
                raise PeerError("only the operator may ask for the status")
            for handle in self.routes[type(message)]:
                handle(peer, message)
        finally:
            self.peers.on_any_message(peer)
