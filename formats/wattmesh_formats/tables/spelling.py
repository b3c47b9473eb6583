"""Tells which member a name in a user's file means."""

from collections import defaultdict
from collections.abc import Callable, Collection
from unicodedata import normalize


def folded(name: str) -> str:
    """The same for names that differ only in case, in their spaces, or in how an accent is stored."""
    return " ".join(normalize("NFKC", name).casefold().split())


def member_finder(members: Collection[str]) -> Callable[[str], str | None]:
    """The function gives None for a name that fits no member, or several."""
    exact, alike = set(members), defaultdict[str, list[str]](list)
    for name in exact:
        alike[folded(name)].append(name)

    def find(text: str) -> str | None:
        # bills.csv puts an apostrophe before a name that looks like a formula.
        found = [text] if text in exact else alike.get(folded(text)) or alike[folded(text.removeprefix("'"))]
        return found[0] if len(found) == 1 else None

    return find
