"""Replaces a member's keys, or the founding key.

A new secret waits on disk in a pending file while its certificate is written, and then takes the old one's
place. So a failure changes nothing, or leaves a job that the same command finishes.
"""

import os
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from wattmesh_deploy.community.founder import (
    Founder,
    check_member,
    earliest_change,
    own_community,
    with_learned,
)
from wattmesh_node.ledger.backup import reseal
from wattmesh_node.ledger.store import LEDGER_FILE
from wattmesh_node.runtime.atomic_files import atomic_path, check_free, sync, write_atomically, writing
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.settings.certificates import (
    CERTIFICATES_FILE,
    INVITATIONS_FILE,
    certificates_at,
    certificates_file_content,
    write_certificates,
)
from wattmesh_node.settings.community import NODE_FILE, load_community
from wattmesh_node.settings.keys import FOUNDING_KEY_FILE, KEY_FILE, Keys, key_file_content, keys_in
from wattmesh_node.settings.node import name_in
from wattmesh_protocol.charter import Member
from wattmesh_protocol.directory import Directory, Handover, NewKeys, Renewal
from wattmesh_protocol.errors import FailureError, InputError
from wattmesh_protocol.messages import digest
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.slots import LAST_DATE

_RENEWED_AT_ONCE = 25
"""So many hashes fit in one certificate."""


@dataclass(frozen=True, slots=True)
class _KeyFile:
    path: Path
    certified: Callable[[], bytes]
    """Reads the signing key that the certificates on disk name."""

    @property
    def pending(self) -> Path:
        return Path(f"{self.path}.pending")

    @contextmanager
    def replacing(self, content: bytes) -> Iterator[None]:
        """The new keys are to be certified meanwhile."""
        try:
            write_atomically(self.pending, content)
            yield
        except (FailureError, InputError) as error:
            if self.settle():
                raise FailureError(f"{error} The new key is certified all the same: {self.path}.") from None
            raise
        finally:
            self.settle()

    def settle(self) -> bool:
        """Puts pending keys in place if they are certified, and else drops them. Tells whether they were."""
        if not os.path.lexists(self.pending):
            return False
        if keys_in(self.pending).signing_key != self.certified():
            with writing(self.pending):
                self.pending.unlink()
            return False
        try:
            _keep_old(self.path)
            self.pending.replace(self.path)
            sync(self.path.parent)
        except OSError as error:
            raise FailureError(
                f"{self.path}: cannot be written ({error.strerror}). "
                "The new key is certified and kept. Check the disk, and run this command again."
            ) from None
        return True


def make_own_keys(member_folder: Path) -> tuple[str, str]:
    """Returns the member's name, and the public halves for the founder."""
    own_community(member_folder)  # Refuses a folder that is no member's.
    name, keys = name_in(member_folder), Keys.generate()
    with atomic_path(member_folder / KEY_FILE) as draft:
        draft.write_bytes(key_file_content(keys))
        sync(draft)
        _keep_old(member_folder / KEY_FILE)
    return name, _public_halves(keys).hex()


def replace_keys(founder: Founder, name: str, public: str | None) -> str:
    check_member(name, founder.community.directory().roster)
    home = founder.community.node_folder(name)
    if public is None and not exists(home / NODE_FILE):
        raise InputError(
            f"{name} has no folder here. It runs `wattmesh rekey` on its own, and gives you --public."
        )
    if public is not None and not re.fullmatch(r"[0-9a-fA-F]{128}", public):
        raise InputError("--public is not whole. It has 128 hexadecimal digits.")

    def on_disk() -> Directory:
        return with_learned(load_community(founder.community.folder), home).directory()

    file = _KeyFile(home / KEY_FILE, lambda: on_disk().roster[name].signing_key)
    if file.settle() or public:
        halves = bytes.fromhex(public) if public else _public_halves(keys_in(file.path))
        directory, is_sealed = _certify(founder, name, halves, file.path)
    else:
        with file.replacing(key_file_content(keys := Keys.generate())):
            directory, is_sealed = _certify(founder, name, _public_halves(keys), file.pending)
    gets = CERTIFICATES_FILE if public else f"the new {file.path} and {CERTIFICATES_FILE}"
    sealed = "Its ledger is sealed anew." if is_sealed else "Its node seals its ledger anew as it starts."
    news = [held for held in directory.certificates if held not in founder.community.certificates]
    told = founder.tell(news or directory.certificates)
    return f"{name} has new keys. Its host needs {gets}, which `wattmesh deploy` brings.\n{sealed}\n{told}"


def hand_over(folder: Path, out: Path | None, *, keeps_invitations: bool) -> str:
    path = out or folder / FOUNDING_KEY_FILE
    file = _KeyFile(path, lambda: load_community(folder).directory().founding_key)
    if file.settle():
        founder = Founder(load_community(folder), keys_in(path))
        told = founder.tell(founder.community.certificates)
    else:
        if out:
            check_free(out)
        founder = Founder.of(folder)
        keys = replace(founder.keys, signing_seed=secrets.token_bytes(32))
        before = founder.community.directory()
        after = founder.certify(Handover(keys.signing_key, before.signed, before.admitted))
        kept = certificates_at(folder, INVITATIONS_FILE)
        renewed = sorted(before.renewed | {digest(own.claim) for own in kept}) if keeps_invitations else []
        for first in range(0, len(renewed), _RENEWED_AT_ONCE):
            renewal = Renewal(keys.signing_key, tuple(renewed[first : first + _RENEWED_AT_ONCE]))
            after.add(after.certify(renewal, keys.signing_seed))
        with file.replacing(key_file_content(keys, "change the community")):
            write_certificates(folder, after.certificates)
        told = founder.tell(after.certificates[len(before.certificates) :])
    # The certificates now name those that hold.
    with writing(folder / INVITATIONS_FILE):
        (folder / INVITATIONS_FILE).unlink(missing_ok=True)
    invitations = "still hold" if keeps_invitations else "must be made again"
    return f"{path} is the founding key now. Open invitations {invitations}.\n{told}"


def _certify(founder: Founder, name: str, halves: bytes, key_file: Path) -> tuple[Directory, bool]:
    """Also tells whether the member's ledger is sealed anew, for which the keys must be in `key_file`."""
    community = with_learned(founder.community, key_file.parent)
    directory, signer = community.directory(), None
    if _public_halves(member := directory.roster[name]) != halves:
        until = earliest_change(community, directory.charter) if community.live else LAST_DATE
        claim = NewKeys(name, member.link_key, halves[:32], halves[32:], until)
        directory = replace(founder, community=community).certify(claim)
    with suppress(InputError):
        if _public_halves(keys := keys_in(key_file)) == halves:
            signer = Signer(community.charter, keys.signing_seed)
    with atomic_path(community.folder / CERTIFICATES_FILE, public=True) as draft:
        draft.write_bytes(certificates_file_content(directory.certificates))
        sync(draft)
        # The ledger's is the last write that needs room. If it fails, nothing has changed.
        is_sealed = signer is not None and reseal(key_file.with_name(LEDGER_FILE), directory, name, signer)
    return directory, is_sealed


def _public_halves(keys: Keys | Member) -> bytes:
    return keys.signing_key + keys.link_key


def _keep_old(path: Path) -> None:
    if exists(path):
        names = (path.with_suffix(f".old{number}") for number in count(1))
        next(old for old in names if not os.path.lexists(old)).hardlink_to(path)
