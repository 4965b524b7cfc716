"""The inverter's compiled loop, for steps on shared memory that bring nothing but a current."""

import cmath
from array import array
from functools import cache
from typing import Any

import numpy as np

from dvoc.compiler.jit import compile_for, compiled
from dvoc.compiler.machine import acquire, call, load_real, release, store_real
from dvoc.control.controller import CURRENT, VOLTAGE, Controller
from dvoc.control.native import NativeControllers, compiled_controllers
from dvoc.link.frames import OPEN
from dvoc.link.signals import (
    ALPHA,
    ARRIVED,
    BETA,
    CLOSED,
    COUNT,
    FLAGS,
    SESSION,
    STEP,
    arrival,
    post,
)
from dvoc.link.slot import Slot

_NEVER = 2**62
_addresses: dict[object, int] = {}
"""An inverter that is forked has its parent's."""


def plain_steps(
    incoming: int,
    outgoing: int,
    bell: int,
    is_strict: bool,
    function: int,
    memory: Any,
    holding: int,
    cue: int,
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
        flags, v = acquire(incoming + FLAGS) ^ cue << 32, 0j
        if flags == 0:
            memory[CURRENT] = (
                complex(load_real(incoming + ALPHA), load_real(incoming + BETA)) * turn.conjugate()
            )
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
        post(outgoing, bell, is_strict)


@cache
def _compile_loop() -> None:
    Slot.compile()
    compile_for(plain_steps, 0, 0, 0, False, 0, np.zeros(0, complex), 0, 0, 0.0, 0, 0)


class PlainSteps:
    def __init__(self, native: NativeControllers, step_rad: float) -> None:
        self._native, self._step_rad = native, step_rad

    @classmethod
    def of(cls, controller: Controller, step_rad: float) -> "PlainSteps | None":
        """Compile all that shared memory needs. None if the model must be interpreted."""
        _compile_loop()
        native = compiled_controllers([controller], _addresses)
        return cls(native, step_rad) if native else None

    def take(
        self, slot: Slot, holding: "array[int]", cue: int, step: int, until: float
    ) -> tuple[int, bool]:
        """Give the last step answered, and whether a frame waits. Raises `EOFError` like a slot."""
        native, ends = self._native, (slot.incoming, slot.outgoing, slot.bell.fileno())
        with native.running():
            law = int(native.functions[0]), native.memory[0], holding.buffer_info()[0], cue
            step, outcome = compiled(plain_steps)(
                *ends, slot.is_strict, *law, self._step_rad, step, int(min(until, _NEVER))
            )
        if outcome == CLOSED:
            raise EOFError
        return step, outcome == ARRIVED
