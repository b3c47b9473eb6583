"""Seals readings for one member, under the founding key.

Neighbours keep the parcel of a member that is away, as a treasurer runs no daemon. The operator's key would
not do for signing, as it only reads, and cannot be replaced.
"""

from datetime import date

import msgspec
from nacl.exceptions import CryptoError
from nacl.public import PrivateKey, PublicKey, SealedBox

from wattmesh_protocol.directory import Directory
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Parcel
from wattmesh_protocol.signing import PARCEL, is_signed, signature_by


def sealed_parcel(
    directory: Directory, founding_seed: bytes, receiver: str, serial: int, last: date, content: bytes
) -> Parcel:
    box = SealedBox(PublicKey(directory.roster[receiver].link_key)).encrypt(content)
    parcel = Parcel(receiver, serial, last, bytes(box), b"")
    return msgspec.structs.replace(parcel, signature=signature_by(founding_seed, _signed(directory, parcel)))


def check_parcel(directory: Directory, parcel: Parcel) -> None:
    if not is_signed(directory.founding_key, _signed(directory, parcel), parcel.signature):
        raise PeerError("readings that the founding key has not signed")
    if parcel.receiver not in directory.roster:
        raise PeerError(f"readings for {parcel.receiver!r}, who is not in the roster")


def content_of(parcel: Parcel, link_secret: bytes) -> bytes:
    try:
        return SealedBox(PrivateKey(link_secret)).decrypt(parcel.box)
    except CryptoError:
        raise PeerError("readings that are sealed for another key") from None


def _signed(directory: Directory, parcel: Parcel) -> bytes:
    unsigned = msgspec.structs.replace(parcel, signature=b"")
    return PARCEL + directory.founding.context + msgspec.msgpack.encode(unsigned)
