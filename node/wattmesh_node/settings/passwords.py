"""Reads a password from its file, and knows the hosts on the way to which nobody can overhear it."""

from ipaddress import ip_address
from pathlib import Path

from wattmesh_formats.tables.text import read_text
from wattmesh_node.settings.keys import check_private
from wattmesh_protocol.errors import InputError


def is_loopback(host: str) -> bool:
    """By the host as it is written. What a name resolves to may change."""
    try:
        return host.lower() == "localhost" or ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def read_password(path: Path, setting: str) -> str:
    """`setting` is how the user would name the file."""
    try:
        password = read_text(path).strip("\n")
    except InputError as error:
        # The name that was given may be the password itself.
        raise InputError(f"{setting}: {str(error).rpartition(': ')[2]}") from None
    check_private(path)
    return password
