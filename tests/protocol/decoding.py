"""All that a node does with a peer's bytes before it trusts them. For property tests and the fuzzer."""

from contextlib import suppress

import msgspec

from tests.protocol.samples import CHARTER, DEAL, messages
from wattmesh_node.deals.outcomes import accepted, check_call, check_offer
from wattmesh_node.ledger.day import DealRecord
from wattmesh_node.ledger.statements import Placed
from wattmesh_orchestrator.auction import numpy_kernel
from wattmesh_orchestrator.rules import rules_for
from wattmesh_protocol.codec import decode_frame, decode_statement
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Call, Certificates, Offer, Signed
from wattmesh_protocol.signing import Verifier

# Without signatures, as a member can sign any bytes it likes.
ROSTER = Verifier(msgspec.structs.replace(CHARTER, signed=False))
RULES = rules_for(CHARTER, numpy_kernel.play)
AUCTION = RULES[DEAL.step.stage]
CALL, OFFER = (
    Placed.of(signed, decode_statement(signed.statement), AUCTION)
    for signed in (messages()["call"], messages()["offer of birch"])
)


def take_in(content):
    """Reads the bytes as a frame and as a statement. Any error but PeerError escapes."""
    with suppress(PeerError):
        if isinstance(message := decode_frame(content), Signed):
            _check(message)
        elif isinstance(message, Certificates):
            Directory(CHARTER, message.certificates)
    with suppress(PeerError):
        _check(Signed(content, b""))


def _check(signed):
    statement = ROSTER.open(signed)
    str(statement.deal)
    for rule in RULES.values():
        with suppress(PeerError):
            if isinstance(statement, Call):
                check_call(Placed.of(signed, statement, rule), rule, 24)
            elif isinstance(statement, Offer):
                check_offer(Placed.of(signed, statement, rule), CALL, rule, 24)
    if not isinstance(statement, Call | Offer):
        accepted("birch", DealRecord(CALL, {"birch": OFFER}), signed, statement, AUCTION, ROSTER)
