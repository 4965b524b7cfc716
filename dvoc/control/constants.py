"""What compiled code has for a model's `self`: its plain attributes, and its methods."""

import inspect
from collections.abc import Iterable
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np

from dvoc.compiler.definitions import Receiver, names_in
from dvoc.control.model import Model
from dvoc.control.state import MOST_STATES, Made

_KINDS: dict[Any, type] = {
    bool | np.bool_: bool,
    int | np.int64: int,
    float: float,
    complex: complex,
}
_VARYING = {name: f"record.{name}" for name in ("p_low", "p_high")}
_LARGEST_EXACT = 2**53

Uses = tuple[list[str], list[str]]
"""The attributes that a step may read from `self`, and the methods that it may call."""


def uses_of(model: type[Model]) -> Uses:
    names = {
        name
        for name in _named_from(model, ["rate", "voltage", "slip"])
        if name in model.model_fields or hasattr(model, name)
        if not hasattr(Model.__base__, name)
    }
    methods = {name for name in names if isinstance(_member(model, name), FunctionType)}
    return sorted(x for x in names - methods if not _follows_limits(model, x)), sorted(methods)


def kind_of(value: Any, uses: dict[type[Model], Uses], numbers: list[complex]) -> Any:
    """As `reader` takes it. The numbers that it would read are appended."""
    if isinstance(value, Model):
        attributes, names = uses[type(value)]
        constants = _constants(value, attributes)
        kinds = [_VARYING.get(key) or kind_of(x, uses, numbers) for key, x in constants.items()]
        methods = tuple((name, getattr(type(value), name)) for name in names)
        return Made(Receiver(tuple(constants), methods), tuple(kinds))
    if isinstance(value, tuple | list):
        return tuple(kind_of(entry, uses, numbers) for entry in value)
    if isinstance(value, int | np.int64) and abs(int(value)) > _LARGEST_EXACT:
        return repr(int(value))
    for test, kind in _KINDS.items():
        if isinstance(value, test):
            numbers.append(value)
            return kind
    return repr(value)


def _member(model: type[Model], name: str) -> Any:
    return inspect.getattr_static(model, name, None)


def _named_from(model: type[Model], first: Iterable[str], in_properties: bool = False) -> set[str]:
    """All that these members name, and what the members that they name do."""
    waiting, seen = list(first), set()
    while waiting:
        seen.add(name := waiting.pop())
        member = _member(model, name)
        if in_properties and isinstance(member, property):
            member = member.fget
        if isinstance(member, FunctionType) and not hasattr(Model.__base__, name):
            waiting += {*names_in(member.__code__), *_helpers_names(member)} - seen
    return seen


def _helpers_names(method: FunctionType) -> set[str]:
    """A function of the model's file may be handed `self`."""
    helpers = (method.__globals__.get(name) for name in names_in(method.__code__))
    return {name for x in helpers if isinstance(x, FunctionType) for name in names_in(x.__code__)}


def _follows_limits(model: type[Model], name: str) -> bool:
    """Such a property changes from step to step, and so is no constant."""
    is_property = isinstance(_member(model, name), property)
    return is_property and not _named_from(model, [name], True).isdisjoint(_VARYING)


def _constants(model: Model, names: list[str]) -> dict[str, Any]:
    """Code that reads any other object is not compiled."""
    values = {}
    for name in names:
        # A step may never read a property that fails. If it does, the interpreted one tells.
        with suppress(Exception, SystemExit):
            values[name] = getattr(model, name)
    return {name: x for name, x in values.items() if _is_plain(x) or name == "inner"}


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return len(value) <= MOST_STATES and all(map(_is_plain, value))
    return value is None or type(value) is str or isinstance(value, tuple(_KINDS))
