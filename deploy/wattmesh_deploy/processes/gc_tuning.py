"""Python's search for cycles, which would take a fifth of a simulated day, and finds next to nothing."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS_BETWEEN_SEARCHES = 100_000
_SEARCHES_BETWEEN_WIDER_ONES = 100


@contextmanager
def rare_collections() -> Iterator[None]:
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_SEARCHES, _SEARCHES_BETWEEN_WIDER_ONES, *usual[2:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)
