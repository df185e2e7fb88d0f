"""How kernels are compiled: cached on disk, without the GIL, and without allocation or reference counts."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any, TypeVar, cast

from numba import njit, types
from numba.core.caching import FunctionCache

from streamrisk.risk import linking
from streamrisk.risk.linking import linked_by_address

F = TypeVar("F", bound=Callable[..., Any])

# One row of a record array, which kernels read by attribute and Python by key.
Row = Any


@cache
def _module_digest(module: ModuleType) -> str:
    return hashlib.sha256(inspect.getsource(module).encode()).hexdigest()


def _dependencies(function: Any) -> set[str]:
    """Identifies what is compiled into `function`: this package's modules that it uses, and its numeric constants."""
    found = {_module_digest(inspect.getmodule(function)), *map(_module_digest, (sys.modules[__name__], linking))}
    names = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    # The annotations name the tuples of tables, whose order of fields is compiled in.
    for name, used in [*names.items(), *function.__annotations__.items()]:
        if hasattr(used, "py_func"):
            found |= _dependencies(used.py_func)
        elif isinstance(used, int | float):
            found.add(f"{name}={used}")
        elif getattr(used, "__module__", "").startswith("streamrisk."):
            found.add(_module_digest(sys.modules[used.__module__]))
    return found


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba notices changes only in a kernel's own file, and would keep running old code of the kernels it calls."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), tuple(sorted(_dependencies(self._py_func))))

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole library, which takes half a second. These kernels do not need it, because
        # they allocate nothing.
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _kernel(function: F, *, is_cached: bool = False, **options: Any) -> F:
    options = {"fastmath": False, **options}  # otherwise a kernel would take on the setting of its first caller
    dispatcher = njit(nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)(function)
    # Otherwise numba would compile the kernel again for each literal constant that a caller passes.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: template(tuple(map(types.unliteral, given)), named)
    # If no cache folder is writable, every process compiles its own kernels.
    with suppress(RuntimeError):
        if is_cached:
            dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


def entry_kernel(function: F) -> F:
    """Like `kernel`, but Python can call it too."""
    return cast(F, linked_by_address(_kernel(function, is_cached=True)))


def small_kernel(function: F) -> F:
    """Compiles a kernel that Python can call, and that is copied into the kernels that call it."""
    return _kernel(function, is_cached=True)


def kernel(function: F) -> F:
    """Compiles a kernel when another first calls it. Leaving out the Python entry point saves much compile time."""
    return cast(F, linked_by_address(_kernel(function, is_cached=True, no_cpython_wrapper=True)))


def llvm_inline(function: F) -> F:
    """Has LLVM inline a kernel into the others. Use it in hot loops, where a call would copy every array's header."""
    return _kernel(function, no_cpython_wrapper=True, forceinline=True)


def numba_inline(function: F) -> F:
    """Has numba inline the function into its caller before either is compiled.

    Without reference counts, this is the only way for a kernel to return a view of an array. It also keeps a large
    function that has one caller from being compiled twice.
    """
    return _kernel(function, inline="always")


def reassociating(function: F) -> F:
    """Compiles a kernel that may reorder its additions, which lets a sum use vector instructions."""
    return _kernel(function, is_cached=True, fastmath={"reassoc"})
