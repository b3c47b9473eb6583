"""Finds each frame a way: over a link that this node dials, one that the peer dialled, or through a relay."""

import asyncio
import socket
import time
from collections import deque
from collections.abc import Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from wattmesh_node.net.context import LinkContext
from wattmesh_node.net.transport import Handlers
from wattmesh_node.net.zeromq import ZeroMqLinks
from wattmesh_node.settings.keys import ClientKeys, Keys
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.envelopes import (
    ENVELOPE_START,
    GUEST,
    OPERATOR,
    RELAYS,
    Envelope,
    Sealer,
    envelope_in,
    listed,
    relay_candidates,
)
from wattmesh_protocol.errors import FailureError, PeerError

_HELD_FRAMES = 32
_TRIES = 2
"""With more that go unanswered, a frame takes every way there is."""


@dataclass(slots=True)
class _Contact:
    tries: int = 0
    tried_at: float = 0.0
    via: str | None = None
    """Who brought its last envelope."""
    also_via: str | None = None
    """Who brought a copy. A peer sends copies when it hears nothing, so the first way back may be cut."""
    serial: int = 0
    serial_until: float = 0.0
    held: deque[bytes] = field(default_factory=lambda: deque(maxlen=_HELD_FRAMES))
    """The newest frames that wait for its session key."""


class NetworkTransport:
    def __init__(
        self,
        context: LinkContext,
        listener: socket.socket,
        name: str,
        keys: Keys,
        deadline_s: float,
        clients: ClientKeys | None = None,
    ) -> None:
        self._links = ZeroMqLinks(context, listener, keys, clients, deadline_s)
        self._name, self._secret, self._deadline_s = name, keys.link_secret, deadline_s
        self._operator_key = clients.operator_key if clients else None
        self._loop = asyncio.get_running_loop()
        self._contacts: dict[str, _Contact] = {}
        self._sealers: dict[bytes, Sealer] = {}
        self._serial = 0
        self._relayed_at = -deadline_s
        self._timer: asyncio.Handle | None = None

    def admit(self, charter: Charter, addresses: Mapping[str, str], shut_out: Set[str]) -> None:
        self._charter, self._shut_out = charter, shut_out
        self._listed = [name for name in listed(addresses) if name not in shut_out] if charter.relay else []
        self._links.admit(charter, addresses, shut_out)

    def open(self, handlers: Handlers) -> None:
        self._handlers = handlers
        self._links.open(self._take, handlers.throttled)
        self._keep_relays()

    def send(self, peer: str, frame: bytes) -> None:
        link = self._links.to(peer)
        if not self._charter.relay:
            if link and not link.send(frame):
                self._handlers.throttled.note("queue_full", peer)
            return
        contact, now = self._contacts.setdefault(peer, _Contact()), self._loop.time()
        # Frames that go out together are one try.
        if now - contact.tried_at > self._deadline_s / 20:
            contact.tries, contact.tried_at = contact.tries + 1, now
        if link and (link.is_up or (link.is_new and not contact.via and not self._links.has_dialled(peer))):
            link.send(frame)
            if contact.tries <= _TRIES:
                return
        with suppress(PeerError):  # Its link key is none, so no link would open either.
            if not self._sealer(peer).has_session:
                contact.held.append(frame)
            self._send_sealed(peer, frame, contact)

    async def is_refused(self, peer: str) -> bool:
        with suppress(FailureError):  # It is short of files, which its links will say.
            return await link.is_refused() if (link := self._links.to(peer)) else False
        return False

    async def linger(self) -> None:
        """Others may still finish their last step through this node."""
        until = self._loop.time() + 3 * self._deadline_s
        while (left_s := min(self._relayed_at + self._deadline_s / 5, until) - self._loop.time()) > 0:
            await asyncio.sleep(left_s)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._links.close()

    def _send_sealed(self, peer: str, frame: bytes, contact: _Contact) -> None:
        envelope, is_trusted = self._seal(peer, frame), contact.tries <= _TRIES
        if self._links.send_back(peer, envelope) and is_trusted:
            return
        relays, contact.also_via = [contact.also_via] if contact.also_via else [], None
        if not (is_trusted and contact.via and self._pass(contact.via, envelope)):
            relays = self._relays_of(peer)
        for relay in relays:
            self._pass(relay, envelope)

    def _keep_relays(self) -> None:
        """A node cannot know whether others can dial it, so each keeps links to its relays."""
        self._timer = self._loop.call_later(self._deadline_s / 10, self._keep_relays)
        self._relays_of(self._name)

    def _relays_of(self, member: str) -> list[str]:
        others = (name for name in relay_candidates(member, self._listed) if name != self._name)
        working = (name for name in others if (link := self._links.to(name)) and (link.is_up or link.is_new))
        return list(islice(working, RELAYS))

    def _pass(self, peer: str, envelope: bytes) -> bool:
        link = self._links.to(peer)
        if link and link.is_up:
            return link.send(envelope)
        return self._links.send_back(peer, envelope) or bool(link and link.is_new and link.send(envelope))

    def _take(self, peer: str, frame: bytes) -> None:
        if not (self._charter.relay and frame.startswith(ENVELOPE_START)):
            if answer := self._deliver(peer, frame):
                self._links.send_back(peer, answer)
            return
        try:
            envelope = envelope_in(frame)
            for name in (peer, envelope.sender, envelope.receiver):
                self._key_of(name)
            if envelope.receiver == self._name:
                self._open(peer, envelope)
            elif envelope.sender != peer or envelope.receiver == peer:
                raise PeerError("an envelope to pass on, which is not from itself to another")
            elif self._handlers.allows(f"{peer}\n{envelope.receiver}", frame):
                self._relayed_at = self._loop.time()
                self._pass(envelope.receiver, frame)
            else:
                self._handlers.throttled.warn("flood_dropped", peer)
        except PeerError as error:
            self._handlers.throttled.warn("message_dropped", peer, reason=str(error))

    def _open(self, bringer: str, envelope: Envelope) -> None:
        sender, now = envelope.sender, self._loop.time()
        opened = self._sealer(sender).open(envelope)
        contact, serial = self._contacts.setdefault(sender, _Contact()), opened.serial
        # It came by another way too, or is played again. A serial lapses, since a clock may be set back.
        if serial <= contact.serial and now < contact.serial_until and sender != OPERATOR:
            contact.also_via = bringer if bringer != contact.via else contact.also_via
            return
        contact.serial, contact.serial_until, contact.via = serial, now + self._deadline_s, bringer
        frame = self._sealer(sender).read(opened)
        while contact.held:
            self._send_sealed(sender, contact.held.popleft(), contact)
        if frame is None and sender != OPERATOR:
            # An empty frame tells it this node's session key. The way back may be another than the way here.
            self._send_sealed(sender, b"", contact)
        elif answer := frame and self._deliver(sender, frame):
            self._pass(bringer, self._seal(sender, answer))
        elif frame is None:
            self._pass(bringer, self._seal(sender, b""))

    def _deliver(self, sender: str, frame: bytes) -> bytes | None:
        if sender in (GUEST, OPERATOR):
            return self._handlers.respond(sender == OPERATOR, frame)
        if contact := self._contacts.get(sender):
            contact.tries = 0
        self._handlers.receive(sender, frame)
        return None

    def _seal(self, receiver: str, frame: bytes) -> bytes:
        self._serial = max(self._serial + 1, time.time_ns())
        return self._sealer(receiver).seal(self._name, receiver, self._serial, frame)

    def _sealer(self, peer: str) -> Sealer:
        if (key := self._key_of(peer)) not in self._sealers:
            self._sealers[key] = Sealer(self._secret, key)
        return self._sealers[key]

    def _key_of(self, name: str) -> bytes:
        if name == OPERATOR and self._operator_key:
            return self._operator_key
        if name not in self._charter.roster or name in self._shut_out:
            raise PeerError(f"an envelope of {name!r}, who is no member")
        return self._charter.roster[name].link_key
