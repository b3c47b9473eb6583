"""Joins, splits and adds up the rows of tables."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from wattmesh_orchestrator.arithmetic.compiled import Column, compiled
from wattmesh_protocol.units import Ints


def stack(tables: Sequence[Ints]) -> tuple[Ints, Ints, Ints]:
    """All rows together, with the table that each came from and its number there."""
    return np.concatenate(tables), *_numbered(np.array(list(map(len, tables)), np.int64))


def sources_of(tables: Sequence[Ints]) -> Ints:
    """For each row of all tables together, the table that it came from."""
    return _numbered(np.array(list(map(len, tables)), np.int64))[0]


@compiled
def _numbered(lengths: Column) -> tuple[Column, Column]:
    source, number, row = np.empty(lengths.sum(), np.int64), np.empty(lengths.sum(), np.int64), 0
    for table, length in enumerate(lengths):
        for place in range(length):
            source[row], number[row], row = table, place, row + 1
    return source, number


def unstack(rows: Ints, source: Ints, tables: int) -> list[Ints]:
    """The reverse of `stack`, for rows that are still in the order of their tables."""
    return [rows[start:end] for start, end in pairwise(source.searchsorted(np.arange(tables + 1)).tolist())]


@compiled
def sum_by(keys: Column, values: Column, size: int) -> Column:
    sums = np.zeros(size, np.int64)
    for row, key in enumerate(keys):
        sums[key] += values[row]
    return sums
