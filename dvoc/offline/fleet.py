"""All of a grid's controllers in one process, as the offline simulator needs them."""

from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvoc.control.controller import Controller
from dvoc.control.vector import Vector

_FEWEST_WORTH_STACKING = 12


class Fleet:
    """Between events, the controllers of each law are stepped as one, on arrays."""

    def __init__(self, controllers: list[Controller]) -> None:
        self._controllers = controllers
        self._stacks: list[tuple[NDArray[np.int_], Controller]] = []
        self._may_stack = False

    def members(self) -> list[Controller]:
        """The single controllers, up to date, for the caller to change before the next step."""
        for indices, stack in self._stacks:
            for place, index in enumerate(indices):
                self._controllers[index].state = _entry(stack.state, place)
                self._controllers[index].last_rate = _entry(stack.last_rate, place)
        self._stacks, self._may_stack = [], False
        return self._controllers

    def advance(self, currents: NDArray[np.complex128]) -> NDArray[np.complex128]:
        if self._may_stack:
            self._stack()
        if not self._stacks:
            self._may_stack = len(self._controllers) >= _FEWEST_WORTH_STACKING
            return np.array([*map(Controller.advance, self._controllers, currents.tolist())])
        v = np.empty(len(self._controllers), complex)
        for indices, stack in self._stacks:
            v[indices] = stack.advance(currents[indices])  # type: ignore[arg-type]
        return v

    def _stack(self) -> None:
        self._may_stack = False
        kinds = [type(controller.law) for controller in self._controllers]
        for kind in dict.fromkeys(kinds):
            indices = np.flatnonzero([other is kind for other in kinds])
            group = [self._controllers[index] for index in indices]
            stack = Controller(group[0].law, group[0].step_rad)
            stack.law = kind(
                *(
                    _stacked([getattr(one.law, field.name) for one in group])
                    for field in fields(kind)
                    if field.init
                )
            )
            stack.state = _stacked([one.state for one in group])
            stack.last_rate = _stacked([one.last_rate for one in group])
            self._stacks.append((indices, stack))


def _stacked(values: list[Any]) -> Any:
    if isinstance(values[0], Vector):
        return Vector(*map(np.array, zip(*values, strict=True)))
    return np.array(values)


def _entry(stacked: Any, place: int) -> Any:
    if isinstance(stacked, Vector):
        return Vector(*(component[place].item() for component in stacked))
    return stacked[place].item()
