"""How kernels are compiled: cached on disk, without the GIL, and without allocation or reference counts."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any, TypeVar, cast

from numba import njit, types
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# One row of a record array, which kernels read by attribute and Python by key.
Row = Any


@cache
def _module_digest(module: ModuleType) -> str:
    return hashlib.sha256(inspect.getsource(module).encode()).hexdigest()


def _ingredients(function: Any) -> set[str]:
    """All that is compiled into `function`: the modules of the kernels that it reaches, and their constants."""
    found = {_module_digest(inspect.getmodule(function))}
    for name in function.__code__.co_names:
        used = function.__globals__.get(name)
        if hasattr(used, "py_func"):
            found |= _ingredients(used.py_func)
        elif isinstance(used, int | float):
            found.add(f"{name}={used}")
    return found


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba notices a change in a kernel's own file only, and would go on running the old code of one it calls."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), tuple(sorted(_ingredients(self._py_func))))

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole library, for half a second. Code that allocates nothing needs none of it.
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _kernel(function: F, **options: Any) -> F:
    dispatcher = njit(nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)(function)
    # Numba would compile it again for each constant that a caller passes.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: template(tuple(map(types.unliteral, given)), named)
    # Where no folder is writable, every process compiles for itself.
    with suppress(RuntimeError):
        if not options.get("no_cpython_wrapper"):
            dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


def entry_kernel(function: F) -> F:
    return _kernel(function, fastmath=False)


def kernel(function: F) -> F:
    """For kernels alone to call. Leaving out the entry from Python saves much of the time to compile."""
    return _kernel(function, fastmath=False, no_cpython_wrapper=True)


def llvm_inline(function: F) -> F:
    """As `kernel`, for the steps of a hot loop: a call would copy every array's header."""
    return _kernel(function, fastmath=False, no_cpython_wrapper=True, forceinline=True)


def numba_inline(function: F) -> F:
    """Into its caller, before either is compiled.

    Without reference counts, only so can a kernel return a view of an array. It also spares a large step with one
    caller from being compiled twice.
    """
    return _kernel(function, inline="always")


def reassociating(function: F) -> F:
    """May add in any order, which lets a sum use vector instructions."""
    return _kernel(function, fastmath={"reassoc"})
