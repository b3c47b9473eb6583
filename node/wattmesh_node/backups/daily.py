"""Has a live node's folder backed up once a day, and keeps the last seven.

Backups that were made with an earlier key are never deleted.
"""

import asyncio
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from wattmesh_node.runtime.logs import Log
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.settings.node import NodeSettings
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.messages import digest
from wattmesh_protocol.slots import HOUR_S

KEPT = 7
_LOOK_S = 60


@dataclass(slots=True)
class DailyBackup:
    settings: NodeSettings
    charter: Charter
    folder: Path
    target: Path
    wall: Callable[[], float]
    is_clock_wrong: Callable[[], bool]
    log: Log
    _fault: str | None = None

    async def run(self) -> None:
        while True:
            await self.keep_up()
            await asyncio.sleep(HOUR_S if self._fault else _LOOK_S)

    async def keep_up(self) -> None:
        # With the key in its name, a member that began anew never clears out what it had before.
        mark = digest(self.charter.context + self.settings.keys.link_key).hex()[:6]
        own = f"{re.sub(r'[^A-Za-z0-9-]', '_', self.settings.name)}-{mark}"
        file = self.target / f"{own}-{self.charter.date_at(self.wall())}.zip"
        if self.is_clock_wrong():
            return
        try:
            if exists(file):
                self._fault = None
                return
            if not (fault := await self._write(file)):
                for old in sorted(p for p in self.target.glob(f"{own}-????-??-??.zip") if p <= file)[:-KEPT]:
                    old.unlink()
        except OSError as error:
            fault = f"{error.filename}: {error.strerror}."
        self._fault = fault
        if fault:
            self.log.warning("backup_failed", reason=fault)
        else:
            self.log.info("backed_up", file=str(file))

    def troubles(self) -> list[str]:
        return [f"no backup today: {self._fault}"] if self._fault else []

    async def _write(self, file: Path) -> str | None:
        """Returns what went wrong."""
        command = sys.executable, "-P", "-m", __package__, str(self.folder), str(file)
        process = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.PIPE)
        try:
            _, said = await process.communicate()
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
        last_line = said.decode(errors="replace").strip().rpartition("\n")[2]
        return (
            (last_line or f"Its process ended with code {process.returncode}.")
            if process.returncode
            else None
        )
