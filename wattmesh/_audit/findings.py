"""What an audit reports."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from wattmesh_formats.tables.sheet import first_few

_MOST_NAMED = 20


def incomplete_bills(unmetered_slots: Mapping[str, int]) -> list[str]:
    """What must be said wherever these members' bills are shown."""
    if not unmetered_slots:
        return []
    members = [
        f"{name} ({slots:,} slot{'s' * (slots > 1)})" for name, slots in sorted(unmetered_slots.items())
    ]
    return [
        f"Incomplete bills, which leave out slots with no reading: {first_few(members, _MOST_NAMED)}. "
        "Hand in the readings with `wattmesh correct`."
    ]


@dataclass(frozen=True, slots=True)
class Evidence:
    """A signed message and where it is stored. Anyone with the roster can check it."""

    ledger: str
    entry: int
    statement: str
    signature: str
    attachment: str


@dataclass(frozen=True, slots=True)
class Finding:
    message: str
    evidence: tuple[Evidence, ...] = ()
    members: tuple[str, ...] = ()
    """Whose bills it touches."""


@dataclass(slots=True)
class Verdict:
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ledgers: int = 0
    deals: int = 0
    signatures: int = 0
    named: dict[str, list[str]] = field(default_factory=dict)
    """Members whose conduct pays them at the others' cost, with what they have done."""
    unmetered_slots: dict[str, int] = field(default_factory=dict)
    """Members whose bills are incomplete."""

    @property
    def passed(self) -> bool:
        return not self.findings

    @property
    def marked(self) -> set[str]:
        return {name for finding in self.findings for name in finding.members}

    @contextmanager
    def marking(self, members: Collection[str]) -> Iterator[None]:
        """Findings that are made meanwhile touch these members' bills."""
        before = len(self.findings)
        yield
        self.findings[before:] = [
            replace(found, members=tuple(sorted({*found.members, *members})))
            for found in self.findings[before:]
        ]

    def include(self, part: "Verdict") -> None:
        self.findings += part.findings
        self.deals += part.deals
        self.signatures += part.signatures

    def fail(self, message: str, *evidence: Evidence, members: Collection[str] = ()) -> None:
        self.findings.append(Finding(message, evidence, tuple(sorted(set(members)))))
