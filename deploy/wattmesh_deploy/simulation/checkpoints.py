"""Without faults no node stops alone, so a simulation writes all its ledgers together, once a day.

They then always show one instant, from which the run can go on. While they are being written, a file says how
long each was before, so that a checkpoint that is cut short can be taken back.
"""

from collections.abc import Iterator
from contextlib import ExitStack

import msgspec

from wattmesh_deploy.community.runs import FORMAT, UNDO_FILE, Run
from wattmesh_deploy.processes.forks import ProcessGroup
from wattmesh_formats.tables.text import read_bytes
from wattmesh_node.ledger.store import LEDGER_FILE, Entry, Ledger
from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.settings.assignment import Assignment
from wattmesh_protocol.errors import FailureError


class _Undo(msgspec.Struct):
    format: int
    entries: dict[str, int]


class _HeldLedger(Ledger):
    # A process holds thousands open.
    _CACHE_KB = 128
    # A day comes at once, so larger pages take fewer writes. A short log is written over, and need not grow.
    _TUNING = ("page_size = 8192", "wal_autocheckpoint = 8")

    def commit(self) -> None:
        """Only the opening is written at once, as it makes the file a ledger."""
        if self.last is None:
            self.write()

    def entries(self, **equal: str | int) -> Iterator[Entry]:
        yield from super().entries(**equal)
        # To work out the queued entries takes long, and most reads are of days that have none.
        if "day" in equal and all(day != equal["day"] for _, day, *_ in self._queued):
            return
        for entry in self.unwritten():
            if all(getattr(entry, column) == value for column, value in equal.items()):
                yield entry

    def write(self) -> None:
        super().commit()


class Checkpoints(ExitStack):
    """Closing it closes the ledgers, and drops what came after the last checkpoint."""

    def __init__(self, run: Run, group: ProcessGroup) -> None:
        super().__init__()
        self._run = run
        self._group = group
        self._ledgers: dict[str, _HeldLedger] = {}

    def open_ledger(self, assignment: Assignment) -> Ledger:
        name = assignment.settings.name
        ledger = _HeldLedger(self._run.node_folder(name) / LEDGER_FILE, assignment.signer(), durable=False)
        self._ledgers[name] = self.enter_context(ledger)
        return ledger

    def write(self) -> None:
        """All processes of the team must call it."""
        group, path = self._group, self._run.folder / UNDO_FILE
        lengths = group.share(
            {name: ledger.last.number for name, ledger in self._ledgers.items() if ledger.last}
        )
        if group.number == 0:
            undo = _Undo(FORMAT, {name: entries for part in lengths for name, entries in part.items()})
            write_atomically(path, msgspec.json.encode(undo), durable=False)
        group.share("the undo file is written")
        for ledger in self._ledgers.values():
            ledger.write()
        group.share("the ledgers are written")
        if group.number == 0:
            path.unlink()


def undo_torn_checkpoint(run: Run) -> None:
    if not exists(path := run.folder / UNDO_FILE):
        return
    try:
        entries = msgspec.json.decode(read_bytes(path), type=_Undo).entries
    except (ValueError, RecursionError) as error:
        raise FailureError(f"{path}: is damaged ({error}). Begin a new run.") from None
    for node in run.nodes:
        with Ledger(run.node_folder(node.name) / LEDGER_FILE, run.assignment(node).signer()) as ledger:
            if ledger.last and 0 < entries.get(node.name, 0) < ledger.last.number:
                ledger.cut_back(entries[node.name])
    path.unlink()
