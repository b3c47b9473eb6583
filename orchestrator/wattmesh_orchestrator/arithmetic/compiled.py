"""numba for the few loops that need it, with a cache that can cost time, but never stops a program."""

import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from inspect import getsource
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import overload

from wattmesh_protocol.messages import digest

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compiles at the first call from Python, together with the compiled functions that it calls."""
    # numba watches only the function's own file. It names the cache after this, which covers imports too.
    function.__qualname__ += f"_{_source_digest(function.__module__)[:12]}"
    dispatcher: Any = None

    @wraps(function)
    def call(*arguments: object) -> object:
        nonlocal dispatcher
        try:
            dispatcher = dispatcher or njit(cache=True)(function)
            return dispatcher(*arguments)
        except ZeroDivisionError:  # The only error that the loops themselves raise.
            raise
        except Exception:  # The cache is read-only, full or damaged, and garbage unpickles to any error.
            with suppress(OSError, RuntimeError):
                njit(cache=True)(function).recompile()  # Empties it, for the next process to fill.
            dispatcher = njit(function)
            return dispatcher(*arguments)

    overload(call, strict=False)(lambda *_: function)
    return cast(_Function, call)


def inlined(function: _Function) -> _Function:
    """For a compiled function's helper, whose body is copied into each place that calls it."""
    return cast(_Function, njit(inline="always")(function))


@cache
def _source_digest(module: str) -> str:
    source = getsource(sys.modules[module])
    imported = re.findall(r"(?m)^from (wattmesh\S*) import", source)
    return digest("".join([source, *map(_source_digest, imported)]).encode()).hex()
