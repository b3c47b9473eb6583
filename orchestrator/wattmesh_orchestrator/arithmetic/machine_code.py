"""numba's compiler, with a cache that differs from numba's own in two ways.

It never stops a program, whether it cannot be written or is damaged. And to read it does not start the
compiler, which would cost a daemon over 40 MB.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar, cast

from llvmlite.binding import add_symbol, parse_bitcode  # type: ignore[import-untyped]
from numba import njit
from numba.core.caching import CompileResultCacheImpl, FunctionCache, InTreeCacheLocator
from numba.core.runtime._nrt_python import c_helpers  # type: ignore[import-not-found]

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _ReadOnlyLocator(InTreeCacheLocator):
    """The last resort: what the installer compiled beside the source, if anything."""

    def ensure_cache_path(self) -> None:
        pass


class _CacheEntries(CompileResultCacheImpl):
    _locator_classes = [*CompileResultCacheImpl._locator_classes, _ReadOnlyLocator]  # noqa: RUF012

    def reduce(self, cres: object) -> tuple[object, ...]:
        """Leaves out the namespaces of numba's numpy functions, as reading them back would import scipy."""
        *entry, environments = super().reduce(cres)  # type: ignore[no-untyped-call]
        # Machine code uses an environment only to reach its constants.
        needed = (e for e in environments if e.consts or not e.globals["__name__"].startswith("numba.np."))
        return (*entry, tuple(needed))

    def rebuild(self, target_context: object, payload: Any) -> object:
        """Keeps the bitcode packed, which saves a daemon 9 MB. Only the compiler of a caller needs it."""
        result = super().rebuild(target_context, payload)  # type: ignore[no-untyped-call]
        (_, _, (_, bitcode)), *_ = payload
        result.library._shared_module = None
        result.library._get_module_for_linking = partial(parse_bitcode, bitcode)
        return result


@cache
def _link_runtime() -> None:
    """Names the C half of numba's runtime to LLVM. Cached code holds its own copy of the compiled half."""
    for name, address in c_helpers.items():
        add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


class _OptionalCache(FunctionCache):
    _impl_class = _CacheEntries

    def load_overload(self, sig: object, target_context: object) -> object:
        _link_runtime()
        try:
            return self._load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        except Exception:  # A power cut can leave any bytes, and unpickling them any error.
            with suppress(OSError):
                self.flush()  # type: ignore[no-untyped-call]
            return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


def jit(**options: Any) -> Callable[[_Function], _Function]:
    """In place of `njit(cache=True)`."""

    def decorate(function: _Function) -> _Function:
        dispatcher: Any = njit(**options)(function)
        dispatcher._cache = _OptionalCache(function)  # type: ignore[no-untyped-call]
        return cast(_Function, dispatcher)

    return decorate
