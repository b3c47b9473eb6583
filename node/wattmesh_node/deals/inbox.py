"""Holds calls, offers and passes until the node reaches their step."""

from collections.abc import Iterable

from wattmesh_node.ledger.day import Placed
from wattmesh_protocol.messages import DealId, Step


class Inbox:
    """It keeps one answer per peer and role for the next few steps, which bounds its size."""

    STEPS_AHEAD = 32

    def __init__(self) -> None:
        self._steps: dict[Step, dict[tuple[str, str], Placed | None]] = {}

    def expect(self, step: Step) -> None:
        self._steps[step] = {}

    def expect_only(self, steps: Iterable[Step]) -> None:
        self._steps = {step: self._steps.get(step, {}) for step in steps}

    def expects(self, step: Step) -> bool:
        return step in self._steps

    def forget(self, step: Step) -> None:
        self._steps.pop(step, None)

    def put(self, deal: DealId, peer: str, placed: Placed | None) -> bool:
        """Stores what a peer said, where None is a pass. Tells whether it was expected and new."""
        answers = self._steps.get(deal.step)
        if answers is None or answers.get((deal.convener, peer)):
            return False
        answers[deal.convener, peer] = placed
        return True

    def has(self, deal: DealId, peer: str) -> bool:
        return (deal.convener, peer) in self._steps[deal.step]

    def get(self, deal: DealId, peer: str) -> Placed | None:
        return self._steps[deal.step].get((deal.convener, peer))
