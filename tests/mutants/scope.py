"""What `make mutants` mutates, and which tests must notice. Paths begin at the repository's root."""

from typing import NamedTuple

REQUIRED_PERCENT = 90


class Part(NamedTuple):
    sources: tuple[str, ...]
    tests: tuple[str, ...]
    """They run once for each mutant, so each should take milliseconds and start no process."""


_BY_HAND = ("tests/node/books", "tests/node/ledger")
# Those that work out a day's energy or money. The others forecast, or agree with peers on when to settle.
_BOOKS = (
    *("allocated_days", "bookkeeper", "corrected_days", "day_prices", "home_model"),
    *("lost_readings", "site_meter"),
)
_ACCOUNTS = (
    *("battery", "battery_kinds", "books", "charges", "cuts", "deliveries", "metering", "monthly"),
    *("positions", "swings"),
)

PARTS = {
    "deals": Part(("node/wattmesh_node/deals",), ("tests/node/deals",)),
    "ledger": Part(("node/wattmesh_node/ledger",), _BY_HAND),
    "books": Part(
        (
            *(f"node/wattmesh_node/books/{name}.py" for name in _BOOKS),
            *(f"orchestrator/wattmesh_orchestrator/accounts/{name}.py" for name in _ACCOUNTS),
            "orchestrator/wattmesh_orchestrator/deal/fills.py",
        ),
        _BY_HAND,
    ),
    "audit": Part(("wattmesh/_audit",), ("tests/runs/audit", "tests/orchestrator/test_refusals.py")),
}
