"""Keeps a running node's roster current: it stores each new certificate, acts on it, and passes it on."""

import asyncio
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

from wattmesh_node.ledger.journal import Journal
from wattmesh_node.net.peers import Peers
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import Log
from wattmesh_node.settings.keys import Keys
from wattmesh_protocol.charter import Amendment
from wattmesh_protocol.directory import (
    Admission,
    Claim,
    Invitation,
    NewKeys,
    Reinvitation,
    Renewal,
    Revocation,
    Whereabouts,
    claim_in,
)
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import MAX_CERTIFICATES, Certificate, Certificates, Here
from wattmesh_protocol.service import Acknowledgement
from wattmesh_protocol.signing import Verifier

_MOVES_APART_S = 10


@dataclass(frozen=True)
class Membership:
    journal: Journal
    calendar: Calendar
    verifier: Verifier
    peers: Peers
    clock: Clock
    log: Log
    addresses: Mapping[str, str]
    partners_on: Callable[[date], list[str]]
    on_leaving: Callable[[int], None]
    """Is told the instant at which this member's last day ends."""
    _next_move_at: dict[str | None, float] = field(default_factory=dict)

    def check_sender(self, peer: str) -> None:
        if peer == self.journal.owner:
            raise PeerError("a message under this node's own key")
        if peer in self.journal.directory.shut_out and self.is_shut_out(peer):
            raise PeerError("its membership is revoked")

    def refresh(self) -> None:
        """Brings the node and its links into line with the directory."""
        directory = self.journal.directory
        if directory.charter is not self.calendar.charter:
            self.calendar.adopt(directory.charter, self.journal.resettlements)
        self.verifier.trust(directory.charter, self.journal.charter_on)
        addresses = {**self.addresses, **directory.addresses} if directory.addresses else self.addresses
        shut_out = set(filter(self.is_shut_out, directory.shut_out))
        self.peers.admit(directory.charter.on(self._today()), addresses, shut_out)
        if leaves := directory.roster[self.journal.owner].leaves:
            self.on_leaving(directory.charter.day(leaves).start)

    async def keep_in_touch(self) -> None:
        """Between gates, this is how a live node learns of certificates, silent peers and wrong clocks."""
        while True:
            await asyncio.sleep(min(1.0, self.peers.deadline_s))
            self.refresh()
            contacts, gone = self.contacts(), self.gone()
            self.peers.check_on(peer for peer in contacts if peer not in gone)
            # A leaver's node may stay for corrections, but nobody misses it.
            self.peers.ask_the_time(gone.intersection(contacts))
            await asyncio.sleep(self.peers.deadline_s)

    def announce(self, address: str, keys: Keys) -> None:
        """Tells the others where this member now is, if that is news."""
        name, directory = self.journal.owner, self.journal.directory
        if address != directory.addresses.get(name, self.addresses.get(name)):
            serial = max(directory.serials.get(name, 0) + 1, int(self.clock.wall()))
            self._take([directory.certify(Whereabouts(name, address, serial), keys.signing_seed)])

    def tell_of_missed(self, claims: Sequence[object]) -> None:
        for late in self.journal.missed:
            if late.amendment in claims and late.last >= self.calendar.today - timedelta(1):
                reason = "it had begun these days under the old settings, so it deals no more on them"
                days = {"first": late.amendment.start, "last": late.last}
                self.log.warning("amendment_missed", **days, changes=late.amendment.wording, reason=reason)

    def tell_if_revoked(self) -> None:
        """A planned leave is no news, and has a later instant."""
        directory, own = self.journal.directory, self.journal.owner
        if directory.shut_out.get(own) == 0:
            self.log.warning("revoked", leaves=directory.roster[own].leaves)

    def on_certificates(self, peer: str, message: Certificates) -> None:
        self._take(message.certificates)

    def on_here(self, peer: str, here: Here) -> None:
        if here.directory != self.journal.directory.digest:
            self._send([peer], self.journal.directory.certificates)

    def acknowledge(self, certificates: Sequence[Certificate]) -> Acknowledgement:
        """For those that `join` and `revoke` hand in."""
        try:
            self._take(certificates)
            admissions = [claim for claim in map(claim_in, certificates) if isinstance(claim, Admission)]
        except PeerError as error:
            return Acknowledgement(refusal=str(error))
        if not any(map(self._is_welcome, admissions)):
            return Acknowledgement()
        return Acknowledgement(
            None, self.journal.directory.certificates, self.calendar.timetable.period.first
        )

    def _is_welcome(self, admission: Admission) -> bool:
        """Not once it is revoked, unless it has been invited again to see its last days through."""
        is_back = isinstance(claim_in(admission.invitation), Reinvitation)
        own = (m for m in self.journal.directory.roster.values() if m.link_key == admission.link_key)
        return any(not m.leaves or (is_back and not self.is_shut_out(m.name)) for m in own)

    def gone(self) -> set[str]:
        """Those whose last day is over."""
        return self.journal.directory.gone_on(self._today())

    def _today(self) -> date:
        charter = self.journal.directory.charter
        return self.calendar.today if self.clock.is_replay else charter.date_at(self.clock.now())

    def is_shut_out(self, peer: str) -> bool:
        since = self.journal.directory.shut_out
        return peer in since and since[peer] <= self.clock.now()

    def _take(self, certificates: Sequence[Certificate]) -> None:
        """A false certificate raises PeerError at the end, so that it holds up none of the others."""
        news, faults = [], []
        for certificate in certificates:
            try:
                news += [certificate] * self._accept(certificate)
            except PeerError as error:
                faults.append(error)
        if news:
            self.journal.commit()
            before = self.contacts()
            self.refresh()
            self._send([*before, *self.contacts()], news)
        if faults:
            raise faults[0]

    def _accept(self, certificate: Certificate) -> bool:
        claim, now = claim_in(certificate), self.clock.wall()
        if isinstance(claim, NewKeys) and claim.name == self.journal.owner:
            return False  # It would seal this with the key that is replaced, and so spoil its ledger.
        # A member signs its own moves, so it could fill every ledger with them. One put off comes again.
        mover = claim.name if isinstance(claim, Whereabouts) else None
        if now < self._next_move_at.get(mover, 0) or not self.journal.add_certificate(certificate):
            return False
        if mover:
            self._next_move_at[mover] = now + _MOVES_APART_S
        member, change = _described(claim)
        self.log.info("roster_changed", by=type(claim).__name__.lower(), member=member, change=change)
        if isinstance(claim, Revocation) and member == self.journal.owner:
            self.tell_if_revoked()
        self.tell_of_missed([claim])
        return True

    def contacts(self) -> list[str]:
        """Its partners, and the next few by name, which also reaches those who do not trade yet."""
        own, shut_out = self.journal.owner, self.peers.shut_out
        names = self.calendar.charter.names
        names = [name for name in names if name not in shut_out] if shut_out else names
        place = bisect_right(names, own)
        beside = [names[(place + offset) % len(names)] for offset in (-3, -2, 0, 1)] if names else []
        return sorted({*self.partners_on(self.calendar.current_day), *beside} - {own} - shut_out)

    def _send(self, peers: Iterable[str], certificates: list[Certificate]) -> None:
        others = [peer for peer in dict.fromkeys(peers) if peer != self.journal.owner]
        for first in range(0, len(certificates), MAX_CERTIFICATES):
            self.peers.send(others, Certificates(tuple(certificates[first : first + MAX_CERTIFICATES])))


def _described(claim: Claim) -> tuple[str | None, str]:
    """Whom it is about, and what changes."""
    match claim:
        case Admission():
            return _described(claim_in(claim.invitation))
        case Invitation():
            return claim.name, f"joins on {claim.joins}"
        case Reinvitation():
            return claim.name, "is back, with new keys"
        case Revocation():
            return claim.name, f"is revoked from {claim.leaves}"
        case Whereabouts():
            return claim.name, f"has moved to {claim.address}" if claim.address else "only dials out"
        case NewKeys():
            return claim.name, "has new keys"
        case Amendment():
            return claim.member or None, f"from {claim.start}: {', '.join(claim.wording)}"
        case Renewal():
            return None, "earlier invitations hold under the new founding key"
    return None, "the founding key is replaced"
