"""Sends sealed corrections to running nodes, and leaves those of absent members with their neighbours."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice

import msgspec

from wattmesh_deploy.community.founder import Founder, endpoints, operator_secret
from wattmesh_deploy.processes.open_files import allow_many_open_files
from wattmesh_node.net.client import ask_each
from wattmesh_node.settings.corrections import Correction
from wattmesh_protocol.envelopes import relay_candidates
from wattmesh_protocol.messages import Parcel
from wattmesh_protocol.parcels import sealed_parcel
from wattmesh_protocol.service import Acknowledgement, Answer
from wattmesh_protocol.units import MAX_WH

WAIT_S = 5.0
KEEPERS = 3
_AT_ONCE = 200
_HEAD_BYTES = 400


@dataclass(slots=True)
class Delivered:
    taken: set[str] = field(default_factory=set)
    keepers: dict[str, list[str]] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)


def deliver(founder: Founder, corrections: Mapping[str, tuple[int, Correction]]) -> Delivered:
    """Each with its serial. Whoever has that serial already changes nothing."""
    community, delivered = founder.community, Delivered()
    directory = community.directory()
    nodes = endpoints(community, directory)
    secret = operator_secret(community) or founder.keys.link_secret  # Relays serve only the operator.
    relays = directory.has_relays and secret != founder.keys.link_secret

    def ask(parcels: Mapping[str, Parcel]) -> dict[str, str | None]:
        """The refusal, if any, of each that answers."""
        answers, coming = dict[str, Answer](), iter(parcels.items())
        while batch := dict(islice(coming, _AT_ONCE)):
            answers |= ask_each(secret, nodes, batch, WAIT_S, through_relays=relays)
        return {name: own.refusal for name, own in answers.items() if isinstance(own, Acknowledgement)}

    allow_many_open_files()
    parcels = {
        name: sealed_parcel(directory, founder.keys.signing_seed, name, serial, own.last, _padded(own))
        for name, (serial, own) in corrections.items()
        if name in nodes
    }
    answers = ask(parcels)
    delivered.refusals = {name: refusal for name, refusal in answers.items() if refusal}
    delivered.taken = answers.keys() - delivered.refusals.keys()

    present = sorted(delivered.taken or nodes.keys() - parcels.keys())
    queues: dict[str, list[str]] = {}
    for name in parcels.keys() - answers.keys():
        for keeper in islice(relay_candidates(name, present), KEEPERS):
            queues.setdefault(keeper, []).append(name)
    while turn := {keeper: queue.pop() for keeper, queue in sorted(queues.items()) if queue}:
        answers = ask({keeper: parcels[name] for keeper, name in turn.items()})
        for keeper, name in turn.items():
            if keeper in answers and not answers[keeper]:
                delivered.keepers.setdefault(name, []).append(keeper)
            else:
                del queues[keeper]
    return delivered


def _padded(correction: Correction) -> bytes:
    """Its length then tells a keeper nothing of the readings."""
    lengths = [len(column) for column in correction.columns if column]
    return msgspec.json.encode(correction).ljust(
        _HEAD_BYTES + sum(lengths) * len(f"{MAX_WH},") + 2 * lengths[0]
    )
