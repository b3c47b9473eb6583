"""An entry's body: its record as msgpack, in a Zstandard frame where that is shorter."""

import threading

import msgspec
import zstandard

MAX_COMPRESSED_BYTES = 1 << 20
"""A longer record is stored as it is, so that a few forged bytes cannot fill a reader's memory."""

_encoder = msgspec.msgpack.Encoder()


class _Zstandard(threading.local):
    """Threads must not share these, and making them takes longer than using them."""

    def __init__(self) -> None:
        # Higher levels save 1% more in twice the time. zlib saves less, in six times the time.
        self.compress = zstandard.ZstdCompressor(level=-1).compress
        self.decompress = zstandard.ZstdDecompressor().decompress


_zstandard = _Zstandard()


def body_of(record: msgspec.Struct) -> bytes:
    content = _encoder.encode(record)
    if len(content) > MAX_COMPRESSED_BYTES:
        return content
    return min(content, _zstandard.compress(content), key=len)


def content_of(body: bytes) -> bytes:
    """The msgpack, which never begins as a frame does. A damaged frame raises ValueError."""
    if body[:4] != zstandard.FRAME_HEADER:
        return body
    try:
        if zstandard.frame_content_size(body) > MAX_COMPRESSED_BYTES:
            raise ValueError("it is too long")
        return _zstandard.decompress(body)
    except zstandard.ZstdError as error:
        raise ValueError(str(error)) from None
