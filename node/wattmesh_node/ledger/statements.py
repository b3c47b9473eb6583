"""Signed statements, with their tables unpacked once for all who need them."""

from msgspec import Struct

from wattmesh_orchestrator.fills import fills_of
from wattmesh_orchestrator.rule import Rule
from wattmesh_protocol.messages import Call, Offer, Outcome, Signed, digest
from wattmesh_protocol.orders import CONVENER, FILL_COLUMNS, TRADE_COLUMNS, unpack
from wattmesh_protocol.units import Ints


class Placed(Struct, gc=False):
    """A call or an offer, with its orders unpacked."""

    signed: Signed
    statement: Call | Offer
    orders: Ints
    _digest: bytes = b""

    @property
    def digest(self) -> bytes:
        self._digest = self._digest or digest(self.signed.statement)
        return self._digest

    @classmethod
    def of(cls, signed: Signed, statement: Call | Offer, rule: Rule) -> "Placed":
        columns = rule.call_columns if isinstance(statement, Call) else rule.offer_columns
        return cls(signed, statement, unpack(statement.orders, columns))


class Decided(Struct, frozen=True, gc=False):
    """An outcome, with its holder's own fills unpacked."""

    signed: Signed
    statement: Outcome
    parties: tuple[str, ...]
    fills: Ints
    notice: Ints

    @classmethod
    def of(cls, signed: Signed, outcome: Outcome, rule: Rule, holder: str) -> "Decided":
        if outcome.author == holder:
            fills = fills_of(unpack(signed.attachment, TRADE_COLUMNS), CONVENER)
        else:
            fills = unpack(signed.attachment, FILL_COLUMNS)
        return cls(signed, outcome, outcome.parties, fills, unpack(outcome.notice, rule.notice_columns))
