"""The inverter's compiled loop, for steps on shared memory that bring nothing but a current."""

import cmath
import logging
from array import array
from functools import cache
from typing import Any

import numpy as np

from dvoc.common.errors import InputError, RunError
from dvoc.compiler.jit import compile_for, compiled, inlined
from dvoc.compiler.machine import acquire, call, load_real, release, store_real
from dvoc.control.controller import CURRENT, LIMITS, VOLTAGE, Controller
from dvoc.control.controller import SLIP as OWN_SLIP
from dvoc.control.native import Callbacks, NativeControllers, compiled_controllers
from dvoc.link.frames import OPEN
from dvoc.link.signals import (
    ALPHA,
    ARRIVED,
    BETA,
    CLOSED,
    COUNT,
    FLAGS,
    P_HIGH,
    P_LOW,
    P_TRIM,
    SESSION,
    SLIP,
    STEP,
    V_TRIM,
    arrival,
    post,
)
from dvoc.link.slot import Slot

_NEVER = 2**62
_callbacks: Callbacks = {}
"""An inverter that is forked has its parent's."""

log = logging.getLogger(__name__)


def plain_steps(
    incoming: int,
    outgoing: int,
    bell: int,
    is_strict: bool,
    function: int,
    memory: Any,
    holding: int,
    cue: int,
    trim: complex,
    step_rad: float,
    step: int,
    until: int,
) -> tuple[int, int]:
    """Give the last step that it answered, and what came of its wait for the next frame."""
    turn = cmath.rect(1.0, step_rad * (step + 1))
    while True:
        outcome = arrival(incoming, acquire(outgoing + COUNT) + 1, bell, is_strict, True)
        if outcome != ARRIVED or acquire(incoming + STEP) != step + 1 or step + 1 >= until:
            return step, outcome
        if _pair(incoming + P_TRIM, incoming + V_TRIM) != trim:
            return step, outcome
        flags, v = acquire(incoming + FLAGS) ^ cue << 32, 0j
        if flags == 0:
            memory[CURRENT] = _pair(incoming + ALPHA, incoming + BETA) * turn.conjugate()
            memory[LIMITS] = _pair(incoming + P_LOW, incoming + P_HIGH)
            call(function, memory.ctypes.data)
            v = memory[VOLTAGE]
        if flags & ~OPEN or not cmath.isfinite(v):
            return step, outcome
        step += 1
        turn = cmath.rect(1.0, step_rad * (step + 1))
        release(outgoing + SESSION, acquire(incoming + SESSION))
        release(outgoing + STEP, step)
        release(outgoing + FLAGS, acquire(holding) << 32)
        store_real(outgoing + ALPHA, (v * turn).real)
        store_real(outgoing + BETA, (v * turn).imag)
        store_real(outgoing + SLIP, memory[OWN_SLIP].real)
        post(outgoing, bell, is_strict)


@inlined
def _pair(real: int, imaginary: int) -> complex:
    return complex(load_real(real), load_real(imaginary))


@cache
def _compile_loop() -> None:
    Slot.compile()
    compile_for(plain_steps, 0, 0, 0, False, 0, np.zeros(0, complex), 0, 0, 0j, 0.0, 0, 0)


class PlainSteps:
    def __init__(self, native: NativeControllers, step_rad: float) -> None:
        self._native: NativeControllers | None = native
        self._step_rad = step_rad

    @classmethod
    def of(cls, controller: Controller, step_rad: float) -> "PlainSteps | None":
        """Compile all that shared memory needs. None if the model must be interpreted."""
        _compile_loop()
        native = compiled_controllers([controller], _callbacks)
        return cls(native, step_rad) if native else None

    def take(
        self, slot: Slot, holding: "array[int]", cue: int, trim: complex, step: int, until: float
    ) -> tuple[int, bool]:
        """Give the last step answered, and whether a frame waits. Raises `EOFError` like a slot."""
        native, ends = self._native, (slot.incoming, slot.outgoing, slot.bell.fileno())
        if not native or not native.is_ready():
            return step, slot.wait(sleeps=True)
        law = int(native.functions[0]), native.memory[0], holding.buffer_info()[0], cue, trim
        try:
            with native.running():
                step, outcome = compiled(plain_steps)(
                    *ends, slot.is_strict, *law, self._step_rad, step, int(min(until, _NEVER))
                )
        except (InputError, RunError) as error:
            self._native = None
            # The frame of a step that has failed still waits, and the stepper tells its mistake.
            if not native.unanswered:
                log.warning("%s", error)
        if outcome == CLOSED:
            raise EOFError
        return step, outcome == ARRIVED
