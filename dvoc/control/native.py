"""A model as a controller, in machine code.

The code takes the steps on which there is nothing to do but integrate. It leaves the others to the
interpreted controller, and also any for which it cannot give Python's result. Python then either
tells the mistake, or runs the law from there on.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from dvoc.common.errors import InputError, RunError
from dvoc.common.notes import note
from dvoc.compiler.definitions import CannotCompile
from dvoc.compiler.interrupts import ctrl_c_held
from dvoc.compiler.machine import address_of, call, view
from dvoc.control.constants import Uses, kind_of, uses_of
from dvoc.control.controller import Controller
from dvoc.control.integrator import Memory, integrator
from dvoc.control.interpreted import Interpreted, is_plain
from dvoc.control.mistakes import place_of
from dvoc.control.model import Model, layers
from dvoc.control.record import OPEN, SWITCHED, Record
from dvoc.control.registry import is_built_in
from dvoc.control.state import Form, reader

if TYPE_CHECKING:
    from dvoc.compiler.entry_points import Callback

_DIFFERS = "its compiled step differs from Python's"
_BEYOND = (
    "it has met a number that compiled code leaves to Python: an integer of more than 62 bits or "
    "to a negative power, a negative number's root, infinity or NaN"
)


class MachineCode:
    """Of models' steps. Share it only for as long as no model's source can change."""

    def __init__(self) -> None:
        self._uses: dict[type[Model], Uses] = {}
        self._callbacks: dict[object, Callback] = {}

    def of(self, controller: Interpreted, can_undo: bool) -> tuple["Callback", list[complex]]:
        """The step, and the constants that it reads. Raises `CannotCompile`."""
        for kind in map(type, layers(controller.model)):
            if kind not in self._uses:
                self._uses[kind] = uses_of(kind)
        numbers: list[complex] = []
        constants = controller.model, controller.step_s, tuple(map(float, controller.setpoints))
        key = controller.form, kind_of(constants, self._uses, numbers), can_undo
        if key not in self._callbacks:
            self._callbacks[key] = _compile(*key)
        return self._callbacks[key], numbers


def _compile(form: Form, kind: Any, can_undo: bool) -> "Callback":
    """Its state is the integrator's memory, room for a copy of that, and the constants."""
    integrate, constants_at, size = (
        integrator(form),
        reader(kind, "record"),
        2 * len(form.is_complex),
    )
    kept = size if can_undo else 0

    def step(address: int, memory: Memory) -> bool:
        record = view(Record, address)
        model, step_s, setpoints = constants_at(memory, size + kept, record)
        if not is_plain(record, setpoints):
            return False
        if record.flags & OPEN:
            return True
        for k in range(kept):
            memory[size + k] = memory[k]
        try:
            is_done = integrate(model, record, memory, step_s, (record.flags & SWITCHED) != 0)
        except Exception:
            is_done = False
        if not is_done:
            for k in range(kept):
                memory[k] = memory[size + k]
        return is_done

    with ctrl_c_held():
        from dvoc.compiler.entry_points import callback

        return callback(step)


class Native(Controller):
    """It takes over from an interpreted controller, at any step."""

    def __init__(self, python: Interpreted, code: MachineCode) -> None:
        self.record, self._python, self._code = python.record, python, code
        self._is_users = self.is_watched = not is_built_in(type(python.law))
        self._memory = np.zeros(0, complex)
        self._load()
        if self.function and self._is_users and not self._passes_trial():
            self._give_up(_DIFFERS)

    def step(self) -> None:
        python = self._python
        if not self.function:
            python.step()
            return
        is_for_machine_code = is_plain(self.record, python.setpoints)
        if is_for_machine_code and call(self.function, address_of(self.record), self.state):
            return
        self._unload()
        python.step()
        if is_for_machine_code:
            self._give_up(_BEYOND)
        else:
            self._load()

    @contextmanager
    def running(self) -> Iterator[None]:
        """The compiler's checks do not reach into Numba's own forms of NumPy's functions."""
        if self.function and self._is_users:
            # The program may have changed a class attribute, or what a property reads.
            self._unload()
            self._load()
        yield
        if self.function and self._is_users:
            try:
                if not self._agrees(self.record.i):
                    place = place_of(self._python.law.rate)
                    raise RunError(f"{place}: {_DIFFERS}; NUMBA_DISABLE_JIT=1 runs it interpreted")
            except (InputError, RunError):
                self.function = 0
                raise

    def _load(self) -> None:
        """From the interpreted controller."""
        python = self._python
        try:
            callback, constants = self._code.of(python, can_undo=self._is_users)
        except CannotCompile as reason:
            self._give_up(f"it cannot be compiled: {reason}")
            return
        if name := callback.changed():
            self._give_up(f"{name} has changed during the run")
            return
        room = python.memory if self._is_users else []
        self._memory = np.array([*python.memory, *room, *constants], complex)
        self.function, self.state = callback.address, self._memory.ctypes.data

    def _unload(self) -> None:
        self._python.memory = self._memory[: len(self._python.memory)].tolist()

    def _give_up(self, reason: str) -> None:
        self.function = 0
        _say_once(f'law "{self._python.law.law}" runs interpreted, since {reason}')

    def _passes_trial(self) -> bool:
        try:
            return self._agrees(0.1 * self._python.model.rating_pu)
        except (InputError, RunError):
            return False

    def _agrees(self, i: complex) -> bool:
        """Whether one more compiled step gives Python's result, or none. Raises its mistake."""
        self._unload()
        python, memory = copy(self._python), self._memory.copy()
        python.memory, python.record = list(python.memory), Record.from_buffer_copy(self.record)
        trial = python.record
        trial.i, trial.flags, trial.p_trim, trial.v_trim = i, 0, 0, 0
        trial.p_set, trial.q_set, trial.v_set = python.setpoints
        record = Record.from_buffer_copy(trial)
        if not call(self.function, address_of(record), memory.ctypes.data):
            return True
        python.step()
        ours = [*memory[: len(python.memory)], record.v, record.slip]
        pythons = [*python.memory, trial.v, trial.slip]
        return bool(np.allclose(ours, pythons, 1e-9, 1e-12, equal_nan=True))


_say_once: Callable[[str], None] = cache(note)
