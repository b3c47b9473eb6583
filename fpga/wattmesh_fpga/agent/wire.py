"""What a node and its agent say to each other: one msgpack request, and one reply."""

from collections.abc import Sequence
from typing import Any

import msgpack  # type: ignore[import-untyped]

from .driver import BoardError, Game, Result

WIRE_VERSION = 1
MAX_GAMES = 128
"""A day has at most 100 slots."""
MAX_FRAME_BYTES = 2**19

_MAX_REASON_LENGTH = 200


def pack_games(games: Sequence[Game]) -> bytes:
    return _pack({"games": games})


def unpack_games(frame: bytes) -> list[Game]:
    """The driver checks the numbers."""
    games = _unpack(frame).get("games")
    if not (_is_table(games, 3, MAX_GAMES) and all(map(_is_game, games))):
        raise BoardError("a request that holds no games")
    return [Game(*game) for game in games]


def pack_results(results: Sequence[Result]) -> bytes:
    return _pack({"results": results})


def pack_failure(error: BoardError) -> bytes:
    return _pack({"failure": str(error)})


def unpack_results(frame: bytes, asked: int) -> list[Result]:
    """The kernel checks the awards and rounds."""
    reply = _unpack(frame)
    if "failure" in reply:
        raise BoardError(str(reply["failure"])[:_MAX_REASON_LENGTH])
    results = reply.get("results")
    if not (_is_table(results, 3, asked) and all(map(_is_result, results))):
        raise BoardError("a reply that holds no results")
    return [Result(*result) for result in results]


def _pack(content: dict[str, object]) -> bytes:
    return bytes(msgpack.packb({"version": WIRE_VERSION, **content}))


def _unpack(frame: bytes) -> Any:
    try:
        message = msgpack.unpackb(frame)
    except (ValueError, msgpack.UnpackException):
        raise BoardError("a message that is not msgpack") from None
    if not isinstance(message, dict) or message.get("version") != WIRE_VERSION:
        raise BoardError("the node and the agent differ in version: make a new bundle")
    return message


def _is_table(rows: object, columns: int, most: int) -> bool:
    return (
        isinstance(rows, list)
        and 1 <= len(rows) <= most
        and all(isinstance(row, list) and len(row) == columns for row in rows)
    )


def _is_game(game: list[object]) -> bool:
    lot, bids, _ = game
    return isinstance(lot, list) and isinstance(bids, list) and all(isinstance(bid, list) for bid in bids)


def _is_result(result: list[object]) -> bool:
    awards, _, cycles = result
    return isinstance(awards, list) and isinstance(cycles, int) and 0 <= cycles < 2**32
