"""Bytes with named fields, declared once for Python, NumPy and compiled code.

Python reads them through ctypes, so a process that only answers on the link needs no NumPy.
"""

import ctypes
import inspect
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

if TYPE_CHECKING:
    import numpy as np

Uint32 = Annotated[int, "32 bits, with no sign"]

_Kind = TypeVar("_Kind", bound=type["Struct"])


class Struct(ctypes.Structure):
    """Its fields are those of its base and then its own annotations, with no gaps between them."""

    _pack_, _layout_ = 1, "ms"


class _Complex(ctypes.Structure):
    _fields_ = ("real", ctypes.c_double), ("imag", ctypes.c_double)


_C_TYPES: dict[Any, Any] = {
    int: ctypes.c_int64,
    Uint32: ctypes.c_uint32,
    float: ctypes.c_double,
    complex: _Complex,
}
_NUMPY_TYPES: dict[Any, str] = {int: "i8", Uint32: "u4", float: "f8", complex: "c16"}


def laid_out(layout: _Kind) -> _Kind:
    kinds: dict[str, Any] = inspect.get_annotations(layout)
    layout._fields_ = [(f"_{name}", _C_TYPES.get(kind) or kind) for name, kind in kinds.items()]
    for name, kind in kinds.items():
        field = getattr(layout, f"_{name}")
        setattr(layout, name, _complex_field(field) if kind is complex else field)
    return layout


def _complex_field(field: Any) -> property:
    """ctypes has no complex numbers."""

    def read(self: Struct) -> complex:
        parts = field.__get__(self)
        return complex(parts.real, parts.imag)

    def write(self: Struct, value: complex) -> None:
        parts = field.__get__(self)
        parts.real, parts.imag = value.real, value.imag

    return property(read, write)


def offset_of(layout: type[Struct], name: str) -> int:
    return int(getattr(layout, f"_{name}").offset)


@cache
def dtype_of(layout: type[Struct]) -> "np.dtype[Any]":
    import numpy as np

    bases = [base for base in reversed(layout.__mro__) if issubclass(base, Struct)]
    fields = [field for base in bases for field in inspect.get_annotations(base).items()]
    return np.dtype([(name, _NUMPY_TYPES.get(kind) or dtype_of(kind)) for name, kind in fields])
