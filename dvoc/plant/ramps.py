"""What changes between events: ramps and profiles.

From one corner to the next each is linear in time, so a load that has both is a quadratic. A course
is the three coefficients of one, in the steps since it was drawn up.
"""

from typing import Any, NamedTuple

import numpy as np

from dvoc.compiler.jit import inlined
from dvoc.network.arrays import Grid, Phasors, Reals
from dvoc.scenario.events import Set
from dvoc.scenario.model import Scenario

NEVER = 2**62
"""As a step."""
OF_THE_NETWORK = ("p", "q", "r_pu", "x_pu")


@inlined
def along(course: Any, steps: Any) -> Any:
    return course[0] + steps * (course[1] + steps * course[2])


class Courses(NamedTuple):
    """A row for each part."""

    demands: Phasors
    impedances: Phasors
    """Of the drivers."""
    available: Reals
    """Of the units."""
    sizes: Reals
    turns: Reals
    """Of the sources' voltages; how far each has turned, in radians."""
    until: int


class _Ramp(NamedTuple):
    first: int
    last: int
    start: float


class Ramps:
    """A scenario holds the values at which they end."""

    def __init__(self) -> None:
        self._ramps: dict[tuple[str, str], _Ramp] = {}

    def begin(self, event: Set, before: Scenario, step: int) -> bool:
        """Each key moves from where it is. Gives whether that cuts a ramp short."""
        was_ramping = False
        for key in event.changes:
            was_ramping |= (event.target, key) in self._ramps
            if steps := before.step_at(event.ramp_s or 0):
                start, _ = self.line(before, event.target, key, step)
                self._ramps[event.target, key] = _Ramp(step, step + steps, start)
            else:
                self._ramps.pop((event.target, key), None)
        return was_ramping

    def end(self, step: int) -> bool:
        """Whether any has ended."""
        count = len(self._ramps)
        self._ramps = {key: ramp for key, ramp in self._ramps.items() if ramp.last > step}
        return len(self._ramps) < count

    @property
    def are_moving(self) -> bool:
        return bool(self._ramps)

    def varying(self) -> set[str]:
        """The parts whose admittance is moving."""
        return {name for name, key in self._ramps if key in OF_THE_NETWORK}

    def present(self, scenario: Scenario, step: int) -> Scenario:
        midway = (
            Set.model_construct(target=name, **{key: self.line(scenario, name, key, step)[0]})  # type: ignore[arg-type]
            for name, key in self._ramps
        )
        return scenario.after(midway).at(scenario.time_at(step))

    def courses(self, scenario: Scenario, grid: Grid, step: int) -> Courses:
        corners = [ramp.last for ramp in self._ramps.values()]

        def profile(name: str | None) -> Reals:
            value, slope, until_s = scenario.profile(name, scenario.time_at(step))
            if until_s < NEVER * grid.step_s:
                corners.append(max(step + 1, scenario.step_at(until_s)))
            return np.array([value, slope * grid.step_s])

        def line(name: str, key: str) -> Reals:
            return np.array(self.line(scenario, name, key, step))

        demands, impedances = map(_constant, (grid.loads.demands, grid.drivers.impedances))
        available = np.zeros((grid.unit_count, 3))
        sizes, turns = np.zeros((2, len(scenario.sources), 3))
        for k in np.flatnonzero(grid.loads.varies).tolist():
            load = scenario.loads[k]
            demand = line(load.name, "p") - 1j * line(load.name, "q")
            demands[k] = np.convolve(demand, profile(load.profile))
        for k, unit in enumerate(scenario.inverters):
            if unit.available:
                available[k, :2] = unit.rating_pu * profile(unit.available)
        for k, name in enumerate(grid.drivers.names[grid.unit_count :]):
            impedances[grid.unit_count + k, :2] = line(name, "r_pu") + 1j * line(name, "x_pu")
            sizes[k, :2], (f_hz, rise) = line(name, "v"), line(name, "f_hz")
            slips = np.array([f_hz / grid.frequency_hz - 1, rise / grid.frequency_hz / 2])
            turns[k, 1:] = slips * (grid.omega0 * grid.step_s)
        return Courses(demands, impedances, available, sizes, turns, min(corners, default=NEVER))

    def line(self, scenario: Scenario, name: str, key: str, step: int) -> tuple[float, float]:
        """A key's value, and its change in a step."""
        end = getattr(scenario.part(name), key)
        end = scenario.base.frequency_hz if end is None else end
        if not (ramp := self._ramps.get((name, key))):
            return end, 0.0
        slope = (end - ramp.start) / (ramp.last - ramp.first)
        return ramp.start + slope * (step - ramp.first), slope


def _constant(values: Phasors) -> Phasors:
    return np.asarray(values[:, None] * [1, 0, 0])
