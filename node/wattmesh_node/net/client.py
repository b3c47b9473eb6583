"""Puts one question to running nodes from outside, over their authenticated links."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import cache, partial
from itertools import islice

from nacl.public import PrivateKey

from wattmesh_node.net.context import LinkContext
from wattmesh_node.net.link import Dialling, Link
from wattmesh_protocol.codec import encode_frame
from wattmesh_protocol.envelopes import (
    ENVELOPE_START,
    OPERATOR,
    RELAYS,
    Sealer,
    envelope_in,
    listed,
    relay_candidates,
)
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Message
from wattmesh_protocol.service import Answer, decode_answer

_ASK_AGAIN_S = 0.3


def ask_nodes(
    link_secret: bytes,
    nodes: Mapping[str, tuple[str, bytes]],
    question: Message,
    wait_s: float,
    *,
    one_will_do: bool = False,
    through_relays: bool = False,
) -> dict[str, Answer]:
    """`nodes` has each one's address and link key. Those that do not answer in time are left out.

    Relays serve the operator's key alone.
    """
    frames = dict.fromkeys(nodes, encode_frame(question))
    inquiry = _Inquiry(link_secret, nodes, frames, 1 if one_will_do else len(nodes))
    return asyncio.run(inquiry.run(wait_s, through_relays=through_relays))


def ask_each(
    link_secret: bytes,
    nodes: Mapping[str, tuple[str, bytes]],
    questions: Mapping[str, Message],
    wait_s: float,
    *,
    through_relays: bool,
) -> dict[str, Answer]:
    """As `ask_nodes`, with its own question for each of some of them. The others may relay."""
    frames = {name: encode_frame(question) for name, question in questions.items()}
    inquiry = _Inquiry(link_secret, nodes, frames, len(frames))
    return asyncio.run(inquiry.run(wait_s, through_relays=through_relays))


class _Inquiry:
    def __init__(
        self, secret: bytes, nodes: Mapping[str, tuple[str, bytes]], frames: dict[str, bytes], wanted: int
    ):
        self._secret, self._nodes, self._frames, self._wanted = secret, nodes, frames, wanted
        self._listed = listed({name: address for name, (address, _) in nodes.items()})
        self._answers: dict[str, Answer] = {}
        self._sealer = cache(lambda name: Sealer(secret, nodes[name][1]))
        self._is_done = asyncio.Event()

    async def run(self, wait_s: float, *, through_relays: bool) -> dict[str, Answer]:
        with ExitStack() as stack:
            context = stack.enter_context(LinkContext(max_frames=8))
            own_key = bytes(PrivateKey(self._secret).public_key)
            dialling = Dialling(context, self._secret, own_key, max(1, wait_s / 4), two_way=False)

            @cache
            def link_to(name: str) -> Link:
                link = Link(dialling, *self._nodes[name], partial(self._take, name))
                stack.callback(link.close)
                return link

            for name in filter(self._frames.__contains__, self._listed):
                link_to(name).send(self._frames[name])
            until = time.monotonic() + wait_s
            while len(self._answers) < self._wanted and (left_s := until - time.monotonic()) > 0:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._is_done.wait(), min(left_s, _ASK_AGAIN_S))
                for name in self._frames.keys() - self._answers.keys() if through_relays else ():
                    self._ask_through_relays(name, link_to)
        return self._answers

    def _ask_through_relays(self, name: str, link_to: Callable[[str], Link]) -> None:
        links = map(link_to, relay_candidates(name, self._listed))
        with suppress(PeerError):
            envelope = self._sealer(name).seal(OPERATOR, name, 0, self._frames[name])
            for link in islice((link for link in links if link.is_up), RELAYS):
                link.send(envelope)

    def _take(self, name: str, frame: bytes | None) -> None:
        with suppress(PeerError, KeyError):
            if frame and frame.startswith(ENVELOPE_START):
                sealer = self._sealer(name := (envelope := envelope_in(frame)).sender)
                frame = sealer.read(sealer.open(envelope))
            self._answers[name] = decode_answer(frame or b"")
        if len(self._answers) >= self._wanted:
            self._is_done.set()
