"""An in-memory network."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import count

from wattmesh_deploy.simulation.faults import Faults
from wattmesh_node.logs import Complaints
from wattmesh_node.net.transport import Host, Receiver
from wattmesh_protocol.charter import Member


class Network:
    def __init__(self, faults: Faults | None) -> None:
        self._faults = faults
        self._loop = asyncio.get_running_loop()
        self._numbers = count()
        self._latest: dict[tuple[str, str], int] = {}
        self.receivers: dict[str, Receiver] = {}
        self.bytes_sent: Counter[str] = Counter()

    def carry(self, sender: str, receiver: str, frame: bytes) -> None:
        self.bytes_sent[sender] += len(frame)
        if self._faults is None:
            self._loop.call_soon(self._deliver, sender, receiver, frame)
            return
        number = next(self._numbers)
        for delay_s in self._faults.delays_s(self._loop.time(), sender, receiver):
            self._loop.call_later(delay_s, self._deliver_late, self._faults, number, sender, receiver, frame)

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
    def __init__(self, network: Network, name: str, before_send: Callable[[str, bytes], None]) -> None:
        self._network = network
        self._name = name
        self._before_send = before_send

    def open(self, receive: Receiver, host: Host, complaints: Complaints) -> None:
        self._network.receivers[self._name] = receive

    def admit(self, members: Sequence[Member], addresses: Mapping[str, str]) -> None:
        """Names are all the address that this network needs."""

    def send(self, peer: str, frame: bytes) -> None:
        self._before_send(peer, frame)
        self._network.carry(self._name, peer, frame)

    def close(self) -> None:
        self._network.receivers.pop(self._name, None)
