"""Loops over tables as machine code. A deal's tables are small, so numpy would spend its time in calls."""

from collections.abc import Callable
from inspect import getsource
from typing import Annotated, Any, TypeAlias, TypeVar, cast

from numba import types
from numba.extending import is_jitted

from wattmesh_orchestrator.arithmetic.machine_code import jit
from wattmesh_protocol.messages import digest
from wattmesh_protocol.units import Floats, Ints

Column: TypeAlias = Annotated[Ints, "one axis"]
FloatColumn: TypeAlias = Annotated[Floats, "one axis"]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_TYPES = {
    bool: types.boolean,
    int: types.int64,
    Column: types.Array(types.int64, 1, "A", readonly=True),
    FloatColumn: types.Array(types.float64, 1, "A", readonly=True),
}
_TABLE = types.Array(types.int64, 2, "A", readonly=True)


def compiled(function: _Function) -> _Function:
    """Compiles on import, for the annotated types alone, so that no deal ever waits for the compiler.

    Any other type is a table. Arguments are read-only, and each index is checked: a peer may have chosen it.
    """
    kinds = [kind for name, kind in function.__annotations__.items() if name != "return"]
    arguments = tuple(_TYPES.get(kind, _TABLE) for kind in kinds)
    # numba's cache watches only the function's own file. The name makes it notice a change in those it calls.
    function.__qualname__ += f"_{digest(_source_of_callees(function).encode()).hex()[:8]}"
    dispatcher: Any = jit(boundscheck=True)(function)
    if is_jitted(dispatcher):  # It is not under NUMBA_DISABLE_JIT.
        dispatcher.compile(arguments)
        dispatcher.disable_compile()
    return cast(_Function, dispatcher)


def _source_of_callees(function: Callable[..., Any]) -> str:
    named = map(function.__globals__.get, function.__code__.co_names)
    callees = [thing.py_func for thing in named if thing is not None and is_jitted(thing)]
    return "".join(getsource(callee) + _source_of_callees(callee) for callee in callees)
