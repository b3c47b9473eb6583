"""certificates.toml: changes to the roster that a command made or learned."""

from collections.abc import Iterable
from pathlib import Path

from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_node.runtime.optional_files import is_absent
from wattmesh_node.settings.section import FORMAT, Section
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.errors import InputError, PeerError
from wattmesh_protocol.messages import Certificate

CERTIFICATES_FILE = "certificates.toml"
INVITATIONS_FILE = "invitations.toml"
"""The founder's copies, without the tickets' secrets."""


def certificates_text(certificates: Iterable[Certificate], key: str = "certificates") -> str:
    tables = (
        f'\n[[{key}]]\nclaim = "{c.claim.hex()}"\nsignature = "{c.signature.hex()}"\n' for c in certificates
    )
    return "".join(tables)


def certificates_in(section: Section, key: str = "certificates") -> tuple[Certificate, ...]:
    try:
        entries = section.sections(key, ("claim", "signature"))
        return tuple(
            Certificate(*(bytes.fromhex(e.text(part)) for part in ("claim", "signature"))) for e in entries
        )
    except ValueError:
        raise section.error(key, "is damaged. Get the file again.") from None


def certificates_file_content(certificates: Iterable[Certificate]) -> bytes:
    return f"format = {FORMAT}\n{certificates_text(certificates)}".encode()


def write_certificates(
    folder: Path, certificates: Iterable[Certificate], file: str = CERTIFICATES_FILE
) -> None:
    write_atomically(folder / file, certificates_file_content(certificates), public=True)


def certificates_at(folder: Path, file: str = CERTIFICATES_FILE) -> tuple[Certificate, ...]:
    """Unchecked."""
    path = folder / file
    return () if is_absent(path) else certificates_in(Section.read(path, ("certificates",)))


def read_certificates(folder: Path, charter: Charter) -> tuple[Certificate, ...]:
    certificates, path = certificates_at(folder), folder / CERTIFICATES_FILE
    try:
        Directory(charter, certificates)
    except PeerError as error:
        raise InputError(f"{path}: holds {error}. Restore the settings under which it was signed.") from None
    return certificates
