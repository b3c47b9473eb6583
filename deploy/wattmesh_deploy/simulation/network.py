"""An in-memory network."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Mapping, Set
from itertools import count
from typing import TypeAlias

from wattmesh_deploy.simulation.faults import Faults
from wattmesh_node.net.transport import Handlers, Receiver
from wattmesh_protocol.charter import Charter

AddressedFrame: TypeAlias = tuple[str, str, bytes]
"""A frame under way, after its sender and its receiver."""


class Network:
    """One process's part of it. Frames for members in other processes wait to be collected."""

    def __init__(self, faults: Faults | None, elsewhere: Mapping[str, int] | None = None) -> None:
        self._faults = faults
        self._elsewhere = elsewhere or {}
        self._loop = asyncio.get_running_loop()
        self._numbers = count()
        self._latest: dict[tuple[str, str], int] = {}
        self.outgoing: defaultdict[int, list[AddressedFrame]] = defaultdict(list)
        self.receivers: dict[str, Receiver] = {}
        self.bytes_sent: Counter[str] = Counter()

    def carry(self, sender: str, receiver: str, frame: bytes) -> None:
        self.bytes_sent[sender] += len(frame)
        if self._faults:
            self._carry_with(self._faults, sender, receiver, frame)
        elif receiver in self._elsewhere:
            self.outgoing[self._elsewhere[receiver]].append((sender, receiver, frame))
        else:
            self.take_in((sender, receiver, frame))

    def take_in(self, addressed: AddressedFrame) -> None:
        self._loop.call_soon(self._deliver, *addressed)

    def _carry_with(self, faults: Faults, sender: str, receiver: str, frame: bytes) -> None:
        number = next(self._numbers)
        for delay_s in faults.delays_s(self._loop.time(), sender, receiver):
            self._loop.call_later(delay_s, self._deliver_late, faults, number, sender, receiver, frame)

    def _deliver(self, sender: str, receiver: str, frame: bytes) -> None:
        if receive := self.receivers.get(receiver):
            receive(sender, frame)

    def _deliver_late(self, faults: Faults, number: int, sender: str, receiver: str, frame: bytes) -> None:
        if number < self._latest.get((sender, receiver), 0):
            faults.injected["frames reordered"] += 1
        else:
            self._latest[sender, receiver] = number
        self._deliver(sender, receiver, frame)


class MemoryTransport:
    def __init__(self, network: Network, name: str) -> None:
        self._network = network
        self._name = name

    def open(self, handlers: Handlers) -> None:
        self._network.receivers[self._name] = handlers.receive

    def admit(self, charter: Charter, addresses: Mapping[str, str], shut_out: Set[str]) -> None:
        """Names are all the address that this network needs."""

    def send(self, peer: str, frame: bytes) -> None:
        self._network.carry(self._name, peer, frame)

    async def linger(self) -> None:
        """Nothing is relayed here."""

    def close(self) -> None:
        self._network.receivers.pop(self._name, None)
