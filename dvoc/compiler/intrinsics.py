"""What machine code can do and Python cannot say: addresses, atomic access and the C library."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload_method, register_model

_WORD, _INT = ir.IntType(64), ir.IntType(32)
# That of `time.monotonic`, which on macOS is not the one named so.
_CLOCK = getattr(time, "CLOCK_UPTIME_RAW", time.CLOCK_MONOTONIC)

sched_yield = types.ExternalFunction("sched_yield", types.int32())
usleep = types.ExternalFunction("usleep", types.int32(types.uint32))
poll = types.ExternalFunction("poll", types.int32(types.int64, types.int64, types.int32))
_transfer = types.int64(types.int32, types.int64, types.int64, types.int32)
send, recv = types.ExternalFunction("send", _transfer), types.ExternalFunction("recv", _transfer)


def _operation(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """From a function that writes its instructions with LLVM's builder."""

    def define(write: Callable[..., Any]) -> Any:
        def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            result = write(builder, *arguments)
            return context.get_dummy_value() if signature.return_type == types.void else result

        typings: list[Callable[..., Any]] = [
            lambda _: (signature, code),
            lambda _, a: (signature, code),
            lambda _, a, b: (signature, code),
        ]
        return intrinsic(typings[len(signature.args)])

    return define


def _at(builder: Any, address: Any, kind: Any = _WORD) -> Any:
    return builder.inttoptr(address, kind.as_pointer())


@_operation(types.int64(types.int64))
def acquire(builder: Any, address: Any) -> Any:
    return builder.load_atomic(_at(builder, address), "acquire", 8)


@_operation(types.void(types.int64, types.int64))
def release(builder: Any, address: Any, word: Any) -> Any:
    builder.store_atomic(word, _at(builder, address), "release", 8)


@_operation(types.void())
def fence(builder: Any) -> Any:
    builder.fence("seq_cst")


@_operation(types.float64(types.int64))
def load_real(builder: Any, address: Any) -> Any:
    return builder.load(_at(builder, address, ir.DoubleType()))


@_operation(types.void(types.int64, types.float64))
def store_real(builder: Any, address: Any, value: Any) -> Any:
    builder.store(value, _at(builder, address, ir.DoubleType()))


@_operation(types.void(types.int64, types.int64))
def call(builder: Any, function: Any, argument: Any) -> Any:
    builder.call(_at(builder, function, ir.FunctionType(ir.VoidType(), [_WORD])), [argument])


@_operation(types.float64())
def monotonic(builder: Any) -> Any:
    parts = cgutils.alloca_once(builder, _WORD, 2)
    kind = ir.FunctionType(_INT, [_INT, parts.type])
    builder.call(
        cgutils.get_or_insert_function(builder.module, kind, "clock_gettime"), [_INT(_CLOCK), parts]
    )
    seconds, nanoseconds = (
        builder.sitofp(builder.load(builder.gep(parts, [_INT(k)])), ir.DoubleType()) for k in (0, 1)
    )
    return builder.fadd(seconds, builder.fmul(nanoseconds, ir.DoubleType()(1e-9)))


def _borrowed(_: Any, value: Any) -> Any:
    def without_owners(context: Any, builder: Any, kind: Any, given: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, given)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        if isinstance(kind, types.BaseTuple):
            entries = zip(kind, cgutils.unpack_tuple(builder, given), strict=True)
            return context.make_tuple(
                builder, kind, [without_owners(context, builder, *x) for x in entries]
            )
        return given

    return value(value), lambda context, builder, _, given: without_owners(
        context, builder, value, given[0]
    )


def _ask(_: Any, address: Any, *arguments: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        convention, values = context.call_conv, cgutils.unpack_tuple(builder, given[1])
        function = _at(builder, given[0], convention.get_function_type(types.boolean, kinds))
        status, answer = convention.call_function(builder, function, types.boolean, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return answer

    kinds = tuple(map(types.unliteral, arguments))
    return types.boolean(types.int64, types.StarArgTuple.from_types(kinds)), code


ask, borrowed = intrinsic(_ask), intrinsic(_borrowed)


def constructor(fields: type, methods: Mapping[str, tuple[Callable[..., Any], Any]]) -> Any:
    """Makes a named tuple from a plain one, with these methods and Numba's options for each."""
    kind: Any = type(fields.__name__, (types.NamedTuple,), {})
    register_model(kind)(models.TupleModel)
    for name, (method, options) in methods.items():
        _add_method(kind, name, method, options)

    def typing(_: Any, values: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            entries = cgutils.unpack_tuple(builder, arguments[0])
            return context.make_tuple(builder, signature.return_type, entries)

        return kind(tuple(values), fields)(values), code

    return intrinsic(typing)


def _add_method(kind: Any, name: str, method: Callable[..., Any], options: Any) -> None:
    def choose(*_: Any, **__: Any) -> Any:
        return method

    # Numba reads the method's own arguments through this.
    choose.__dict__["__wrapped__"] = method
    overload_method(kind, name, jit_options=options, strict=False)(choose)
