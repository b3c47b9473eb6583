"""Replaces a member's keys, or the founding key. A secret is on disk before anyone is told of it."""

import re
import secrets
from dataclasses import replace
from itertools import count
from pathlib import Path

from wattmesh_deploy.community.founder import Founder, earliest_change, own_community
from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_node.settings.community import NODE_FILE
from wattmesh_node.settings.keys import FOUNDING_KEY_FILE, KEY_FILE, Keys, key_file_content
from wattmesh_node.settings.node import name_in
from wattmesh_node.settings.section import nearest
from wattmesh_protocol.directory import Handover, NewKeys
from wattmesh_protocol.errors import InputError, users_file
from wattmesh_protocol.slots import LAST_DATE


def make_own_keys(member_folder: Path) -> tuple[str, str]:
    """Returns the member's name, and the public halves for the founder."""
    own_community(member_folder)  # Refuses a folder that is no member's.
    name, keys = name_in(member_folder), Keys.generate()
    _write_over(member_folder / KEY_FILE, keys)
    return name, (keys.signing_key + keys.link_key).hex()


def replace_keys(founder: Founder, name: str, public: str | None) -> str:
    community, charter = founder.community, founder.community.directory().charter
    home = community.node_folder(name)
    if name not in charter.roster:
        raise InputError(f'"{name}" is no member. {nearest(name, charter.roster)}')
    if public is None and not (home / NODE_FILE).exists():
        raise InputError(
            f"{name} has no folder here. It runs `wattmesh rekey` on its own, and gives you --public."
        )
    if public is not None and not re.fullmatch(r"[0-9a-fA-F]{128}", public):
        raise InputError("--public is not whole. It has 128 hexadecimal digits.")
    halves = bytes.fromhex(public or make_own_keys(home)[1])
    until = earliest_change(community, charter) if community.live else LAST_DATE
    told = founder.publish(NewKeys(name, charter.roster[name].link_key, halves[:32], halves[32:], until))
    gets = "certificates.toml" if public else f"the new {home / KEY_FILE} and certificates.toml"
    return f"{name} has new keys. Its host needs {gets}, which `wattmesh deploy` brings.\n{told}"


def hand_over(founder: Founder, out: Path | None) -> str:
    keys, grants = replace(founder.keys, signing_seed=secrets.token_bytes(32)), "change the community"
    if out:
        write_atomically(out, key_file_content(keys, grants), new=True)
    else:
        _write_over(out := founder.community.folder / FOUNDING_KEY_FILE, keys, grants)
    directory = founder.community.directory()
    told = founder.publish(Handover(keys.signing_key, directory.signed, directory.admitted))
    return f"{out} is the founding key now. Invitations that are still open must be made again.\n{told}"


def _write_over(path: Path, keys: Keys, *grants: str) -> None:
    with users_file(path, "written", "Run this as a user who may."):
        if path.exists():
            path.rename(next(old for n in count(1) if not (old := path.with_suffix(f".old{n}")).exists()))
        write_atomically(path, key_file_content(keys, *grants))
