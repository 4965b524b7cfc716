"""A model in discrete time."""

import cmath
from collections.abc import Callable, MutableSequence, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

from dvoc.compiler.jit import inlined
from dvoc.control.mistakes import mistake, no_number, place_of
from dvoc.control.model import Model, State, changed, layers
from dvoc.control.state import Form, form_of

# A controller's memory is complex numbers: these, its state, and then its last rate.
CURRENT, LIMITS, VOLTAGE, SLIP, STEP_S, HAS_HISTORY, STATE = range(7)
"""`LIMITS` is `p_low + j·p_high`."""

Memory = MutableSequence[complex]


class Start(NamedTuple):
    """Where a controller begins: matched to a live bus, or with no slip, on a dead one."""

    v: complex
    slip: float | None


def adams_bashforth(memory: Memory, rates: Sequence[complex]) -> None:
    """Two-step: second order, from one measurement per step. With no history it is Euler's."""
    size = len(rates)
    for k in range(size):
        last = memory[STATE + size + k] if memory[HAS_HISTORY].real else rates[k]
        memory[STATE + k] += (rates[k] * 3.0 - last) * (0.5 * memory[STEP_S].real)
        memory[STATE + size + k] = rates[k]
    memory[HAS_HISTORY] = 1


@lru_cache(maxsize=64)
def stepper(form: Form) -> Callable[[Any, Memory], None]:
    """From this step's current to the next one's voltage, for a model whose state has this form."""
    entries, state_at, is_complex = form.entries, form.state_at, form.is_complex

    @inlined
    def step(model: Any, memory: Memory) -> None:
        rates = entries(model.rate(state_at(memory, STATE), memory[CURRENT]))
        for k in range(len(rates)):
            if not cmath.isfinite(rates[k]) or (rates[k].imag != 0 and not is_complex[k]):
                memory[VOLTAGE] = cmath.nan
                return
        adams_bashforth(memory, rates)
        state = state_at(memory, STATE)
        memory[VOLTAGE], memory[SLIP] = complex(model.voltage(state)), model.slip(state)

    return step


class Controller:
    """It works in the rotating frame, so the rotation itself is exact.

    Wherever the rate jumps, the history is dropped and one Euler step is taken.
    """

    def __init__(self, model: Model, step_s: float) -> None:
        self.model, self.form = model, form_of(model)
        self.memory = [0j] * (STATE + 2 * len(self.form.is_complex))
        self.memory[STEP_S], self.memory[LIMITS] = step_s, complex(model.p_low, model.p_high)
        self._limits = self.memory[LIMITS]
        self._step = stepper(self.form)
        self.start(Start(model.v0, None), 0j)

    def start(self, start: Start, i: complex, step: int = 0) -> None:
        """On a run's first step it is as if it had always run; on another its breaker closes."""
        (v, slip), model = start, self.model
        matched = model.synchronised if step else model.start
        state = self._ask(model.black_start) if slip is None else self._ask(matched, v, i, slip)
        entries = self._ask(self.form.entries, state)
        self.memory[STATE : STATE + len(entries)] = entries
        self.restart()

    def restart(self) -> None:
        self.memory[HAS_HISTORY] = 0j

    def dispatch(self, p: float, q: float, v: float) -> None:
        model = self.model
        if (p, q, v) != (model.p_set, model.q_set, model.v_set):
            self.model = self._ask(partial(changed, model, p_set=p, q_set=q, v_set=v))
            self.restart()

    def limit(self, limits: complex) -> None:
        """In place: no property depends on them, and they may change on every step."""
        self.memory[LIMITS] = limits
        if limits != self._limits:
            self._limits = limits
            for layer in layers(self.model):
                vars(layer).update(p_low=limits.real, p_high=limits.imag)

    def advance(self, i: complex) -> complex:
        """Take the current at this step; give the voltage at the next."""
        self.memory[CURRENT] = i
        self._ask(self._step, self.model, self.memory)
        if not cmath.isfinite(v := self.memory[VOLTAGE]):
            raise no_number(self.law)
        return v

    @property
    def v(self) -> complex:
        """What the last step gave."""
        return self.memory[VOLTAGE]

    @property
    def slip(self) -> float:
        return self.memory[SLIP].real

    @property
    def law(self) -> Model:
        return layers(self.model)[-1]

    def voltage(self) -> complex:
        return complex(self._ask(self.model.voltage, self._state()))

    def _state(self) -> State:
        return self.form.state_at(self.memory, STATE)

    def _ask(self, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            return function(*arguments)
        except BaseException as error:
            raise mistake(error, type(self.law), place_of(self.law.rate)) from None
