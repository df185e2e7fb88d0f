"""Calls from one kernel to another by address, so that each is compiled once, and only if it is ever called.

Numba would copy the callee into every caller, and optimise it again in each. Here a call site holds a description of
its callee instead. The first time that it runs, it hands that to `_resolve`, and keeps the address that it gets back.
"""

import ctypes
import pickle
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, get_args, get_origin

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

_RESOLVER = "streamrisk_resolve_kernel"
_SCALARS = {float: types.float64, int: types.intp, bool: types.boolean, None: types.none}

# The dispatcher of each kernel that is called by address.
DISPATCHERS: dict[str, Any] = {}

_failure = threading.local()


class _UnresolvedError(Exception):
    """Unwinds the kernels whose callee could not be compiled. The reason is in `_failure`."""


def _numba_type(annotation: Any) -> Any:
    if get_origin(annotation) is tuple:
        return types.Tuple([_numba_type(each) for each in get_args(annotation)])
    return _SCALARS[annotation]


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_ssize_t)  # type: ignore[untyped-decorator]
def _resolve(description: int, size: int) -> int | None:
    try:
        name, arguments, result = pickle.loads(ctypes.string_at(description, size))
        DISPATCHERS[name].compile(arguments)
        compiled = DISPATCHERS[name].overloads[arguments]
        if types.unliteral(compiled.signature.return_type) != result:
            raise TypeError(f"{name} returns {compiled.signature.return_type}, but is annotated with {result}.")
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    except BaseException as error:  # an exception, even an interrupt, cannot pass through compiled code
        _failure.error = error
        return None


binding.add_symbol(_RESOLVER, ctypes.cast(_resolve, ctypes.c_void_p).value)


def _address_of(context: Any, builder: Any, description: bytes) -> Any:
    module, pointer, size = builder.module, cgutils.voidptr_t, cgutils.intp_t
    slot = cgutils.add_global_variable(module, pointer, "callee")
    slot.linkage, slot.initializer = "internal", pointer(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        resolve = cgutils.get_or_insert_function(module, ir.FunctionType(pointer, [pointer, size]), _RESOLVER)
        text = builder.bitcast(
            cgutils.global_constant(module, "description", cgutils.make_bytearray(description)), pointer
        )
        address = builder.call(resolve, [text, size(len(description))])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            context.call_conv.return_user_exc(builder, _UnresolvedError, ())
        builder.store(address, slot)
    return builder.load(slot)


def linked_by_address(dispatcher: Any) -> Callable[..., Any]:
    """Returns the function that stands for the kernel. Its result must be annotated as a scalar, or a tuple of them."""
    function = dispatcher.py_func
    name = f"{function.__module__}.{function.__qualname__}"
    DISPATCHERS[name] = dispatcher

    @wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return dispatcher(*arguments)
        except _UnresolvedError:
            raise _failure.error from None

    @type_callable(call)  # type: ignore[untyped-decorator]
    def typer(_: Any) -> Any:
        @wraps(function)
        def result_type(*_: Any) -> Any:
            return _numba_type(function.__annotations__["return"])

        return result_type

    @lower_builtin(call, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        # Otherwise the kernel would be compiled again for each constant, and each width of integer, that it is passed.
        given_types, result = map(types.unliteral, signature.args), signature.return_type
        arguments = tuple(types.intp if isinstance(each, types.Integer) else each for each in given_types)
        values = [context.cast(builder, *each) for each in zip(given, signature.args, arguments, strict=True)]
        address = _address_of(context, builder, pickle.dumps((name, arguments, result)))
        callee = builder.bitcast(address, context.call_conv.get_function_type(result, arguments).as_pointer())
        status, value = context.call_conv.call_function(builder, callee, result, arguments, values)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return value

    return call
