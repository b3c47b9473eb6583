"""Keeps a running node's roster current: it stores each new certificate, acts on it, and passes it on."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from wattmesh_node.deals.seat import Seat
from wattmesh_node.net.transport import Transport
from wattmesh_node.settings.keys import Keys
from wattmesh_protocol.directory import Admission, Whereabouts, claim_in
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import MAX_CERTIFICATES, Certificate, Certificates
from wattmesh_protocol.service import Acknowledgement

_MOVES_APART_S = 10


class Membership:
    def __init__(self, seat: Seat, transport: Transport, addresses: Mapping[str, str]) -> None:
        self._seat = seat
        self._transport = transport
        self._addresses = addresses
        self._directory = seat.journal.directory
        self._still_until: dict[str | None, float] = {}
        self.listeners: Callable[[], Iterable[str]] = tuple
        self.refresh()

    def is_shut_out(self, peer: str) -> bool:
        return peer in self._directory.shut_out and self._directory.shut_out[peer] <= self._seat.clock.now()

    def refresh(self) -> None:
        """Brings the node and its links into line with the directory."""
        directory, peers = self._directory, self._seat.peers
        self._seat.adopt(directory.charter)
        peers.directory = directory.digest
        peers.shut_out = set(filter(self.is_shut_out, directory.shut_out))
        addresses = {**self._addresses, **directory.addresses} if directory.addresses else self._addresses
        self._transport.admit(directory.charter, addresses, peers.shut_out)

    def announce(self, address: str, keys: Keys) -> None:
        """Tells the others where this member now is, if that is news."""
        name = self._seat.name
        if address != self._directory.addresses.get(name, self._addresses.get(name)):
            serial = self._directory.serials.get(name, 0) + 1
            serial = max(serial, int(self._seat.clock.wall()))
            self.take([self._directory.certify(Whereabouts(name, address, serial), keys.signing_seed)])

    def take(self, certificates: Sequence[Certificate]) -> None:
        """A false certificate raises PeerError at the end, so that it holds up none of the others."""
        news, faults = [], []
        for certificate in certificates:
            try:
                news += [certificate] * self._accept(certificate)
            except PeerError as error:
                faults.append(error)
        if news:
            self._seat.journal.commit()
            listeners = list(self.listeners())
            self.refresh()
            self._send([*listeners, *self.listeners()], news)
        if faults:
            raise faults[0]

    def share_with(self, peer: str) -> None:
        self._send([peer], self._directory.certificates)

    def serve(self, certificates: Sequence[Certificate]) -> Acknowledgement:
        try:
            self.take(certificates)
            keys = {claim.link_key for claim in map(claim_in, certificates) if isinstance(claim, Admission)}
        except PeerError as error:
            return Acknowledgement(refusal=str(error))
        welcome = any(m.link_key in keys and not m.leaves for m in self._directory.roster.values())
        return Acknowledgement(certificates=self._directory.certificates if welcome else [])

    def _accept(self, certificate: Certificate) -> bool:
        claim, now = claim_in(certificate), self._seat.clock.wall()
        # A member signs its own moves, so it could fill every ledger with them. One put off comes again.
        mover = claim.name if isinstance(claim, Whereabouts) else None
        if now < self._still_until.get(mover, 0) or not self._directory.add(certificate):
            return False
        if mover:
            self._still_until[mover] = now + _MOVES_APART_S
        self._seat.journal.add_certificate(certificate)
        self._seat.log.info("roster_changed", by=type(claim).__name__.lower())
        return True

    def _send(self, peers: Iterable[str], certificates: list[Certificate]) -> None:
        others = [peer for peer in dict.fromkeys(peers) if peer != self._seat.name]
        for first in range(0, len(certificates), MAX_CERTIFICATES):
            self._seat.peers.send(others, Certificates(tuple(certificates[first : first + MAX_CERTIFICATES])))
