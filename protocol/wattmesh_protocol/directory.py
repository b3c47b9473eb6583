"""The charter as it changes: as it was founded, and the certificates that have been signed since."""

from collections.abc import Iterable, Mapping
from datetime import date
from typing import Annotated, TypeAlias

import msgspec
from msgspec import Meta

from wattmesh_protocol.charter import Amendment, Charter, FormerKey, Key, Member
from wattmesh_protocol.codec import decode
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Certificate, Digest, Name, WireStruct, digest
from wattmesh_protocol.signing import CERTIFICATE, is_signed, signature_by
from wattmesh_protocol.slots import FIRST_DATE, LAST_DATE

ADDRESS_PATTERN = r"^([A-Za-z0-9_.-]+|\[[0-9a-fA-F:]+\]):([0-9]{1,5})\Z"
Address = Annotated[str, Meta(max_length=270, pattern=rf"^\Z|{ADDRESS_PATTERN}")]
"""Empty for a member that only dials out."""


class Invitation(WireStruct, frozen=True, tag="invitation"):
    """By the founding key. Whoever holds the ticket's secret may take this place, with keys of its own."""

    name: Name
    producer: bool
    battery: bool
    flexible: bool
    joins: date
    ticket: Key


class Reinvitation(WireStruct, frozen=True, tag="reinvitation"):
    """By the founding key, for a member that has lost everything. It follows new keys that nobody holds."""

    name: Name
    replaces: Key
    """The link key of those. As they have signed nothing, the ticket's holder can disown nothing."""
    ticket: Key


class Admission(WireStruct, frozen=True, tag="admission"):
    """By the ticket."""

    invitation: Certificate
    signing_key: Key
    link_key: Key
    address: Address


class Revocation(WireStruct, frozen=True, tag="revocation"):
    """By the founding key."""

    name: Name
    leaves: date
    shut_out: int
    """The instant from which nobody talks to the member."""


class Whereabouts(WireStruct, frozen=True, tag="whereabouts"):
    """By the member. The highest serial holds."""

    name: Name
    address: Address
    serial: int


class NewKeys(WireStruct, frozen=True, tag="new-keys"):
    """By the founding key. Each names the link key that it replaces, so they have one order."""

    name: Name
    replaces: Key
    signing_key: Key
    link_key: Key
    until: date
    """The last day that the old key may have signed for."""


class Handover(WireStruct, frozen=True, tag="handover"):
    """By the founding key, which signs nothing more."""

    founding_key: Key
    signed: int
    admitted: int
    """How many other certificates of the founder's, and how many admissions, it waits for."""


class Renewal(WireStruct, frozen=True, tag="renewal"):
    """By a new founding key, for earlier invitations. Some members may hold their admissions already."""

    founding_key: Key
    invitations: tuple[Digest, ...]
    """The hashes of their claims."""


Claim: TypeAlias = (
    Invitation
    | Reinvitation
    | Admission
    | Revocation
    | Whereabouts
    | Amendment
    | NewKeys
    | Handover
    | Renewal
)
_claims: msgspec.msgpack.Decoder[Claim] = msgspec.msgpack.Decoder(Claim)


def claim_in(certificate: Certificate) -> Claim:
    return decode(_claims, certificate.claim)


class Directory:
    """The same certificates give the same roster, in whatever order they come."""

    def __init__(self, founding: Charter, certificates: Iterable[Certificate] = ()) -> None:
        self.founding = self.charter = founding
        self.addresses: dict[str, str] = {}
        self._joined_at: dict[str, str] = {}
        self.shut_out: dict[str, int] = {}
        self.serials: dict[str, int] = {}
        self.founding_key, self.signed, self.admitted = founding.founding_key, 0, 0
        self.renewed: set[bytes] = set()
        self._context, self._is_checking = founding.context, True
        self._held: dict[bytes | str, Certificate] = {}
        self._digest: bytes | None = None
        for certificate in certificates:
            self.add(certificate)

    @property
    def roster(self) -> Mapping[str, Member]:
        return self.charter.roster

    @property
    def certificates(self) -> list[Certificate]:
        """A member's admission comes before all else about it."""
        return list(self._held.values())

    @property
    def digest(self) -> bytes:
        if self._digest is None:
            self._digest = digest(b"".join(sorted(digest(held.claim) for held in self._held.values())))
        return self._digest

    @property
    def has_relays(self) -> bool:
        return any(era.relay for era in self.charter.eras)

    def gone_on(self, day: date) -> set[str]:
        return {name for name in self.shut_out if (leaves := self.roster[name].leaves) and leaves <= day}

    def include(self, other: "Directory") -> None:
        """Takes what another has checked, though a key that signed it may have been replaced here."""
        self._is_checking = False
        try:
            for certificate in other.certificates:
                self.add(certificate)
        finally:
            self._is_checking = True

    def certify(self, claim: Claim, signing_seed: bytes) -> Certificate:
        content = msgspec.msgpack.encode(claim)
        return Certificate(content, signature_by(signing_seed, CERTIFICATE + self._context + content))

    def add(self, certificate: Certificate) -> bool:
        """Tells whether it is news. A false one raises PeerError."""
        if certificate.claim in self._held:
            return False
        key: bytes | str = certificate.claim
        match claim := claim_in(certificate):
            case Admission(address="") | Whereabouts(address="") if not self.has_relays:
                raise PeerError("a member without an address, in a community without relays")
            case Admission():
                self._admit(certificate, claim)
            case Revocation():
                self._check(certificate, self.founding_key)
                member = self._member(claim.name)
                leaves = min(_checked(claim.leaves), member.leaves or claim.leaves)
                self._put(msgspec.structs.replace(member, leaves=leaves))
                self.shut_out[claim.name] = min(claim.shut_out, self.shut_out.get(claim.name, claim.shut_out))
            case Whereabouts() if claim.serial > self.serials.get(claim.name, 0):
                self._check(certificate, self._member(claim.name).signing_key)
                key = claim.name
                self.addresses[key], self.serials[key] = claim.address, claim.serial
            case Amendment():
                self._amend(certificate, claim)
            case NewKeys():
                self._replace_keys(certificate, claim)
            case Handover() if claim.signed <= self.signed and claim.admitted <= self.admitted:
                self._check(certificate, self.founding_key)
                self.founding_key, self.renewed = claim.founding_key, set()
            case Renewal():
                self._check(certificate, self.founding_key)
                self.renewed.update(claim.invitations)
            case _:
                return False
        self.admitted += isinstance(claim, Admission)
        self.signed += not isinstance(claim, Admission | Whereabouts)
        # A new move goes last, as it may rest on an amendment that came after the old one.
        self._held.pop(key, None)
        self._held[key] = certificate
        self._digest = None
        return True

    def _admit(self, certificate: Certificate, admission: Admission) -> None:
        if digest(admission.invitation.claim) not in self.renewed:
            self._check(admission.invitation, self.founding_key)
        if not isinstance(invited := claim_in(admission.invitation), Invitation | Reinvitation):
            raise PeerError("an admission with no invitation")
        self._check(certificate, invited.ticket)
        keys = admission.signing_key, admission.link_key
        if isinstance(invited, Reinvitation):
            if (member := self._member(invited.name)).link_key != invited.replaces:
                raise PeerError(f"the invitation of {invited.name!r} has been used, or there is a newer one")
            member = msgspec.structs.replace(member, signing_key=keys[0], link_key=keys[1])
        elif invited.name in self.roster:
            raise PeerError(f"the invitation of {invited.name!r} has been used, or the name is taken")
        else:
            flags = invited.producer, invited.battery, invited.flexible
            member = Member(invited.name, *keys, *flags, joins=_checked(invited.joins))
        self._check_unused(*keys)
        self._put(member)
        self.addresses[invited.name] = self._joined_at[invited.name] = admission.address

    def _amend(self, certificate: Certificate, amendment: Amendment) -> None:
        self._check(certificate, self.founding_key)
        if amendment.member:
            self._member(amendment.member)
        # Tried by itself: whether it can be followed rests on no other, and there may be one for each day.
        msgspec.structs.replace(self.founding, amendments=(amendment,)).on(_checked(amendment.start))
        amendments = tuple(sorted((*self.charter.amendments, amendment)))
        self.charter = msgspec.structs.replace(self.charter, amendments=amendments)

    def _replace_keys(self, certificate: Certificate, new: NewKeys) -> None:
        self._check(certificate, self.founding_key)
        if (member := self._member(new.name)).link_key != new.replaces:
            raise PeerError(f"new keys for {new.name!r}, in place of others than it has")
        self._check_unused(new.signing_key, new.link_key)
        # A thief may have moved it, and nobody could check that move any more.
        if self._held.pop(new.name, None):
            del self.serials[new.name], self.addresses[new.name]
            self.addresses |= {new.name: self._joined_at[new.name]} if new.name in self._joined_at else {}
        former = (*member.former_keys, FormerKey(member.signing_key, new.until, member.link_key))
        self._put(
            msgspec.structs.replace(
                member, signing_key=new.signing_key, link_key=new.link_key, former_keys=former
            )
        )

    def _check_unused(self, *keys: bytes) -> None:
        if any(member.signing_key in keys or member.link_key in keys for member in self.roster.values()):
            raise PeerError("an admission with another member's key")

    def _put(self, member: Member) -> None:
        roster = {**self.roster, member.name: member}
        members = tuple(roster[name] for name in sorted(roster))
        self.charter = msgspec.structs.replace(self.charter, members=members)

    def _member(self, name: str) -> Member:
        if name not in self.roster:
            raise PeerError(f"a certificate about {name!r}, who is not in the roster")
        return self.roster[name]

    def _check(self, certificate: Certificate, key: bytes) -> None:
        # A run on one machine has no founder to sign under its own id.
        if not self._is_checking or (self.founding.run and not certificate.signature):
            return
        if not is_signed(key, CERTIFICATE + self._context + certificate.claim, certificate.signature):
            raise PeerError("a certificate with a false signature")


def _checked(day: date) -> date:
    if not FIRST_DATE <= day <= LAST_DATE:
        raise PeerError("a certificate with a date out of range")
    return day
