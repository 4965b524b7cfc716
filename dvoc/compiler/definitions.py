"""What the compiler and its callers share. It needs no Numba."""

from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import NamedTuple


class CannotCompile(Exception):
    """The message is one line."""


class Receiver(NamedTuple):
    """In compiled code, a function that makes an object from a tuple of these fields' values."""

    fields: tuple[str, ...]
    methods: tuple[tuple[str, FunctionType], ...]


def names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that it mentions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)
