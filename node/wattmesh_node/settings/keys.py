"""A member's secret keys, in a file that only its owner can read."""

import secrets
import stat
from dataclasses import dataclass, field
from pathlib import Path

from nacl.public import PrivateKey
from nacl.signing import SigningKey

from wattmesh_node.settings.section import FORMAT, Section
from wattmesh_protocol.errors import InputError

KEY_FILE = "secret.key"
FOUNDING_KEY_FILE = "founding.key"
OPERATOR_KEY_FILE = "operator.key"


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


@dataclass(frozen=True, slots=True)
class ClientKeys:
    """Link keys that are no member's. The operator may ask for a status, and a guest hand in certificates."""

    operator_key: bytes
    guest_key: bytes


def key_file_content(keys: Keys, power: str = "trade in this member's name") -> bytes:
    return (
        f"# Whoever reads this file can {power}.\nformat = {FORMAT}\n"
        f'signing_seed = "{keys.signing_seed.hex()}"\nlink_secret = "{keys.link_secret.hex()}"\n'
    ).encode()


def keys_in(path: Path) -> Keys:
    section = Section.read(path, ("signing_seed", "link_secret"))
    return Keys(section.key("signing_seed"), section.key("link_secret"))


def check_private(path: Path) -> None:
    if path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise InputError(f"{path}: others can read or change this secret. Run `chmod 600` on it.")


def read_keys(path: Path, link_key: bytes, whose: str) -> Keys:
    keys = keys_in(path)
    check_private(path)
    if keys.link_key != link_key:
        raise InputError(
            f"{path}: these are not the keys that the roster has for {whose}. "
            "Restore them, or see `wattmesh rekey`."
        )
    return keys
