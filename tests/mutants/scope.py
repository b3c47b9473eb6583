"""What `make mutants` mutates, and which tests must notice. Paths begin at the repository's root."""

from typing import NamedTuple

REQUIRED_PERCENT = 90


class Part(NamedTuple):
    sources: tuple[str, ...]
    tests: tuple[str, ...]
    """They run once for each mutant, so each should take milliseconds and start no process."""


PARTS = {
    "deals": Part(("node/wattmesh_node/deals",), ("tests/node/deals",)),
    "ledger": Part(("node/wattmesh_node/ledger",), ("tests/node/ledger",)),
    "books": Part(
        (
            "node/wattmesh_node/books/bookkeeper.py",
            "node/wattmesh_node/books/home_model.py",
            "orchestrator/wattmesh_orchestrator/accounts/books.py",
            "orchestrator/wattmesh_orchestrator/deal/fills.py",
            "orchestrator/wattmesh_orchestrator/accounts/metering.py",
            "orchestrator/wattmesh_orchestrator/accounts/positions.py",
        ),
        ("tests/node/ledger",),
    ),
    "audit": Part(("wattmesh/_audit",), ("tests/runs/audit", "tests/orchestrator/test_refusals.py")),
}
