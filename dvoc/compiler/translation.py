"""A function and all that it reaches, copied for Numba and named by a digest of their content.

So the physics needs no decorators, a user's helpers need none, and no edit meets stale code.
"""

import hashlib
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.errors import NumbaWarning

from dvoc.compiler import intrinsics
from dvoc.compiler.cache import Cache
from dvoc.compiler.jit import CannotCompile, Receiver, names_in

_KNOWN_TO_NUMBA = {*sys.stdlib_module_names, "numba", "numpy"}
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
_CAUSES = (
    r"(?:Untyped global name|Unknown attribute|Unsupported|Use of unsupported|Cannot unify).*",
    r"(?:Invalid use|No implementation|The use of) (?!.*_add_method).*",
    r"(?m)^(?!Failed in)\S.*",
)
_translated: dict[str, Any] = {}
_callbacks: dict[str, Any] = {}
"""Each is compiled, or else the reason why not."""


class _Translation(NamedTuple):
    value: Any
    digest: str


def entry_point(function: Callable[..., Any]) -> Any:
    inner, digest = _translate(function, ())
    dispatcher = numba.njit(**_OPTIONS)(inner.py_func)
    dispatcher._cache, dispatcher.compile = Cache(digest), _lightly_optimised()(dispatcher.compile)
    return dispatcher


@contextmanager
def _lightly_optimised() -> Iterator[None]:
    """Our loops are short, so LLVM's last efforts would only add a quarter to its time."""
    config = vars(numba.config)
    usual = {name: config[name] for name in ("OPT", "LOOP_VECTORIZE")}
    config.update(OPT=type(usual["OPT"])(2), LOOP_VECTORIZE=False)
    try:
        yield
    finally:
        config.update(usual)


def address_of(function: Callable[..., None]) -> int:
    """Of `void function(double complex *)`. Raises `CannotCompile`."""
    inner, digest = _translate(function, ())
    if digest not in _callbacks:
        signature = (numba.types.CPointer(numba.complex128),), numba.void
        callback: Any = CFunc(inner.py_func, signature, {}, {"error_model": "numpy"})
        callback._cache = Cache(digest)
        try:
            with warnings.catch_warnings(action="ignore", category=NumbaWarning):
                callback.compile()
        except Exception as error:
            callback = _reason(error)
        _callbacks[digest] = callback
    if isinstance(callback := _callbacks[digest], str):
        raise CannotCompile(callback)
    return int(callback.address)


def _translate(
    value: Any, callers: tuple[Any, ...], names: frozenset[str] = frozenset()
) -> _Translation:
    value = getattr(value, "py_func", value) if not isinstance(value, ModuleType) else value
    if any(value is caller for caller in callers):
        if isinstance(value, ModuleType):
            return _Translation(value, value.__name__)
        raise CannotCompile(f"{value.__name__}() calls itself")
    if isinstance(value, FunctionType) and (form := value.__dict__.get("compiled_form")):
        if isinstance(form, str):
            return _Translation(getattr(intrinsics, form), form)
        return _translate(form, callers)
    if isinstance(value, FunctionType) and _is_ours(value.__module__):
        return _function(value, callers)
    if isinstance(value, ModuleType) and _is_ours(value.__name__):
        members = _members(vars(value), names, (*callers, value))
        module = ModuleType(value.__name__)
        vars(module).update({name: member.value for name, member in members.items()})
        return _Translation(module, _digest(members))
    if isinstance(value, Receiver):
        return _receiver(value, callers)
    return _Translation(value, _content(value))


def _receiver(receiver: Receiver, callers: tuple[Any, ...]) -> _Translation:
    scope = dict(receiver.methods)
    methods = _members(scope, frozenset(scope), callers)
    digest = _digest(methods, receiver.fields)
    if digest not in _translated:
        fields = type(f"Self{digest}", (tuple,), {"_fields": receiver.fields})
        functions = {name: method.value.py_func for name, method in methods.items()}
        _translated[digest] = intrinsics.constructor(fields, functions)
    return _Translation(_translated[digest], digest)


def _function(function: FunctionType, callers: tuple[Any, ...]) -> _Translation:
    code, callers = function.__code__, (*callers, function)
    names = frozenset(names_in(code))
    reached = _members(function.__globals__, names, callers)
    cells = [_translate(cell.cell_contents, callers, names) for cell in function.__closure__ or ()]
    own = _content(code), _content(function.__defaults__), [cell.digest for cell in cells]
    if (digest := _digest(reached, own)) not in _translated:
        scope = {name: member.value for name, member in reached.items()} | {"__name__": __name__}
        closure = tuple(CellType(cell.value) for cell in cells)
        copy = FunctionType(code, scope, function.__name__, function.__defaults__, closure)
        # Libraries from the cache share one table of symbols.
        copy.__qualname__ = f"{function.__name__}_{digest}"
        is_ours = function.__module__.startswith(("dvoc.", "agents.", "network_emulator."))
        options = _OPTIONS | {"boundscheck": not is_ours, "no_cpython_wrapper": True}
        options["inline"] = "always" if function.__dict__.get("is_inlined") else "never"
        _translated[digest] = numba.njit(**options)(copy)
    return _Translation(_translated[digest], digest)


def _members(
    scope: Mapping[str, Any], names: frozenset[str], callers: tuple[Any, ...]
) -> dict[str, _Translation]:
    return {name: _translate(scope[name], callers, names) for name in sorted(names & scope.keys())}


def _is_ours(module: str | None) -> bool:
    return module == "__main__" or (module or "").partition(".")[0] not in _KNOWN_TO_NUMBA


def _content(value: Any) -> str:
    if isinstance(value, CodeType):
        layout = value.co_argcount, value.co_varnames, value.co_names, value.co_exceptiontable
        return repr((value.co_code, layout, _content(value.co_consts)))
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()))
    if isinstance(value, tuple):
        return repr((_content(type(value)), [_content(entry) for entry in value]))
    if isinstance(value, type):
        members = getattr(value, "_fields", None) or getattr(value, "__members__", None)
        return repr((value.__module__, value.__qualname__, members))
    if isinstance(value, FunctionType):
        return f"{value.__module__}.{value.__qualname__}"
    return repr(value)


def _digest(members: Mapping[str, _Translation], *more: object) -> str:
    content = [(name, member.digest) for name, member in members.items()], more
    return hashlib.sha256(repr(content).encode()).hexdigest()[:24]


def _reason(error: Exception) -> str:
    """Numba's errors run to pages. The first place that it names is the innermost."""
    text = re.sub(r"\x1b\[\d*m|_?(Self)?[0-9a-f]{24}", "", str(error))
    cause = next((x[0] for pattern in _CAUSES if (x := re.search(pattern, text))), repr(error))
    cause = re.sub(
        r"Function\(<(?:built-in )?(?:function|class) '?([\w.]+).*?>\).*", r"\1()", cause
    )
    if own := re.match(r"Unknown attribute '(\w+)' of type \(", cause):
        cause = f"self.{own[1]} is no number, text, tuple or plain method"
    place = re.search(r'File "([^"]+)", line (\d+)', text)
    return f"{Path(place[1]).resolve()}, line {place[2]}: {cause[:160]}" if place else cause[:160]
