"""The host list: a line for each member, with its SSH destination and any options."""

import re
import shlex
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from wattmesh_formats.tables.text import read_text
from wattmesh_node.runtime.optional_files import is_folder
from wattmesh_node.settings.community import CommunitySettings
from wattmesh_node.settings.section import nearest
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.messages import digest

_LONGEST_LINE = 10_000
_DESTINATION = re.compile(r"(?:(\w[\w.-]*)@)?(\w[\w.-]*|\[[0-9a-fA-F:]+\])(?::(\d{1,5}))?", re.ASCII)
# These go into unit files and commands, so they are kept to plain characters.
_PATH = r"/[\w./+-]*"
_OPTIONS = {
    "address": r"[\w.-]+|\[[0-9a-fA-F:]+\]",
    "folder": _PATH,
    "python": r"[\w./+-]+",
    "libraries": _PATH,
    "wheels": _PATH,
    "service": "systemd|supervisord",
}


@dataclass(frozen=True, slots=True)
class Host:
    member: str
    name: str
    user: str | None
    port: int | None
    options: dict[str, str]


def unit_name(community: CommunitySettings, member: str) -> str:
    """Of the member's service on its host, and by default of its folder."""
    word = re.sub(r"[^a-z0-9-]", "", member.lower())[:12]
    return f"wattmesh-{word}-{digest((community.charter.community + member).encode()).hex()[:6]}"


def hosts_of(community: CommunitySettings, path: Path) -> list[Host]:
    return read_hosts(
        path, [name for name in community.directory().roster if is_folder(community.node_folder(name))]
    )


def read_hosts(path: Path, members: Collection[str]) -> list[Host]:
    """A line that names no member takes the first that no other line names."""
    lines = []
    for number, line in enumerate(read_text(path, 2**20).split("\n"), start=1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{path}, line {number}: is too long. Write a line for each host.")
        try:
            if words := shlex.split(line, comments=True):
                lines.append((number, words))
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}. Close the quotes.") from None
    if not lines:
        raise InputError(f"{path}: lists no host. Write a line such as `home-01 pi@192.0.2.7`.")
    named = {words[0] for _, words in lines if len(words) > 1 and "=" not in words[1]}
    free = [name for name in members if name not in named]
    hosts: dict[str, Host] = {}
    for number, words in lines:
        try:
            host = _host(words, members, free)
            if hosts.setdefault(host.member, host) is not host:
                raise ValueError(f"{host.member} has a host already. Remove one line.")
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    return list(hosts.values())


def _host(words: list[str], members: Collection[str], free: list[str]) -> Host:
    if len(words) == 1 or "=" in words[1]:
        if not free:
            raise ValueError("there are more hosts than members. Remove this line.")
        words = [free.pop(0), *words]
    member, destination, *pairs = words
    if member not in members:
        raise ValueError(f'"{member}" is no member with a folder here. {nearest(member, members)}')
    if not (match := _DESTINATION.fullmatch(destination)):
        raise ValueError(f'"{destination}" is no SSH destination. Write user@host:port, or less.')
    options = {key: value for key, _, value in (pair.partition("=") for pair in pairs)}
    for key, value in options.items():
        if key not in _OPTIONS:
            raise ValueError(f'"{key}" is no option. {nearest(key, _OPTIONS)}')
        if not re.fullmatch(_OPTIONS[key], value, re.ASCII):
            raise ValueError(f'{key} cannot be "{value}". See docs/hosts.md for its form.')
    return Host(member, match[2], match[1], int(match[3]) if match[3] else None, options)
