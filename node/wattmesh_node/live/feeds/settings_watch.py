"""Notices that a member's own settings were edited, and reads them again."""

import asyncio
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from wattmesh_node.ledger.journal import Journal
from wattmesh_node.net.ports import listen
from wattmesh_node.runtime.logs import Log
from wattmesh_node.runtime.progress import Phase
from wattmesh_node.settings.assignment import Assignment
from wattmesh_node.settings.community import NODE_FILE
from wattmesh_node.settings.keys import KEY_FILE
from wattmesh_node.settings.node import NodeSettings
from wattmesh_protocol.errors import InputError

METRICS_HINT = "Change metrics.port in node.toml."
_LOOK_S = 1.0


@dataclass(slots=True)
class SettingsWatch:
    folder: Path
    assignment: Assignment
    reload: Callable[[], Assignment]
    log: Log
    _fault: str | None = None

    async def until_changed(self, journal: Journal, each_look: Callable[[], None]) -> None:
        """Returns between two steps, with the new settings in place."""
        progress, seen = journal.progress, self._content()
        taken, certificates, known_range = seen, journal.directory.digest, self._price_range()
        while True:
            each_look()
            await asyncio.sleep(_LOOK_S)
            # A file that is still being written differs from one look to the next.
            is_at_rest, seen = (content := self._content()) == seen, content
            lowest, highest = self._price_range()
            is_wider = lowest < known_range[0] or highest > known_range[1]
            # An edit that was refused may only have come before its amendment.
            if is_at_rest and (
                content != taken or is_wider or (self._fault and certificates != journal.directory.digest)
            ):
                taken, certificates, known_range = content, journal.directory.digest, (lowest, highest)
                if self._take_up():
                    break
        while progress.step and progress.phase != Phase.OVER:
            await asyncio.sleep(0.01)
        each_look()

    def troubles(self) -> list[str]:
        return [f"{NODE_FILE} has an edit that is not applied: {self._fault}"] if self._fault else []

    def _take_up(self) -> bool:
        try:
            edited = self.reload()
            old, new = self.assignment.settings, edited.settings
            _check_startable(old, new)
        except InputError as error:
            self._fault = str(error)
            self.log.warning("settings_refused", reason=self._fault)
            return False
        if waiting := [key for key in ("listen", "log_level") if getattr(new, key) != getattr(old, key)]:
            self.log.warning("settings_need_restart", settings=waiting)
        self.log.info("settings_taken_up")
        self.assignment, self._fault = edited, None
        return True

    def _price_range(self) -> tuple[int, int]:
        """A battery prices its charge by this range, so new prices beyond it count as an edit."""
        site = self.assignment.settings.site
        return (
            (site.export_tariff.extremes()[0], site.import_tariff.extremes()[1]) if site.battery else (0, 0)
        )

    def _content(self) -> list[bytes]:
        with suppress(OSError):
            return [(self.folder / name).read_bytes() for name in (NODE_FILE, KEY_FILE)]
        return []


def _check_startable(old: NodeSettings, new: NodeSettings) -> None:
    """What would otherwise show only once the node had stopped."""
    if new.name != old.name:
        raise InputError("A running node cannot become another member.")
    if new.metrics and new.metrics.rpartition(":")[2] != (old.metrics or "").rpartition(":")[2]:
        listen(new.metrics, METRICS_HINT).close()
    try:
        if new.broker and new.broker.tls:
            ssl.create_default_context(cafile=new.broker.ca_file)
    except ssl.SSLError:
        raise InputError("mqtt.ca_file holds no certificate. Name the authority's PEM file.") from None
