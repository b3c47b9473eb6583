"""What the holder of the founding key does with a certificate: sign it, keep it, and tell the members."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Self

from wattmesh_node.ledger.records import read_directory
from wattmesh_node.ledger.store import LEDGER_FILE, LedgerError, LedgerReader
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.net.client import ask_nodes
from wattmesh_node.runtime.optional_files import exists, is_absent
from wattmesh_node.settings.certificates import write_certificates
from wattmesh_node.settings.community import COMMUNITY_FILE, CommunitySettings, community_of, load_community
from wattmesh_node.settings.keys import FOUNDING_KEY_FILE, OPERATOR_KEY_FILE, Keys, read_keys
from wattmesh_node.settings.section import nearest
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.directory import Claim, Directory, NewKeys, Revocation, claim_in
from wattmesh_protocol.errors import InputError, PeerError
from wattmesh_protocol.messages import MAX_CERTIFICATES, AskStatus, Certificate, Certificates
from wattmesh_protocol.service import Acknowledgement
from wattmesh_protocol.timetable import first_unbegun_day

WAIT_S = 10.0
_MAX_ASKED = 200


@dataclass(frozen=True, slots=True)
class Founder:
    community: CommunitySettings
    keys: Keys

    @classmethod
    def of(cls, folder: Path) -> Self:
        """A live community's members may know of certificates that the folder lacks, such as admissions.

        They are told of those that they lack, as after a command that was cut short.
        """
        community, untold = load_community(folder), []
        founding_keys(community)  # Before anyone is asked, and again if that brings a handover.
        if community.live and (secret := operator_secret(community)):
            directory = community.directory()
            nodes = endpoints(community, directory)
            for answer in ask_nodes(secret, nodes, AskStatus(), 3, one_will_do=True).values():
                add_valid(directory, answer.certificates)
                untold = [held for held in directory.certificates if held not in answer.certificates]
            community = replace(community, certificates=tuple(directory.certificates))
        founder = cls(community, founding_keys(community))
        if untold:
            founder.tell(untold)
        return founder

    def publish(self, *claims: Claim) -> str:
        """Returns a sentence on who has them."""
        certificates = self.certify(*claims).certificates
        write_certificates(self.community.folder, certificates)
        return self.tell(certificates[-len(claims) :])

    def certify(self, *claims: Claim) -> Directory:
        directory = self.community.directory()
        try:
            for claim in claims:
                directory.add(directory.certify(claim, self.keys.signing_seed))
        except PeerError as error:
            raise InputError(f"Cannot sign {error}.") from None
        return directory

    def tell(self, certificates: Sequence[Certificate]) -> str:
        community = self.community
        if not community.live:
            return "It is in certificates.toml. Daemons on other hosts need that file, or a peer that has it."
        secret, before, answers = self.keys.link_secret, community.directory(), {}
        for first in range(0, len(certificates), MAX_CERTIFICATES):
            batch = certificates[first : first + MAX_CERTIFICATES]
            if not (answers := submit(secret, community, before, batch, None, one_will_do=False)):
                break
        refused = sorted(name for name, answer in answers.items() if answer.refusal)
        if not answers:
            return (
                "No member answered. It is in certificates.toml: run `wattmesh deploy`, or start a node here."
            )
        told = f"{len(answers) - len(refused)} members have been told, and pass it on."
        if refused:
            reason = answers[refused[0]].refusal
            return f"{told} {', '.join(refused)} refused it: {reason!r}."
        return told


def own_community(member_folder: Path) -> CommunitySettings:
    return with_learned(community_of(member_folder), member_folder)


def with_learned(community: CommunitySettings, member_folder: Path) -> CommunitySettings:
    """With the certificates that the member's node has learned, which only its ledger holds."""
    if is_absent(member_folder / LEDGER_FILE):
        return community
    with suppress(LedgerError), LedgerReader(member_folder / LEDGER_FILE) as ledger:
        directory = read_directory(ledger, Directory(community.charter))
        add_valid(directory, community.certificates)
        return replace(community, certificates=tuple(directory.certificates))
    return community


def add_valid(directory: Directory, certificates: Iterable[Certificate]) -> None:
    for certificate in certificates:
        with suppress(PeerError):
            directory.add(certificate)


def earliest_change(community: CommunitySettings, charter: Charter, asked: date | None = None) -> date:
    """A live community's first day for which nothing can have been signed. Refuses an earlier --start."""
    earliest = first_unbegun_day(charter, LiveClock(community.live).checked_today(charter))
    if asked and asked < earliest:
        raise InputError(
            f"--start is {asked}, but trading for that day may have begun. Choose {earliest} or later."
        )
    return earliest


def founding_keys(community: CommunitySettings) -> Keys:
    if community.client_keys is None:
        raise InputError(f"{community.folder / COMMUNITY_FILE}: has no [keys], so its roster is fixed.")
    keys = read_keys(
        path := community.folder / FOUNDING_KEY_FILE, community.client_keys.guest_key, "the founder"
    )
    if keys.signing_key != community.directory().founding_key:
        raise InputError(
            f"{path}: is not the founding key that now holds. Use the newest, with its certificates.toml. "
            "If `wattmesh handover` was cut short, run it again."
        )
    return keys


def operator_secret(community: CommunitySettings) -> bytes | None:
    """For asking any node, if this folder has the operator's key."""
    if community.client_keys is None or not exists(path := community.folder / OPERATOR_KEY_FILE):
        return None
    return read_keys(path, community.client_keys.operator_key, "the operator").link_secret


def check_member(name: str, names: Collection[str]) -> None:
    if name not in names:
        raise InputError(f'"{name}" is no member. {nearest(name, names)}')


def endpoints(community: CommunitySettings, directory: Directory) -> dict[str, tuple[str, bytes]]:
    """Each member's address and link key. After a planned leave, its node stays for its corrections."""
    addresses, now = community.addresses | directory.addresses, LiveClock(community.live).now()
    return {
        name: (addresses[name], m.link_key)
        for name, m in directory.roster.items()
        if directory.shut_out.get(name, now + 1) > now
    }


def submit(
    secret: bytes,
    community: CommunitySettings,
    directory: Directory,
    certificates: Sequence[Certificate],
    peer: str | None,
    *,
    one_will_do: bool,
) -> dict[str, Acknowledgement]:
    """Sends certificates to the running members, or to `peer` alone, and returns their answers."""
    nodes = endpoints(community, directory)
    if isinstance(claim := claim_in(certificates[0]), Revocation | NewKeys):
        nodes.pop(claim.name, None)
    nodes = {name: place for name, place in nodes.items() if place[0]}
    if peer:
        # Which member is at that address is not known, so each one's key is tried.
        likeliest = sorted(nodes, key=lambda name: nodes[name][0] != peer)
        nodes = {name: (peer, nodes[name][1]) for name in likeliest}
    asked = dict(list(nodes.items())[:_MAX_ASKED])
    answers = ask_nodes(secret, asked, Certificates(tuple(certificates)), WAIT_S, one_will_do=one_will_do)
    return {name: answer for name, answer in answers.items() if isinstance(answer, Acknowledgement)}
