"""Invites, joins and revokes members of a running community."""

import re
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import msgspec

from wattmesh_deploy.community.folders import check_unused
from wattmesh_deploy.community.founder import Founder, check_member, earliest_change, founding_keys, submit
from wattmesh_deploy.community.meters import OnNotes, read_files
from wattmesh_deploy.community.templates import NewMember, Terms, node_text
from wattmesh_formats.meters.meter_file import meter_text
from wattmesh_formats.tables.hints import NO_HINTS, UnsettledError
from wattmesh_formats.tables.spelling import folded
from wattmesh_formats.tables.text import read_text
from wattmesh_node.ledger.backup import restore
from wattmesh_node.ledger.store import LEDGER_FILE
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.net.ports import every_interface, listen
from wattmesh_node.runtime.atomic_files import atomic_folder, atomic_path, write_atomically
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.settings.certificates import (
    INVITATIONS_FILE,
    certificates_at,
    certificates_in,
    certificates_text,
    write_certificates,
)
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
from wattmesh_protocol.directory import (
    Admission,
    Directory,
    Invitation,
    NewKeys,
    Reinvitation,
    Revocation,
    claim_in,
)
from wattmesh_protocol.errors import InputError, PeerError
from wattmesh_protocol.messages import Certificate
from wattmesh_protocol.signing import Signer


def invite(founder: Founder, invitation: Invitation, out: Path) -> None:
    """Needs no node to be running. The ticket in `invitation` is replaced by a new one."""
    directory, ticket, name = founder.community.directory(), Keys.generate(), invitation.name
    if folded(name) in map(folded, directory.roster):
        raise InputError(
            f"Cannot invite {name!r}. A member has that name. Choose another. "
            "If that member has lost its folder and has no backup, add --again."
        )
    if fault := name_fault(name):
        raise InputError(f"Cannot invite {name!r}. {fault} Choose another.")
    claim = msgspec.structs.replace(invitation, ticket=ticket.signing_key)
    with atomic_path(out, new=True) as draft:
        draft.write_bytes(_invitation_file(founder, directory, claim, ticket))
        _keep_for_handover(founder, directory, claim)


def invite_again(founder: Founder, name: str, out: Path) -> None:
    """Shuts the member's old keys out at once. The invitation lets it put new ones in their place."""
    community, directory = founder.community, founder.community.directory()
    if not community.live:
        raise InputError("--again is for a live community. Here, `wattmesh rekey` replaces a lost key.")
    if name not in directory.roster:
        hint = nearest(name, directory.roster)
        raise InputError(f'"{name}" is no member that this folder or a running node knows. {hint}')
    if directory.shut_out.get(name, now := LiveClock(community.live).now()) < now:
        raise InputError(f"{name} has left for good. Invite it under another name.")
    nobodys, ticket, until = Keys.generate(), Keys.generate(), earliest_change(community, directory.charter)
    replaced = directory.roster[name].link_key
    after = founder.certify(NewKeys(name, replaced, nobodys.signing_key, nobodys.link_key, until))
    claim = Reinvitation(name, nobodys.link_key, ticket.signing_key)
    with atomic_path(out, new=True) as draft:
        draft.write_bytes(_invitation_file(founder, after, claim, ticket))
        # Only the members know whether an earlier invitation has been used, and so which keys now hold.
        secret, news = founder.keys.link_secret, after.certificates[-1:]
        answers = submit(secret, community, directory, news, None, one_will_do=False)
        if all(answer.refusal for answer in answers.values()):
            said = "".join(f" {peer} refused: {answer.refusal!r}." for peer, answer in answers.items())
            raise InputError(
                f"No other member has taken it, so nothing has changed.{said[:300]} "
                "Check with `wattmesh status` that one runs, and try again."
            )
        write_certificates(community.folder, after.certificates)
        _keep_for_handover(founder, after, claim)


def _keep_for_handover(founder: Founder, directory: Directory, claim: Invitation | Reinvitation) -> None:
    folder, signed = founder.community.folder, directory.certify(claim, founder.keys.signing_seed)
    write_certificates(folder, [*certificates_at(folder, INVITATIONS_FILE), signed], INVITATIONS_FILE)


def _invitation_file(
    founder: Founder, directory: Directory, claim: Invitation | Reinvitation, ticket: Keys
) -> bytes:
    settings = read_text(founder.community.folder / COMMUNITY_FILE).encode().hex()
    return (
        "# An invitation, for `wattmesh join`. Whoever reads it first can take the place.\n"
        f'format = {FORMAT}\nticket = "{ticket.signing_seed.hex()}"\n'
        f'guest = "{founder.keys.link_secret.hex()}"\ncommunity = "{settings}"\n'
        + certificates_text([directory.certify(claim, founder.keys.signing_seed)], "invitation")
        + certificates_text(directory.certificates)
    ).encode()


def join(
    path: Path,
    folder: Path,
    address: str,
    peer: str | None,
    prices: tuple[int, int],
    meter: Path | None,
    on_notes: OnNotes,
) -> tuple[Path, date | None]:
    """Returns the member's folder, and for one that is back, the day from which it trades again.

    If no peer answers, its keys are kept for the next try.
    """
    file = Section.read(path, ("ticket", "guest", "community", "invitation", "certificates"))
    community, signed, invited = _unpack(file)
    name, charter, directory = invited.name, community.charter, community.directory()
    home, is_back = node_folder(folder, name), isinstance(invited, Reinvitation)
    address = address or (community.addresses | directory.addresses).get(name, "")
    if not address and not directory.has_relays:
        raise InputError(
            "--address is missing. This community has no relays, so each member needs an open port."
        )
    history = _history(meter, charter, on_notes) if meter else "timestamp,load_kwh,generation_kwh\n"
    if not exists(home / KEY_FILE):
        check_unused(folder)
        with atomic_folder(folder) as draft:
            (draft / COMMUNITY_FILE).write_bytes(bytes.fromhex(file.text("community")))
            node_folder(draft, name).mkdir(parents=True)
            (node_folder(draft, name) / KEY_FILE).write_bytes(key_file_content(Keys.generate()))
    keys = keys_in(home / KEY_FILE)
    if is_back and keys.signing_key in (key.signing_key for key in directory.roster[name].former_keys):
        raise InputError(f"{folder}: still holds the keys that have been shut out. Name a new folder.")
    admission = directory.certify(
        Admission(signed, keys.signing_key, keys.link_key, address), file.key("ticket")
    )

    # One that is back asks all, as only the oldest members know when trading began.
    handed_in = [*directory.certificates[-1:], admission] if is_back else [admission]
    answers = submit(file.key("guest"), community, directory, handed_in, peer, one_will_do=not is_back)
    if not answers:
        where = f"at {peer}" if peer else "at the addresses in the invitation"
        raise InputError(
            f"No member answered {where}. Check that one runs, or name one with --peer, and try again."
        )
    other, answer = min(answers.items(), key=lambda answered: answered[1].first_day or date.max)
    if answer.refusal or not answer.first_day:
        raise InputError(
            f"{other} refused: {answer.refusal or 'that membership has ended'!r}. Ask the founder for a new "
            f"invitation. If someone else has joined as {name}, or you have lost your folder, it must be "
            "made with --again, which shuts the earlier keys out."
        )
    try:
        directory = Directory(charter, [*answer.certificates, admission])
    except PeerError as error:
        raise InputError(f"{other} sent {error}. Try another member with --peer.") from None
    write_certificates(folder, directory.certificates)
    member, trades_again = directory.roster[name], None
    if is_back and not exists(home / LEDGER_FILE):
        _note_start(folder, member.joins or answer.first_day)
        today = LiveClock(community.live).checked_today(charter)
        trades_again = restore(None, home, directory, name, Signer(charter, keys.signing_seed), today)
    if not exists(home / NODE_FILE):
        terms = Terms(charter.timezone, *prices, charter.currency, charter.markets)
        text = node_text(NewMember(name, keys, member.producer), METER_FILE, terms)
        write_atomically(home / METER_FILE, history.encode())
        write_atomically(home / NODE_FILE, f'listen = "{_listening_for(address)}"\n{text}'.encode())
    return home, trades_again


def _note_start(folder: Path, first_day: date) -> None:
    """A node with an empty ledger would begin tomorrow, and ask for none of its lost days."""
    if (live := load_community(folder).live) and not live.start:
        text = re.sub(
            r"(?m)^\s*\[live\].*", rf"\g<0>\nstart = {first_day}", read_text(folder / COMMUNITY_FILE)
        )
        write_atomically(folder / COMMUNITY_FILE, text.encode(), public=True)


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
    if not community.live:
        check_member(revocation.name, directory.roster)
        return []
    answers = submit(founding.link_secret, community, directory, [certificate], None, one_will_do=False)
    told = [name for name, answer in answers.items() if not answer.refusal]
    if not (member or told):
        hint = nearest(revocation.name, directory.roster)
        raise InputError(f'No member that answered knows "{revocation.name}". {hint}')
    return sorted(told)


def _unpack(file: Section) -> tuple[CommunitySettings, Certificate, Invitation | Reinvitation]:
    try:
        with TemporaryDirectory() as scratch:
            write_atomically(Path(scratch, COMMUNITY_FILE), bytes.fromhex(file.text("community")))
            write_certificates(Path(scratch), certificates_in(file))
            community = load_community(Path(scratch))
        (signed,) = certificates_in(file, "invitation")
        if isinstance(invited := claim_in(signed), Invitation | Reinvitation):
            return community, signed, invited
    except (ValueError, PeerError):
        pass
    raise InputError(f"{file.path}: is damaged. Ask the founder for the invitation again.")
