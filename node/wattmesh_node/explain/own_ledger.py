"""Opens one member's ledger to read, while its node may go on writing."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from wattmesh_node.ledger.history import History, rulebook
from wattmesh_node.ledger.records import read_directory, read_opening
from wattmesh_node.ledger.store import LedgerReader
from wattmesh_orchestrator.auction.kernels import load_kernel
from wattmesh_protocol.directory import Directory


@contextmanager
def open_history(path: Path) -> Iterator[History]:
    with LedgerReader(path) as ledger:
        opening = read_opening(ledger)
        directory = read_directory(ledger, Directory(opening.charter))
        # No deal is played again, so the kernel that loads fastest will do.
        yield History(ledger, directory, opening.member, rulebook(load_kernel("reference")))
