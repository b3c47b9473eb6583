"""With faults, each of a node's writes and sends is watched, and now and then kills it."""

import asyncio
from pathlib import Path

from wattmesh_deploy.simulation.faults import Faults
from wattmesh_deploy.simulation.network import MemoryTransport, Network
from wattmesh_deploy.simulation.watchdog import Watchdog
from wattmesh_node.ledger.store import Ledger
from wattmesh_protocol.signing import Signer

# A node sends many frames for each write, and a crash at a write is the more telling one.
_SEND_WEIGHT, _WRITE_WEIGHT = 0.2, 1.0


class CrashError(Exception):
    """Ends a node at once. What it had not committed is lost."""


class Hazard:
    """Follows one member across its crashes."""

    def __init__(self, faults: Faults, watchdog: Watchdog) -> None:
        self.watchdog = watchdog
        self._faults = faults
        self._time = asyncio.get_running_loop().time
        self._has_read_ledger = False

    def on_opened(self, ledger: Ledger) -> None:
        if not self._has_read_ledger:
            self._has_read_ledger = True
            self.watchdog.on_stored(ledger.entries() if ledger.last else ())

    def may_crash(self, moment: str, weight: float) -> None:
        if self._faults.crashes(self._time(), weight):
            raise CrashError(moment)

    def downtime_s(self) -> float:
        return self._faults.downtime_s(self._time())


class ExposedTransport(MemoryTransport):
    def __init__(self, network: Network, name: str, hazard: Hazard) -> None:
        super().__init__(network, name)
        self._hazard = hazard

    def send(self, peer: str, frame: bytes) -> None:
        self._hazard.watchdog.on_sent(frame)
        self._hazard.may_crash("injected before a send", _SEND_WEIGHT)
        super().send(peer, frame)


class ExposedLedger(Ledger):
    def __init__(self, path: Path, signer: Signer, hazard: Hazard) -> None:
        super().__init__(path, signer, durable=False)
        self._hazard = hazard
        hazard.on_opened(self)

    def commit(self) -> None:
        if entries := self.unwritten():
            self._hazard.may_crash("injected before a write", _WRITE_WEIGHT)
            super().commit()
            self._hazard.watchdog.on_stored(entries)
            self._hazard.may_crash("injected after a write", _WRITE_WEIGHT)
