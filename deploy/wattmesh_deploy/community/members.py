"""Invites, joins and revokes members of a running community."""

from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import msgspec

from wattmesh_deploy.community.folders import check_unused
from wattmesh_deploy.community.founder import founding_keys, submit
from wattmesh_deploy.community.meters import OnNotes, read_files
from wattmesh_deploy.community.templates import NewMember, Terms, node_text
from wattmesh_formats.meters.meter_file import meter_text
from wattmesh_formats.tables.hints import NO_HINTS, UnsettledError
from wattmesh_formats.tables.text import read_text
from wattmesh_node.net.ports import every_interface, listen
from wattmesh_node.runtime.atomic_files import atomic_folder, write_atomically
from wattmesh_node.settings.certificates import certificates_in, certificates_text, write_certificates
from wattmesh_node.settings.community import (
    COMMUNITY_FILE,
    NODE_FILE,
    CommunitySettings,
    load_community,
    name_fault,
    node_folder,
)
from wattmesh_node.settings.keys import KEY_FILE, Keys, key_file_content, keys_in
from wattmesh_node.settings.node import METER_FILE
from wattmesh_node.settings.section import FORMAT, Section, nearest
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.directory import Admission, Directory, Invitation, Revocation, claim_in
from wattmesh_protocol.errors import InputError, PeerError
from wattmesh_protocol.messages import Certificate


def invite(community: CommunitySettings, invitation: Invitation, out: Path) -> None:
    """Needs no node to be running. The ticket in `invitation` is replaced by a new one."""
    founding, directory, ticket = founding_keys(community), community.directory(), Keys.generate()
    taken = invitation.name.casefold() in {name.casefold() for name in directory.roster}
    if fault := "A member has that name." if taken else name_fault(invitation.name):
        raise InputError(f"Cannot invite {invitation.name!r}. {fault} Choose another.")
    claim = msgspec.structs.replace(invitation, ticket=ticket.signing_key)
    settings = read_text(community.folder / COMMUNITY_FILE).encode().hex()
    text = (
        "# An invitation, for `wattmesh join`. Whoever reads it first can take the place.\nformat = "
        f"{FORMAT}\n"
        f'ticket = "{ticket.signing_seed.hex()}"\nguest = "{founding.link_secret.hex()}"\n'
        f'community = "{settings}"\n'
        + certificates_text([directory.certify(claim, founding.signing_seed)], "invitation")
        + certificates_text(directory.certificates)
    )
    write_atomically(out, text.encode(), new=True)


def join(
    path: Path,
    folder: Path,
    address: str,
    peer: str | None,
    prices: tuple[int, int],
    meter: Path | None,
    on_notes: OnNotes,
) -> Path:
    """Returns the new member's folder. If no peer answers, its keys are kept for the next try."""
    file = Section.read(path, ("ticket", "guest", "community", "invitation", "certificates"))
    community, signed, invited = _unpack(file)
    home, charter = node_folder(folder, invited.name), community.charter
    if not address and not community.directory().has_relays:
        raise InputError(
            "--address is missing. This community has no relays, so each member needs an open port."
        )
    history = _history(meter, charter, on_notes) if meter else "timestamp,load_kwh,generation_kwh\n"
    if not (home / KEY_FILE).exists():
        check_unused(folder)
        with atomic_folder(folder) as draft:
            (draft / COMMUNITY_FILE).write_bytes(bytes.fromhex(file.text("community")))
            node_folder(draft, invited.name).mkdir(parents=True)
            (node_folder(draft, invited.name) / KEY_FILE).write_bytes(key_file_content(Keys.generate()))
    keys, directory = keys_in(home / KEY_FILE), community.directory()
    admission = directory.certify(
        Admission(signed, keys.signing_key, keys.link_key, address), file.key("ticket")
    )

    answers = submit(file.key("guest"), community, directory, [admission], peer, one_will_do=True)
    if not answers:
        where = f"at {peer}" if peer else "at the addresses in the invitation"
        raise InputError(
            f"No member answered {where}. Check that one runs, or name one with --peer, and try again."
        )
    name, answer = next(iter(answers.items()))
    if answer.refusal:
        raise InputError(f"{name} refused: {answer.refusal!r}. Ask the founder for a new invitation.")
    try:
        write_certificates(
            folder, Directory(community.charter, [*answer.certificates, admission]).certificates
        )
    except PeerError as error:
        raise InputError(f"{name} sent {error}. Try another member with --peer.") from None
    if not (home / NODE_FILE).exists():
        terms = Terms(charter.timezone, *prices, charter.currency, charter.markets)
        text = node_text(NewMember(invited.name, keys, invited.producer), METER_FILE, terms)
        write_atomically(home / METER_FILE, history.encode())
        write_atomically(home / NODE_FILE, f'listen = "{_listening_for(address)}"\n{text}'.encode())
    return home


def _history(file: Path, charter: Charter, on_notes: OnNotes) -> str:
    """In the plain format."""
    try:
        readings = read_files({file: NO_HINTS}, charter.timezone, charter.slot_minutes, on_notes)[file]
    except UnsettledError as error:
        # The flags that would settle it are those of `meter`.
        raise InputError(
            f"{error.fault} Write the plain format with `wattmesh meter FILE --out NEW`."
        ) from None
    return meter_text(readings, ZoneInfo(charter.timezone))


def _listening_for(address: str) -> str:
    if not address:
        with listen("127.0.0.1:0") as free:
            return f"127.0.0.1:{free.getsockname()[1]}"
    host, _, port = address.rpartition(":")
    return address if host.startswith("127.") else f"{every_interface(host)}:{port}"


def revoke(community: CommunitySettings, revocation: Revocation) -> list[str]:
    """Returns the members that have it now. It also stays in the folder for the next `deploy`."""
    founding, directory = founding_keys(community), community.directory()
    if (
        (member := directory.roster.get(revocation.name))
        and member.leaves
        and member.leaves < revocation.leaves
        and revocation.shut_out
    ):
        raise InputError(f"{member.name} leaves on {member.leaves}, which cannot be put off. Invite it anew.")
    certificate = directory.certify(revocation, founding.signing_seed)
    if member:
        directory.add(certificate)
        write_certificates(community.folder, directory.certificates)
    elif not community.live:
        raise InputError(f'"{revocation.name}" is no member. {nearest(revocation.name, directory.roster)}')
    if not community.live:
        return []
    answers = submit(founding.link_secret, community, directory, [certificate], None, one_will_do=False)
    told = [name for name, answer in answers.items() if not answer.refusal]
    if not (member or told):
        hint = nearest(revocation.name, directory.roster)
        raise InputError(f'No member that answered knows "{revocation.name}". {hint}')
    return sorted(told)


def _unpack(file: Section) -> tuple[CommunitySettings, Certificate, Invitation]:
    try:
        with TemporaryDirectory() as scratch:
            write_atomically(Path(scratch, COMMUNITY_FILE), bytes.fromhex(file.text("community")))
            write_certificates(Path(scratch), certificates_in(file))
            community = load_community(Path(scratch))
        (signed,) = certificates_in(file, "invitation")
        if isinstance(invited := claim_in(signed), Invitation):
            return community, signed, invited
    except (ValueError, PeerError):
        pass
    raise InputError(f"{file.path}: is damaged. Ask the founder for the invitation again.")
