"""Which member trades, under which charter, on which days."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from wattmesh_node.settings.node import NodeSettings
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.messages import Certificate
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.slots import Period


@dataclass(frozen=True, slots=True)
class Assignment:
    settings: NodeSettings
    charter: Charter
    period: Period
    addresses: Mapping[str, str] = field(default_factory=dict)
    certificates: Sequence[Certificate] = ()
    gather_s: float | None = None
    """For nodes that are started one by one: how long to wait for the next, once one has come."""

    def signer(self) -> Signer:
        return Signer(self.charter, self.settings.keys.signing_seed)
