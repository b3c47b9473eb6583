"""A frame that travels through another member, who can neither read nor change it.

An outer box, between the two link keys, shows who sent it. The frame lies in an inner box, between two
session keys that are never stored. So a link key that is stolen later opens no frame.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta
from nacl.exceptions import CryptoError
from nacl.public import Box, PrivateKey, PublicKey

from wattmesh_protocol.codec import MAX_FRAME_BYTES, VERSION, decode
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Name, WireStruct

# No member's name has a tab.
GUEST, OPERATOR = "\tguest", "\toperator"
RELAYS = 4
_MAX_CANDIDATES = 100
_SERIAL_BYTES, _KEY_BYTES = 8, 32


class Envelope(WireStruct, frozen=True, tag="envelope"):
    sender: Name
    receiver: Name
    box: Annotated[bytes, Meta(max_length=MAX_FRAME_BYTES + 200)]


ENVELOPE_START = bytes([VERSION]) + b"\x94\xa8envelope"
_envelopes = msgspec.msgpack.Decoder(Envelope)


def envelope_in(frame: bytes) -> Envelope:
    return decode(_envelopes, memoryview(frame)[1:])


class Opened(NamedTuple):
    serial: int
    session_key: bytes
    inner_box: bytes


class Sealer:
    """Seals and opens what passes between two link keys."""

    def __init__(self, link_secret: bytes, peer_key: bytes) -> None:
        secret = PrivateKey(link_secret)
        self._own_key, self._peer_key = bytes(secret.public_key), peer_key
        self._outer, self._session = _box(secret, peer_key), PrivateKey.generate()
        self._inner: tuple[bytes, Box] | None = None
        """With the peer's session key."""

    @property
    def has_session(self) -> bool:
        return self._inner is not None

    def seal(self, sender: str, receiver: str, serial: int, frame: bytes) -> bytes:
        """Until it has a session, the frame is left out, and the envelope only asks for the peer's key."""
        inner = self._inner[1].encrypt(frame) if self._inner else b""
        # Both directions share one secret, so the sender's key goes inside: a relay could turn a box round.
        head = self._own_key + serial.to_bytes(_SERIAL_BYTES) + bytes(self._session.public_key)
        box = self._outer.encrypt(head + inner)
        return bytes([VERSION]) + msgspec.msgpack.encode(Envelope(sender, receiver, bytes(box)))

    def open(self, envelope: Envelope) -> Opened:
        try:
            content = self._outer.decrypt(envelope.box)
        except CryptoError:
            content = b""
        if not content.startswith(self._peer_key):
            raise PeerError(f"an envelope that {envelope.sender!r} did not seal")
        content = content.removeprefix(self._peer_key)
        serial, rest = int.from_bytes(content[:_SERIAL_BYTES]), content[_SERIAL_BYTES:]
        return Opened(serial, rest[:_KEY_BYTES], rest[_KEY_BYTES:])

    def read(self, opened: Opened) -> bytes | None:
        """Takes the peer's session key. None if the peer lacks this side's, which any envelope tells it."""
        if self._inner is None or self._inner[0] != opened.session_key:
            self._inner = opened.session_key, _box(self._session, opened.session_key)
        try:
            return self._inner[1].decrypt(opened.inner_box)
        except CryptoError:
            return None


def _box(secret: PrivateKey, peer_key: bytes) -> Box:
    try:
        return Box(secret, PublicKey(peer_key))
    except CryptoError:
        raise PeerError("a key that is no key") from None


def listed(addresses: Mapping[str, str]) -> list[str]:
    return sorted(name for name, address in addresses.items() if address)


def relay_candidates(member: str, names: list[str]) -> Iterator[str]:
    """The `listed` names that follow the member's, round the end. The first that answer relay for it."""
    place = bisect_right(names, member)
    following = (names[(place + step) % len(names)] for step in range(min(len(names), _MAX_CANDIDATES)))
    return (name for name in following if name != member)
