from contextlib import ExitStack
from datetime import date
from itertools import count

import pytest

from tests.node.books.support import NO_MARKETS, Home
from tests.node.ledger.days import amendment
from tests.node.ledger.support import journal_of


@pytest.fixture
def home_of(tmp_path):
    """Each home has a new ledger, with an amendment for next year that must bear on none of its days."""
    with ExitStack() as stack:
        paths = (tmp_path / f"{number}.db" for number in count())

        def home(*net_wh, charter=NO_MARKETS, certificates=(), **options):
            certificates = [*certificates, amendment(date(2018, 1, 1), charter=charter, fee=999)]
            journal = stack.enter_context(journal_of(next(paths), "bob", charter, certificates))
            return Home(journal, *net_wh, **options)

        yield home
