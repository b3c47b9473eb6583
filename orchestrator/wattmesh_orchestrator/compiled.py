"""Loops over tables as machine code. A deal's tables are small, so numpy would spend its time in calls."""

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, TypeVar, cast

from numba import njit, types

from wattmesh_protocol.units import Ints

Column: TypeAlias = Annotated[Ints, "one axis"]
Table: TypeAlias = Annotated[Ints, "two axes"]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_TYPES = {
    bool: types.boolean,
    int: types.int64,
    Column: types.Array(types.int64, 1, "A", readonly=True),
    Table: types.Array(types.int64, 2, "A", readonly=True),
}


def compiled(function: _Function) -> _Function:
    """Compiles on import, for the annotated types alone, so that no deal ever waits for the compiler.

    Arguments cannot be changed, and each index is checked, since a peer may have chosen it.
    """
    arguments = tuple(_TYPES[kind] for name, kind in function.__annotations__.items() if name != "return")
    return cast(_Function, njit([arguments], cache=True, boundscheck=True)(function))
