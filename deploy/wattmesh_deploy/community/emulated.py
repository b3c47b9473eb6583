"""Where a running emulation's daemons listen, and the key that `status` needs to ask them."""

from contextlib import suppress
from pathlib import Path

import msgspec

from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_protocol.errors import InputError, users_file

STATUS_FILE = "status.key"


class Contact(msgspec.Struct, frozen=True):
    name: str
    address: str
    link_key: bytes
    secret: bytes
    """The operator's, made for this one emulation."""


def write_contact(member_folder: Path, contact: Contact) -> None:
    write_atomically(member_folder / STATUS_FILE, msgspec.json.encode(contact), durable=False)


def remove_contact(member_folder: Path) -> None:
    with suppress(OSError):
        (member_folder / STATUS_FILE).unlink()


def read_contacts(folder: Path) -> list[Contact]:
    """Of the members that have not finished, in a run's folder or in one member's."""
    contacts = []
    for path in (folder / STATUS_FILE, *folder.glob(f"nodes/*/{STATUS_FILE}")):
        with users_file(path, "read"), suppress(FileNotFoundError, NotADirectoryError):
            try:
                contacts.append(msgspec.json.decode(path.read_bytes(), type=Contact))
            except (ValueError, RecursionError) as error:
                raise InputError(f"{path}: is damaged ({error}). Resume the run.") from None
    return contacts
