"""Lays out what one host gets: the community's public files, and one member's own."""

import json
import os
import re
import shutil
from collections.abc import Mapping
from datetime import date
from pathlib import Path

from wattmesh_deploy.remote.hosts import Host
from wattmesh_formats.tables.text import read_text
from wattmesh_node.explain.statement import INVOICED_FOLDER
from wattmesh_node.net.ports import every_interface
from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_node.runtime.optional_files import exists, is_file, is_folder
from wattmesh_node.settings.certificates import CERTIFICATES_FILE
from wattmesh_node.settings.community import COMMUNITY_FILE, DEFAULT_PORT, NODE_FILE, CommunitySettings
from wattmesh_node.settings.corrections import CORRECTIONS_FOLDER, Corrections
from wattmesh_node.settings.keys import KEY_FILE
from wattmesh_node.settings.named_files import files_named_in
from wattmesh_node.settings.node import METER_FILE
from wattmesh_node.settings.section import parse_toml
from wattmesh_protocol.errors import InputError

MEMBER_FOLDER = "nodes/member"
"""On a host the folder has one plain name, so that no member's name goes into a unit file or a command."""


def stage(community: CommunitySettings, name: str, addresses: Mapping[str, str], folder: Path) -> None:
    """`folder/settings` is replaced at each deploy. `folder/first` holds what the host may add to later."""
    home, own = community.node_folder(name), Path(MEMBER_FOLDER)
    (folder / "settings" / own).mkdir(parents=True)
    (folder / "first" / own).mkdir(parents=True)
    (folder / "settings" / COMMUNITY_FILE).write_text(_with_addresses(community, addresses), "utf-8")
    if exists(community.folder / CERTIFICATES_FILE):
        shutil.copy(community.folder / CERTIFICATES_FILE, folder / "settings")

    text = read_text(home / NODE_FILE)
    settings = parse_toml(text, home / NODE_FILE)
    meter = settings.get("meter", {}).get("file", METER_FILE)
    for file in {KEY_FILE, meter, *files_named_in(home)}:
        # A whole path is the host's own business.
        if Path(file).is_absolute() or not is_file(home / file):
            continue
        place = Path(os.path.normpath(own / file))
        if place.parts[0] == ".." or (place.suffix == ".key" and place.parent != own):
            raise InputError(
                f"{home / NODE_FILE}: names {file}, which cannot go to its host. Move it to {home}."
            )
        target = folder / ("first" if file == meter else "settings") / place
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(home / file, target)
    if Corrections(home / CORRECTIONS_FOLDER).since(date.min):
        shutil.copytree(home / CORRECTIONS_FOLDER, folder / "settings" / own / CORRECTIONS_FOLDER)
    if is_folder(home / INVOICED_FOLDER):
        shutil.copytree(home / INVOICED_FOLDER, folder / "settings" / own / INVOICED_FOLDER)
    host, _, port = addresses[name].rpartition(":")
    added = {"listen": f"{every_interface(host)}:{port}", "address": addresses[name]}
    if not addresses[name]:
        del added["listen"]
    head = "".join(f"{key} = {json.dumps(value)}\n" for key, value in added.items() if key not in settings)
    (folder / "settings" / own / NODE_FILE).write_text(head + text, "utf-8")


def runs_own_code(community: CommunitySettings, name: str) -> bool:
    """A member's own function may import any library that wattmesh brings, so its host gets them all."""
    return any(file.endswith(".py") for file in files_named_in(community.node_folder(name)))


def address_on(host: Host, community: CommunitySettings) -> str:
    """Where the others find a member. One that only dials out stays so, unless its line gives an address."""
    known = (community.addresses | community.directory().addresses)[host.member]
    wanted = host.options.get("address", host.name if known else "none")
    if wanted == "none" and not community.directory().has_relays:
        raise InputError(f"{host.member} has address=none, which needs relay = true in {COMMUNITY_FILE}.")
    return "" if wanted == "none" else f"{wanted}:{known.rpartition(':')[2] or DEFAULT_PORT}"


def write_addresses(community: CommunitySettings, addresses: Mapping[str, str]) -> None:
    """Notes where members now are, so that `status` and `invite` find them."""
    if any(community.addresses.get(name, address) != address for name, address in addresses.items()):
        text = _with_addresses(community, addresses)
        write_atomically(community.folder / COMMUNITY_FILE, text.encode(), public=True)


def _with_addresses(community: CommunitySettings, addresses: Mapping[str, str]) -> str:
    head, *entries = re.split(r"(?m)^(?=\[\[members\]\])", read_text(community.folder / COMMUNITY_FILE))
    if len(entries) != len(community.addresses):
        raise InputError(f"{community.folder / COMMUNITY_FILE}: write each member as a [[members]] table.")
    for index, entry in enumerate(entries):
        if (address := addresses.get(parse_toml(entry, COMMUNITY_FILE)["members"][0]["name"])) is not None:
            line = f'address = "{address}"'
            entries[index], count = re.subn(r"""(?m)^\s*address\s*=\s*["'].*?["']""", line, entry, count=1)
            if address and not count:
                entries[index] = entry.replace("\n", f"\n{line}\n", 1)
    return "".join([head, *entries])
