"""A member's secret keys, in a file that only its owner can read."""

import os
import secrets
import stat
from dataclasses import dataclass, field
from pathlib import Path

from nacl.public import PrivateKey
from nacl.signing import SigningKey

from wattmesh_node.settings.section import FORMAT, Section
from wattmesh_protocol.charter import Member
from wattmesh_protocol.errors import InputError

KEY_FILE = "secret.key"


@dataclass(frozen=True, slots=True)
class Keys:
    signing_seed: bytes = field(repr=False)
    link_secret: bytes = field(repr=False)

    @classmethod
    def generate(cls) -> "Keys":
        return cls(secrets.token_bytes(32), secrets.token_bytes(32))

    @property
    def signing_key(self) -> bytes:
        return bytes(SigningKey(self.signing_seed).verify_key)

    @property
    def link_key(self) -> bytes:
        return bytes(PrivateKey(self.link_secret).public_key)


def write_keys(path: Path, keys: Keys) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(
            "# Whoever reads this file can trade in this member's name.\n"
            f'format = {FORMAT}\nsigning_seed = "{keys.signing_seed.hex()}"\n'
            f'link_secret = "{keys.link_secret.hex()}"\n'
        )


def read_keys(path: Path, member: Member) -> Keys:
    section = Section.read(path, ("signing_seed", "link_secret"))
    if path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise InputError(f"{path}: others can read or change this secret key. Run `chmod 600` on it.")
    keys = Keys(section.key("signing_seed"), section.key("link_secret"))
    if (keys.signing_key, keys.link_key) != (member.signing_key, member.link_key):
        raise InputError(
            f"{path}: these are not the keys that the roster has for {member.name}. Restore them."
        )
    return keys
