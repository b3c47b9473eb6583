"""Joins, splits and adds up the rows of tables."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from wattmesh_protocol.tables import BOOKING
from wattmesh_protocol.units import Ints


def stack(tables: Sequence[Ints]) -> tuple[Ints, Ints, Ints]:
    """All rows together, with the table that each came from and its number there."""
    source = sources_of(tables)
    return np.concatenate(tables), source, places_in(source)


def sources_of(tables: Sequence[Ints]) -> Ints:
    """For each row of all tables together, the table that it came from."""
    return np.arange(len(tables)).repeat(list(map(len, tables)))


def places_in(groups: Ints) -> Ints:
    """For rows that are sorted by group, how many of its own group come before each."""
    return np.arange(len(groups)) - groups.searchsorted(groups)


def unstack(rows: Ints, source: Ints, tables: int) -> list[Ints]:
    """The reverse of `stack`, for rows that are still in the order of their tables."""
    return [rows[start:end] for start, end in pairwise(source.searchsorted(np.arange(tables + 1)).tolist())]


def split_by(keys: Ints, rows: Ints, size: int) -> list[Ints]:
    """A table for each key, in which the rows keep their order."""
    by_key = keys.argsort(kind="stable")
    return unstack(rows.take(by_key, axis=0), keys[by_key], size)


def sum_by(keys: Ints, values: Ints, size: int) -> Ints:
    sums = np.zeros(size, np.int64)
    np.add.at(sums, keys, values)
    return sums


def slot_and_price(rows: Ints) -> Ints:
    """One number for each order or booking, which sorts them by slot and then by price."""
    return rows[:, BOOKING.slot] * 2**32 + rows[:, BOOKING.price]
