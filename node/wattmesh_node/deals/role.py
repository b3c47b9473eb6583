"""What a member decides in the deals of one stage."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from wattmesh_protocol.messages import Step
from wattmesh_protocol.units import Ints


class Role(ABC):
    """Orders must leave alone what the journal holds reserved. A table with no rows is a pass."""

    @abstractmethod
    def audience(self, step: Step) -> Sequence[str]:
        """The members that this one calls."""

    @abstractmethod
    def conveners(self, step: Step) -> Sequence[str]:
        """The members whose calls this one waits for."""

    @abstractmethod
    def call(self, step: Step) -> Ints: ...

    @abstractmethod
    def offers(self, step: Step, calls: Mapping[str, Ints]) -> Sequence[Ints]:
        """An offer for each convener's call. It sees them together, so that it can spread its need."""

    def check_offer(self, step: Step, member: str, orders: Ints) -> None:  # noqa: B027
        """Raises PeerError for an offer that the rule allows, but this convener's own ledger does not."""
