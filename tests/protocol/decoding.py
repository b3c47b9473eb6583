"""All that a node does with a peer's bytes before it trusts them. For property tests and the fuzzer."""

from contextlib import suppress

import msgspec
import numpy as np

from tests.protocol.samples import CHARTER, DEAL, messages
from tests.support import keys_of
from wattmesh_node.deals.outcomes import accepted, check_offer, check_signed_call
from wattmesh_node.ledger.day_state import DealRecord
from wattmesh_node.ledger.signed import SignedOrders
from wattmesh_orchestrator.auction import numpy_kernel
from wattmesh_orchestrator.rules import rules_for
from wattmesh_protocol.codec import decode_deal_message, decode_frame
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.envelopes import Sealer, envelope_in
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Call, Certificates, Offer, Signed
from wattmesh_protocol.signing import Verifier

# Without signatures, as a member can sign any bytes it likes.
ROSTER = Verifier(msgspec.structs.replace(CHARTER, signed=False))
SEALER = Sealer(keys_of("ash").link_secret, keys_of("birch").link_key)
RULES = rules_for(CHARTER, numpy_kernel.play)
AUCTION = RULES[DEAL.step.stage]
CALL, OFFER, SUM_CALL, SUM_OFFER = (
    SignedOrders.of(signed, decode_deal_message(signed.content), AUCTION)
    for signed in map(messages().get, ("call", "offer of birch", "sum-call", "sum-offer"))
)
SUM = DealRecord(SUM_CALL, {"birch": SUM_OFFER}, own_orders=np.array([[0, 500, 300_000], [0, 0, 80_000]]))


def take_in(content):
    """Reads the bytes as a frame and as a message. Any error but PeerError escapes."""
    with suppress(PeerError):
        if isinstance(message := decode_frame(content), Signed):
            _check(message)
        elif isinstance(message, Certificates):
            Directory(CHARTER, message.certificates)
    with suppress(PeerError):
        _check(Signed(content, b""))
    with suppress(PeerError):
        SEALER.read(SEALER.open(envelope_in(content)))


def _check(signed):
    message = ROSTER.open(signed)
    str(message.deal)
    for rule in RULES.values():
        with suppress(PeerError):
            if isinstance(message, Call):
                check_signed_call(SignedOrders.of(signed, message, rule), rule, 24)
            elif isinstance(message, Offer):
                check_offer(SignedOrders.of(signed, message, rule), CALL, rule, 24)
                check_offer(SignedOrders.of(signed, message, rule), SUM_CALL, rule, 24)
    if not isinstance(message, Call | Offer):
        with suppress(PeerError):
            accepted("birch", SUM, signed, message, RULES["pool"], ROSTER)
        accepted("birch", DealRecord(CALL, {"birch": OFFER}), signed, message, AUCTION, ROSTER)
