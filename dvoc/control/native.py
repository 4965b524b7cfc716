"""Controllers as machine code: for each a function's address, and a row of memory."""

import cmath
import ctypes
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from functools import cache
from numbers import Complex, Integral, Real
from types import FunctionType
from typing import Any, NoReturn

import numpy as np

from dvoc.common.errors import InputError, RunError
from dvoc.compiler.jit import CannotCompile, Receiver, can_compile, names_in, note
from dvoc.control.controller import CURRENT, LIMITS, STATE, VOLTAGE, Controller, Memory, stepper
from dvoc.control.mistakes import place_of
from dvoc.control.model import Model, layers
from dvoc.control.registry import is_built_in
from dvoc.control.state import MOST_STATES, Form, Made, reader

_KINDS: dict[Any, type] = {bool | np.bool_: bool, Integral: int, Real: float, Complex: complex}
_VARYING = {"p_low": f"x[{LIMITS}].real", "p_high": f"x[{LIMITS}].imag"}
_STEP = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_DIFFERS = "its compiled step differs from Python's, as an integer's negative power does"


def compiled_controllers(
    controllers: Sequence[Controller], addresses: dict[object, int]
) -> "NativeControllers | None":
    """None where there is no Numba, or one of them cannot be compiled.

    `addresses` remembers their code. Share it only for as long as no model's source can change.
    """
    with suppress(CannotCompile):
        return NativeControllers(controllers, addresses) if can_compile() else None
    return None


class NativeControllers:
    """A row holds a controller's memory, and then its model's constants.

    Raises `CannotCompile`, having said why, unless all of them can be compiled.
    """

    def __init__(self, controllers: Sequence[Controller], addresses: dict[object, int]) -> None:
        self._controllers = controllers
        self._models: list[Model | None] = [None] * len(controllers)
        kinds = {type(layer) for one in controllers for layer in layers(one.model)}
        self._uses = {kind: _uses(kind) for kind in kinds}
        self._addresses = addresses
        self.memory = np.zeros((len(controllers), 0), complex)
        self.functions = np.zeros(len(controllers), np.int64)
        self._bind()
        for index, controller in enumerate(controllers):
            self.memory[index, : len(controller.memory)] = controller.memory
            self.memory[index, CURRENT] = 0.1 * controller.model.rating_pu
            # A state that the run may never reach is no ground for an error.
            with suppress(InputError, RunError):
                if not self._agrees(index):
                    _decline(controller.law, _DIFFERS)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The controllers' memory is in the rows within this, and back with them after it."""
        self._bind()
        for row, controller in zip(self.memory, self._controllers, strict=True):
            row[: len(controller.memory)] = controller.memory
        yield
        for values, controller in zip(self.memory.tolist(), self._controllers, strict=True):
            controller.memory = values[: len(controller.memory)]
            controller.limit(values[LIMITS])
        for index, controller in enumerate(self._controllers):
            if not self._agrees(index):
                raise RunError(
                    f"{place_of(controller.law.rate)}: {_DIFFERS}; "
                    "NUMBA_DISABLE_JIT=1 runs it interpreted"
                )

    def _agrees(self, index: int) -> bool:
        """Whether one more step comes out alike both ways. Raises what the interpreted one does.

        Compiled code raises little, and its integers are not Python's.
        """
        controller = self._controllers[index]
        if is_built_in(type(controller.law)) and cmath.isfinite(controller.v):
            return True
        controller, row = copy(controller), self.memory[index].copy()
        controller.memory = row[: len(controller.memory)].tolist()
        controller.advance(controller.memory[CURRENT])
        _STEP(int(self.functions[index]))(row.ctypes.data)
        is_finite = cmath.isfinite(self._controllers[index].v)
        return is_finite and bool(
            np.allclose(row[: len(controller.memory)], controller.memory, 1e-9, 1e-12, True)
        )

    def _bind(self) -> None:
        for index, controller in enumerate(self._controllers):
            if (model := controller.model) is self._models[index]:
                continue
            numbers: list[complex] = []
            if (key := (controller.form, self._kind_of(model, numbers))) not in self._addresses:
                self._addresses[key] = _compile(controller.law, *key)
            self.functions[index], self._models[index] = self._addresses[key], model
            first, end = len(controller.memory), len(controller.memory) + len(numbers)
            if end > self.memory.shape[1]:
                self.memory = np.pad(self.memory, ((0, 0), (0, end - self.memory.shape[1])))
            self.memory[index, first:end] = numbers

    def _kind_of(self, value: Any, numbers: list[complex]) -> Any:
        """As `reader` takes it. The numbers that it would read are appended."""
        if isinstance(value, Model):
            names, methods = self._uses[type(value)]
            constants = _constants(value, names)
            kinds = [_VARYING.get(key) or self._kind_of(x, numbers) for key, x in constants.items()]
            return Made(Receiver(tuple(constants), tuple(methods.items())), tuple(kinds))
        if isinstance(value, tuple | list):
            return tuple(self._kind_of(entry, numbers) for entry in value)
        for test, kind in _KINDS.items():
            if isinstance(value, test):
                numbers.append(value)
                return kind
        return repr(value if isinstance(value, str) else None)


def _uses(model: type[Model]) -> tuple[list[str], dict[str, FunctionType]]:
    """The attributes that a step may read from `self`, and the methods that it may call."""
    methods: dict[str, FunctionType] = {}
    waiting, seen = ["rate", "voltage", "slip"], set()
    while waiting:
        seen.add(name := waiting.pop())
        member = inspect.getattr_static(model, name, None)
        if isinstance(member, FunctionType) and not hasattr(Model.__base__, name):
            methods[name] = member
            waiting += set(names_in(member.__code__)) - seen
            waiting += _helpers_names(member) - seen
    own = {name for name in seen if name in model.model_fields or hasattr(model, name)}
    attributes = (name for name in own - methods.keys() if not hasattr(Model.__base__, name))
    return sorted(attributes), methods


def _helpers_names(method: FunctionType) -> set[str]:
    """A function of the model's file may be handed `self`."""
    helpers = (method.__globals__.get(name) for name in names_in(method.__code__))
    return {name for x in helpers if isinstance(x, FunctionType) for name in names_in(x.__code__)}


def _constants(model: Model, names: list[str]) -> dict[str, Any]:
    """Code that reads any other object is not compiled."""
    values = {}
    for name in names:
        # A step may never read a property that fails. If it does, the interpreted one tells.
        with suppress(Exception):
            values[name] = getattr(model, name)
    return {name: x for name, x in values.items() if _is_plain(x) or name == "inner"}


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return len(value) <= MOST_STATES and all(map(_is_plain, value))
    return isinstance(value, Complex | np.bool_ | str | None)


def _compile(model: Model, form: Form, kind: Made) -> int:
    from dvoc.compiler.translation import address_of

    step, model_at, first = stepper(form), reader(kind), STATE + 2 * len(form.is_complex)

    def step_at(memory: Memory) -> None:
        try:
            step(model_at(memory, first), memory)
        except Exception:
            memory[VOLTAGE] = cmath.nan

    try:
        return address_of(step_at)
    except CannotCompile as reason:
        _decline(model, f"it cannot be compiled: {reason}")


def _decline(model: Model, reason: str) -> NoReturn:
    _say_once(f'law "{model.law}" runs interpreted, since {reason}')
    raise CannotCompile(reason)


_say_once: Callable[[str], None] = cache(note)
