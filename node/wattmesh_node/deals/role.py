"""What a member decides in the deals of one stage."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from wattmesh_protocol.messages import Step
from wattmesh_protocol.units import Ints


class Role(ABC):
    """Orders must leave alone what the journal holds reserved."""

    @abstractmethod
    def audience(self, step: Step) -> Sequence[str]:
        """The members that this one calls."""

    @abstractmethod
    def conveners(self, step: Step) -> Sequence[str]:
        """The members whose calls this one waits for."""

    @abstractmethod
    def call(self, step: Step) -> Ints | None:
        """None is a pass."""

    @abstractmethod
    def offers(self, step: Step, calls: Mapping[str, Ints]) -> Sequence[Ints]:
        """An offer for each call, where no rows are a pass. It sees all, so that it can spread its need."""

    def check_call(self, step: Step, convener: str, orders: Ints) -> None:  # noqa: B027
        """Raises PeerError for a call that the rule allows, but this member's own ledger does not."""

    def check_offer(self, step: Step, member: str, orders: Ints) -> None:  # noqa: B027
        """Raises PeerError for an offer that the rule allows, but this convener's own ledger does not."""
