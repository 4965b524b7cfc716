"""A model as a controller, in Python. What a step means to a law is written here."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from dvoc.compiler.jit import inlined
from dvoc.control.controller import Controller
from dvoc.control.integrator import integrator
from dvoc.control.mistakes import blamed, mistake, no_number, place_of
from dvoc.control.model import Model, State, changed, layers
from dvoc.control.record import BLACK, MATCH, OPEN, SWITCHED, Record, Setpoints, setpoints_in
from dvoc.control.state import form_of


@inlined
def is_plain(record: Record, setpoints: Setpoints) -> bool:
    """Whether a model with these set-points has nothing to do but integrate."""
    return not record.flags & (MATCH | BLACK) and setpoints_in(record) == setpoints


def black_start_voltage(law: Model) -> complex:
    with blamed(law):
        return complex(law.voltage(law.black_start()))


class Interpreted(Controller):
    def __init__(self, model: Model, step_s: float, record: Record | None = None) -> None:
        self.model, self.form, self.step_s = model, form_of(model), step_s
        self.record = record or _record_for(model)
        self.memory = [0j] * (2 * len(self.form.is_complex))
        self._integrate = integrator(self.form)
        self._begin_in(self._ask(model.black_start))

    @property
    def law(self) -> Model:
        return layers(self.model)[-1]

    @property
    def setpoints(self) -> Setpoints:
        """Those for which the model's properties were worked out."""
        return self.model.p_set, self.model.q_set, self.model.v_set

    def step(self) -> None:
        record, model = self.record, self.model
        if record.p_low != model.p_low or record.p_high != model.p_high:
            # In place: no property depends on them, and they may change on every step.
            for layer in layers(model):
                vars(layer).update(p_low=record.p_low, p_high=record.p_high)
        has_jumped = bool(record.flags & SWITCHED)
        if not is_plain(record, self.setpoints):
            self._renew()
            has_jumped = True
        if record.flags & OPEN:
            return
        if not self._ask(self._integrate, self.model, record, self.memory, self.step_s, has_jumped):
            raise no_number(self.law)

    def _renew(self) -> None:
        record = self.record
        if setpoints_in(record) != self.setpoints:
            p, q, v = setpoints_in(record)
            self.model = self._ask(partial(changed, self.model, p_set=p, q_set=q, v_set=v))
        if record.flags & BLACK:
            self._begin_in(self._ask(self.model.black_start))
        elif record.flags & MATCH:
            # On a run's first step it is as if it had always run. On another its breaker closes.
            start = self.model.start if record.step == 0 else self.model.synchronised
            self._begin_in(self._ask(start, record.v_start, record.i, record.slip_start))

    def _begin_in(self, state: State) -> None:
        entries = self._ask(self.form.entries, state)
        self.memory[: len(entries)] = entries

    def _ask(self, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            return function(*arguments)
        except BaseException as error:
            raise mistake(error, type(self.law), place_of(self.law.rate)) from None


def _record_for(model: Model) -> Record:
    names = "p_set", "q_set", "v_set", "p_low", "p_high"
    return Record(slip=math.nan, **{name: getattr(model, name) for name in names})
