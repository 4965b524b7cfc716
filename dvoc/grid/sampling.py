"""What is kept of a running plant, for those who record, show or watch it."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dvoc.grid.network import Phasors, Reals, group_islands
from dvoc.grid.plant import DIVERGED_ABOVE_PU, Plant
from dvoc.scenario.model import Scenario

# No multiple of 50 or 60 Hz is a harmonic of this rate. An odd stride also sees a ripple from step
# to step.
_WATCH_EVERY_S = 0.007
_SURVEY_EVERY_S = 0.1


def watch_stride(grid: Scenario) -> int:
    return max(0, math.floor(_WATCH_EVERY_S / grid.run.step_s + 1e-9) - 1) | 1


class Samples(NamedTuple):
    """By row: the step, the inverters' voltages on it and before it, and all drivers' currents."""

    steps: NDArray[np.int64]
    v: Phasors
    v_before: Phasors
    currents: Phasors

    @classmethod
    def unpack(cls, data: bytes | bytearray, grid: Scenario) -> Self:
        n = len(grid.inverters)
        rows: Phasors = np.frombuffer(data, complex).reshape(-1, 1 + 3 * n + len(grid.sources))
        return cls(rows.view("<i8")[:, 0], *np.split(rows[:, 1:], [n, 2 * n], axis=1))

    def rows(self, which: slice | NDArray[np.bool_]) -> "Samples":
        return Samples(self.steps[which], self.v[which], self.v_before[which], self.currents[which])

    def then(self, later: "Samples") -> "Samples":
        columns: list[Any] = [np.concatenate(pair) for pair in zip(self, later, strict=True)]
        return Samples(*columns)

    def every(self, stride: int) -> "Samples":
        return self.rows(self.steps % stride == 0)

    def bounded(self) -> "Samples":
        """Up to the first row that has diverged."""
        return self.rows(np.logical_and.accumulate((abs(self.v) < DIVERGED_ABOVE_PU).all(axis=1)))


def pack_sample(plant: Plant) -> bytes:
    """Raw bytes, since pickling an array would take as long as a step."""
    signals = plant.v.tobytes() + plant.v_before.tobytes() + plant.currents.tobytes()
    return plant.step.to_bytes(16, "little") + signals


class Layout(NamedTuple):
    """What holds from a step with events until the next."""

    step: int
    bus_islands: NDArray[np.int_]
    driver_islands: NDArray[np.int_]
    """Both are -1 for what is dead or open."""
    setpoints: Reals
    """Each inverter's v*, and 1 for a source."""
    loaded: list[bool]
    black_starts: list[int]
    source_angles: Reals
    source_turns: Reals
    """Radians in a step."""

    @classmethod
    def of(cls, plant: Plant) -> Self:
        grid, network = plant.grid, plant.circuit.solver.network
        return cls(
            plant.step,
            network.islands[: len(network.bus)],
            network.driver_islands,
            np.array([inverter.v for inverter in grid.inverters] + [1] * len(grid.sources)),
            [load.closed and bool(load.p or load.q) for load in grid.loads],
            [index for index, start in plant.starts.items() if start.slip is None],
            plant.sources.angles(plant.step),
            plant.sources.slips * (grid.omega0 * grid.run.step_s),
        )

    def islands(self) -> list[NDArray[np.int_]]:
        return group_islands(self.driver_islands)

    def source_phases(self, steps: NDArray[np.int64]) -> Phasors:
        angles = self.source_angles + np.outer(steps - self.step, self.source_turns)
        return np.asarray(np.exp(1j * angles))


class Survey(NamedTuple):
    """The buses' voltages, which take a solution of the network and so are taken less often."""

    step: int
    voltages: Reals
    layout: Layout | None


class Sampler:
    """Call `take` after `Plant.measure`, on each step that is `due` or eventful."""

    def __init__(self, plant: Plant, *strides: int) -> None:
        self.due = 0
        self._plant = plant
        self._strides = {watch_stride(plant.grid), *strides}
        self._survey_stride = plant.grid.step_at(_SURVEY_EVERY_S)
        self._next_survey = 0
        self._samples = bytearray()
        self._surveys: list[Survey] = []

    def take(self) -> None:
        plant, step = self._plant, self._plant.step
        if plant.eventful or step >= self._next_survey:
            self._next_survey = step + self._survey_stride
            voltages: Reals = np.abs(plant.circuit.solver.voltages()[: len(plant.grid.bus_kv)])
            self._surveys.append(
                Survey(step, voltages, Layout.of(plant) if plant.eventful else None)
            )
        if step == self.due:
            self._samples += pack_sample(plant)
            self.due = step + min([stride - step % stride for stride in self._strides])

    def hand_over(self) -> tuple[bytearray, list[Survey]]:
        """The packed samples and the surveys since the last call."""
        taken = self._samples, self._surveys
        self._samples, self._surveys = bytearray(), []
        return taken
