"""What is kept of a running plant, for those who record, show or watch it."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from dvoc.compiler.jit import inlined
from dvoc.network.algebra import apply, copy
from dvoc.network.arrays import Indices, Mask, Phasors, Reals
from dvoc.network.linear import group_islands
from dvoc.network.solver import Equations
from dvoc.plant.meters import Readings
from dvoc.plant.plant import Plant
from dvoc.plant.ramps import along
from dvoc.plant.step import Drives

# No multiple of 50 or 60 Hz is a harmonic of this rate. An odd stride also sees a ripple from step
# to step.
_WATCH_EVERY_S = 0.007
_SURVEY_EVERY_S = 0.1
_BUFFER_BYTES = 2**19
_ROWS, _SURVEYS, _ROW_DUE, _SURVEY_DUE = range(4)


def watch_stride(step_s: float) -> int:
    return max(0, math.floor(_WATCH_EVERY_S / step_s + 1e-9) - 1) | 1


class Samples(NamedTuple):
    """By row: the step, the units' voltages on it and before it, and all drivers' currents."""

    steps: Indices
    v: Phasors
    v_before: Phasors
    currents: Phasors
    readings: Phasors
    """As much of the plant's as the scenario needs."""
    terminals: Phasors
    """The voltage of each unit's bus, if anyone wants it."""

    @classmethod
    def of(cls, plant: Plant) -> Self:
        """Its present step alone."""
        terminals = Readings.of(plant.read_meters(), plant.scenario).u[_buses_of_units(plant)]
        signals = plant.v, plant.v_before, plant.currents, _needed(plant), terminals
        return cls(np.array([plant.step]), *(np.array([signal]) for signal in signals))

    def rows(self, which: slice) -> "Samples":
        columns: list[Any] = [column[which] for column in self]
        return Samples(*columns)

    @property
    def metered(self) -> Phasors:
        """The units' voltages where their meters are."""
        return self.readings[:, : self.v.shape[1]] if self.readings.shape[1] else self.v

    def then(self, later: "Samples") -> "Samples":
        columns: list[Any] = [np.concatenate(pair) for pair in zip(self, later, strict=True)]
        return Samples(*columns)

    def every(self, stride: int) -> "Samples":
        rows = np.flatnonzero(self.steps % stride == 0)
        columns: list[Any] = [column.take(rows, axis=0) for column in self]
        return Samples(*columns)


def _buses_of_units(plant: Plant) -> Indices:
    return plant.circuit.solver.network.grid.drivers.buses[: len(plant.v)]


def _needed(plant: Plant) -> Phasors:
    if plant.scenario.run.record:
        return plant.readings
    return plant.readings[: 4 * len(plant.v) * plant.scenario.has_devices]


class Layout(NamedTuple):
    """What holds from a step with events until the next."""

    step: int
    bus_islands: Indices
    driver_islands: Indices
    """Both are -1 for what is dead or open."""
    silent: set[str]
    setpoints: Reals
    """Each inverter's v*, and 1 for a source."""
    loaded: Mask
    black_starts: list[int]
    source_angles: Reals
    since: int
    """Their courses, and the step from which those count."""

    @classmethod
    def of(cls, plant: Plant) -> Self:
        network, inverters = plant.circuit.solver.network, plant.scenario.units
        loads = network.grid.loads
        return cls(
            plant.step,
            network.bus_islands,
            network.driver_islands,
            set(plant.silent),
            np.array([inverter.v for inverter in inverters] + [1] * len(plant.drives.angles)),
            (loads.admittances != 0) | (loads.closed & loads.varies),
            [index for index, start in plant.starts.items() if start.slip is None],
            plant.drives.angles,
            plant.drives.since,
        )

    def islands(self) -> list[Indices]:
        return group_islands(self.driver_islands)

    def source_phases(self, steps: Indices) -> Phasors:
        angles = along(self.source_angles.T, (steps - self.since)[:, None])
        return np.asarray(np.exp(1j * angles))


class Surveys(NamedTuple):
    """The buses' voltages, which take a solution of the network and so are taken less often."""

    steps: Indices
    voltages: Reals


class Batch(NamedTuple):
    """All that was sampled over some steps. Each layout's step has a survey."""

    samples: Samples
    surveys: Surveys
    layouts: list[Layout]


class Buffers(NamedTuple):
    samples: Samples
    readings: Phasors
    terminal_buses: Indices
    voltages: Phasors
    """Room for every node's."""
    survey_steps: Indices
    survey_voltages: Phasors
    strides: Indices
    survey_stride: int
    counts: Indices


def is_due(counts: Indices, step: int) -> bool:
    return bool(step >= counts[_ROW_DUE] or step >= counts[_SURVEY_DUE])


def sample(
    buffers: Buffers, drives: Drives, equations: Equations, currents: Phasors, step: int
) -> bool:
    """Keep what is due on this step. Give whether there is room for another."""
    counts, samples = buffers.counts, buffers.samples
    if step >= counts[_SURVEY_DUE]:
        buffers.survey_steps[counts[_SURVEYS]] = step
        apply(equations.voltages, equations.metered, buffers.survey_voltages[counts[_SURVEYS]])
        counts[_SURVEYS] += 1
        counts[_SURVEY_DUE] = step + buffers.survey_stride
    if step >= counts[_ROW_DUE]:
        row, wait = counts[_ROWS], buffers.strides[0]
        samples.steps[row] = step
        copy(samples.v[row], drives.e[: len(drives.v_before)])
        copy(samples.v_before[row], drives.v_before)
        copy(samples.currents[row], currents)
        copy(samples.readings[row], buffers.readings)
        if len(buffers.terminal_buses):
            apply(equations.voltages, equations.metered, buffers.voltages)
            for k in range(len(buffers.terminal_buses)):
                samples.terminals[row, k] = buffers.voltages[buffers.terminal_buses[k]]
        for stride in buffers.strides:
            wait = min(wait, stride - step % stride)
        counts[_ROWS], counts[_ROW_DUE] = row + 1, step + wait
    return has_room(buffers)


@inlined
def has_room(buffers: Buffers) -> bool:
    rows, surveys = buffers.counts[_ROWS], buffers.counts[_SURVEYS]
    return bool(rows < len(buffers.samples.steps) and surveys < len(buffers.survey_steps))


class Sampler:
    """Call `take` after each `Plant.measure`, and `hand_over` before the next if it has no room."""

    def __init__(self, plant: Plant, *strides: int, reads_terminals: bool = True) -> None:
        self.has_room = True
        self._plant = plant
        self._layouts: list[Layout] = []
        network, readings = plant.circuit.solver.network, _needed(plant)
        buses = _buses_of_units(plant) if reads_terminals else np.zeros(0, int)
        widths = [*map(len, (plant.v, plant.v_before, plant.currents, readings, buses))]
        rows, surveys = (2 + _BUFFER_BYTES // (16 * x) for x in (max(widths), network.size))
        signals = (np.zeros((rows, width), complex) for width in widths)
        self.buffers = Buffers(
            Samples(np.zeros(rows, int), *signals),
            readings,
            buses,
            np.zeros(network.size, complex),
            np.zeros(surveys, int),
            np.zeros((surveys, network.size), complex),
            np.array(sorted({watch_stride(network.grid.step_s), *strides})),
            plant.scenario.step_at(_SURVEY_EVERY_S),
            np.zeros(4, int),
        )

    def take(self) -> None:
        plant, buffers = self._plant, self.buffers
        if plant.eventful:
            buffers.counts[_SURVEY_DUE] = plant.step
            self._layouts.append(Layout.of(plant))
        if is_due(buffers.counts, plant.step):
            self.has_room = sample(
                buffers, plant.drives, plant.circuit.solver.equations, plant.currents, plant.step
            )

    def review(self) -> None:
        """After compiled code has sampled."""
        self.has_room = has_room(self.buffers)

    def hand_over(self) -> Batch:
        """What was taken since the last call."""
        buffers, buses = self.buffers, len(self._plant.scenario.bus_kv)
        rows, surveys = buffers.counts[:_ROW_DUE].tolist()
        buffers.counts[:_ROW_DUE], self.has_room = 0, True
        samples: list[Any] = [column[:rows].copy() for column in buffers.samples]
        voltages = np.abs(buffers.survey_voltages[:surveys, :buses])
        layouts, self._layouts = self._layouts, []
        return Batch(
            Samples(*samples), Surveys(buffers.survey_steps[:surveys].copy(), voltages), layouts
        )
