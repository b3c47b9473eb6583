"""msgpack in and out. Whatever bytes come in, the result is a typed object or a PeerError."""

from typing import TypeVar

import msgspec

from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import DealMessage, Message

VERSION = 2
MAX_FRAME_BYTES = 1 << 20

_T = TypeVar("_T")
_VERSION_BYTE = bytes([VERSION])
_encoder = msgspec.msgpack.Encoder()
_messages: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(Message)
_deal_messages: msgspec.msgpack.Decoder[DealMessage] = msgspec.msgpack.Decoder(DealMessage)


class VersionError(PeerError):
    def __init__(self, theirs: int) -> None:
        super().__init__(
            f"it speaks version {theirs} of the wire protocol, and this node version {VERSION}. "
            f"Upgrade wattmesh on {'its' if theirs < VERSION else 'this'} host"
        )


def encode_frame(message: Message) -> bytes:
    return _VERSION_BYTE + _encoder.encode(message)


def decode_frame(frame: bytes) -> Message:
    if len(frame) > MAX_FRAME_BYTES:
        raise PeerError(f"a frame of {len(frame)} bytes is over the limit of {MAX_FRAME_BYTES}")
    if not frame:
        raise PeerError("an empty frame")
    if frame[0] != VERSION:
        raise VersionError(frame[0])
    return decode(_messages, memoryview(frame)[1:])


def encode_deal_message(message: DealMessage) -> bytes:
    return _encoder.encode(message)


def decode_deal_message(content: bytes) -> DealMessage:
    return decode(_deal_messages, content)


def decode(decoder: msgspec.msgpack.Decoder[_T], content: bytes | memoryview) -> _T:
    try:
        return decoder.decode(content)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        # The decoder quotes the peer's text, which may be as long as the frame.
        raise PeerError(f"malformed: {str(error)[:200]}") from None
