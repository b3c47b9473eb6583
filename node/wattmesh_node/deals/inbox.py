"""Holds calls, offers and passes until the node reaches their step."""

from collections.abc import Iterable
from typing import TypeAlias

from msgspec import Struct

from wattmesh_node.ledger.statements import Placed
from wattmesh_protocol.messages import DealId, Step

Heard: TypeAlias = dict[str, Placed | None]
"""What each peer has said, where None is a pass."""


class Tray(Struct, frozen=True):
    calls: Heard
    offers: Heard


class Inbox:
    """It keeps one call and one offer of each peer for the next few steps, which bounds its size."""

    STEPS_AHEAD = 32

    def __init__(self) -> None:
        self.trays: dict[Step, Tray] = {}

    def expect(self, step: Step) -> None:
        self.trays[step] = Tray({}, {})

    def expect_only(self, steps: Iterable[Step]) -> None:
        self.trays = {step: self.trays.get(step) or Tray({}, {}) for step in steps}

    def forget(self, step: Step) -> None:
        self.trays.pop(step, None)

    def note(self, deal: DealId, peer: str) -> Heard | None:
        """Notes a pass. Returns where orders may take its place, unless they are unexpected or not new."""
        if (tray := self.trays.get(deal.step)) is None:
            return None
        heard = tray.calls if peer == deal.convener else tray.offers
        return heard if heard.setdefault(peer) is None else None
