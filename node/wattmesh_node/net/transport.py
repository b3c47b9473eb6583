"""What a node needs of a network."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from wattmesh_node.logs import Complaints

Receiver: TypeAlias = Callable[[str, bytes], None]


class Transport(Protocol):
    """Carries frames between members and vouches for the sender. It may lose, repeat or reorder them."""

    def open(self, receive: Receiver, complaints: Complaints) -> None: ...

    def send(self, peer: str, frame: bytes) -> None:
        """Never blocks."""

    def close(self) -> None: ...
