"""Controllers as machine code: for each a function's address, and a row of memory.

A compiled step that cannot give Python's result leaves the row as it was, but for NaN as its
voltage. Python then takes that step, and so either tells the mistake or takes over.
"""

import cmath
import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from dvoc.common.errors import InputError, RunError
from dvoc.common.notes import note
from dvoc.compiler.definitions import CannotCompile
from dvoc.compiler.interrupts import ctrl_c_held
from dvoc.compiler.jit import can_compile
from dvoc.control.constants import kind_of, uses_of
from dvoc.control.controller import CURRENT, LIMITS, VOLTAGE, Controller, Memory, stepper
from dvoc.control.mistakes import place_of
from dvoc.control.model import Model, layers
from dvoc.control.registry import is_built_in
from dvoc.control.state import Form, Made, reader

if TYPE_CHECKING:
    from dvoc.compiler.entry_points import Callback

Callbacks = dict[object, "Callback"]

_STEP = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_DIFFERS = "its compiled step differs from Python's"
_BEYOND = (
    "it has met a number that compiled code leaves to Python: an integer of more than 62 bits or "
    "to a negative power, a negative number's root, infinity or NaN"
)


def compiled_controllers(
    controllers: Sequence[Controller], callbacks: Callbacks
) -> "NativeControllers | None":
    """None where there is no Numba, or one of them cannot be compiled.

    `callbacks` remembers their code. Share it only for as long as no model's source can change.
    """
    if not can_compile():
        return None
    native = NativeControllers(controllers, callbacks)
    return native if native.is_ready() and native.passes_trial() else None


class NativeControllers:
    """A row holds a controller's memory, for a user's law a copy of that, and its constants."""

    def __init__(self, controllers: Sequence[Controller], callbacks: Callbacks) -> None:
        self._controllers, self._callbacks = controllers, callbacks
        self._models: list[Model | None] = [None] * len(controllers)
        kinds = {type(layer) for one in controllers for layer in layers(one.model)}
        self._uses = {kind: uses_of(kind) for kind in kinds}
        self._own = {k for k, one in enumerate(controllers) if not is_built_in(type(one.law))}
        self._is_interpreted = False
        self.memory = np.zeros((len(controllers), 0), complex)
        self.functions = np.zeros(len(controllers), np.int64)
        self.unanswered: list[int] = []
        """Those whose last step is still to be taken, by Python."""

    def is_ready(self) -> bool:
        """Ask before each `running`. Once it is not, having said why, it never is again."""
        if self._is_interpreted:
            return False
        own: dict[Callback, Model] = {}
        for index, controller in enumerate(self._controllers):
            # A user's program may have changed a class attribute, or what a property reads.
            if index in self._own or controller.model is not self._models[index]:
                try:
                    callback = self._bind(index)
                except CannotCompile as reason:
                    return self._decline(controller.law, f"it cannot be compiled: {reason}")
                if index in self._own:
                    own[callback] = controller.law
        for callback, law in own.items():
            if name := callback.changed():
                return self._decline(law, f"{name} has changed during the run")
        return True

    def passes_trial(self) -> bool:
        for index in self._own:
            controller = self._controllers[index]
            self.memory[index, : len(controller.memory)] = controller.memory
            self.memory[index, CURRENT] = 0.1 * controller.model.rating_pu
            try:
                agrees = self._agrees(index)
            except (InputError, RunError):
                agrees = False
            if not agrees:
                return self._decline(controller.law, _DIFFERS)
        return True

    @contextmanager
    def running(self) -> Iterator[None]:
        """The controllers' memory is in the rows within this, and back with them after it.

        Raises the mistake of a step that has failed.
        """
        for row, controller in zip(self.memory, self._controllers, strict=True):
            row[: len(controller.memory)] = controller.memory
        yield
        for values, controller in zip(self.memory.tolist(), self._controllers, strict=True):
            controller.memory = values[: len(controller.memory)]
            controller.limit(values[LIMITS])
        self.unanswered = [k for k, x in enumerate(self._controllers) if not cmath.isfinite(x.v)]
        for index in self.unanswered:
            self._interpreted_step(index)
            self._decline(self._controllers[index].law, _BEYOND)
        for index in self._own:
            if not self._agrees(index):
                place = place_of(self._controllers[index].law.rate)
                raise RunError(f"{place}: {_DIFFERS}; NUMBA_DISABLE_JIT=1 runs it interpreted")

    def _agrees(self, index: int) -> bool:
        """Whether one more compiled step gives Python's result, or none. Raises Python's mistake.

        The compiler's checks do not reach into Numba's own forms of NumPy's functions.
        """
        row = self.memory[index].copy()
        _STEP(int(self.functions[index]))(row.ctypes.data)
        if not cmath.isfinite(row[VOLTAGE]):
            return True
        memory = self._interpreted_step(index)
        return bool(np.allclose(row[: len(memory)], memory, 1e-9, 1e-12, equal_nan=True))

    def _interpreted_step(self, index: int) -> list[complex]:
        """The memory that it would leave."""
        controller = copy(self._controllers[index])
        controller.memory = self.memory[index, : len(controller.memory)].tolist()
        controller.advance(controller.memory[CURRENT])
        return list(controller.memory)

    def _bind(self, index: int) -> "Callback":
        controller, is_own = self._controllers[index], index in self._own
        size, numbers = len(controller.memory), list[complex]()
        first = 2 * size if is_own else size
        kind = kind_of(controller.model, self._uses, numbers)
        if (key := (controller.form, kind, size, first)) not in self._callbacks:
            self._callbacks[key] = _compile(*key)
        callback, end = self._callbacks[key], first + len(numbers)
        self.functions[index], self._models[index] = callback.address, controller.model
        if end > self.memory.shape[1]:
            self.memory = np.pad(self.memory, ((0, 0), (0, end - self.memory.shape[1])))
        self.memory[index, first:end] = numbers
        return callback

    def _decline(self, law: Model, reason: str) -> bool:
        self._is_interpreted = True
        _say_once(f'law "{law.law}" runs interpreted, since {reason}')
        return False


def _compile(form: Form, kind: Made, size: int, first: int) -> "Callback":
    """The constants begin at `first`. Any room before them holds the memory as it was."""
    step, model_at, kept = stepper(form), reader(kind), first - size

    def step_at(memory: Memory) -> None:
        for k in range(kept):
            memory[size + k] = memory[k]
        try:
            step(model_at(memory, first), memory)
        except Exception:
            memory[VOLTAGE] = cmath.nan
        if kept > 0 and not cmath.isfinite(memory[VOLTAGE]):
            for k in range(kept):
                memory[k] = memory[size + k]
            memory[VOLTAGE] = cmath.nan

    with ctrl_c_held():
        from dvoc.compiler.entry_points import callback

        return callback(step_at)


_say_once: Callable[[str], None] = cache(note)
