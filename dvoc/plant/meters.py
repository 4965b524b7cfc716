"""The voltage of every bus and the current of every part, from the network's last solution."""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from dvoc.network.algebra import apply, copy
from dvoc.network.arrays import Phasors, Records
from dvoc.network.circuit import Circuit
from dvoc.network.ports import CONSTANT_POWER_ABOVE_PU
from dvoc.network.solver import Equations
from dvoc.plant.ramps import along
from dvoc.scenario.model import Scenario

_LINE = np.dtype(
    [("start", int), ("end", int), ("series", complex), ("per_tap", complex), ("shunt", complex)]
)
_LOAD = np.dtype([("bus", int), ("closed", bool), ("holds_power", bool)], align=True)


class Readings(NamedTuple):
    """Views of one row of numbers, or of a table of such rows. A short row lacks the last ones."""

    metered: Phasors
    """By unit, the voltage to which its readings refer; 0 while it is open."""
    slips: Phasors
    """NaN for one that does not tell."""
    socs: Phasors
    available: Phasors
    currents: Phasors
    """Out of each driver, into each line at its `from` end, and into each load."""
    u: Phasors
    """By node."""

    @classmethod
    def of(cls, values: Phasors, scenario: Scenario) -> Self:
        edges = accumulate([0, *[len(scenario.units)] * 4, len(scenario.places)])
        return cls(*(values[..., start:end] for start, end in pairwise([*edges, None])))

    def flows(self, scenario: Scenario, table: str) -> tuple[Phasors, Phasors]:
        """The voltages and currents of its lines, loads or sources."""
        parts = getattr(scenario, table)
        buses = [scenario.bus_index[part.buses[0]] for part in parts]
        first = first_current(scenario, table)
        return self.u[..., buses], self.currents[..., first : first + len(parts)]


def first_current(scenario: Scenario, table: str) -> int:
    order = "inverters", "generators", "sources", "lines", "loads"
    return sum(len(getattr(scenario, earlier)) for earlier in order[: order.index(table)])


class Meters(NamedTuple):
    u: Phasors
    currents: Phasors
    of_drivers: Phasors
    of_branches: Phasors
    """The circuit's own currents. Static lines have none."""
    lines: Records
    loads: Records
    demands: Phasors

    @classmethod
    def of(cls, circuit: Circuit, readings: Readings, demands: Phasors) -> Self:
        network = circuit.solver.network
        lines, loads = network.grid.lines, network.grid.loads
        series, shunts = network.series[: len(lines.ends)], 0.5j * lines.charging * lines.closed
        return cls(
            readings.u,
            readings.currents,
            circuit.solver.i,
            circuit.branches.currents if circuit.branches else np.zeros(0, complex),
            records(_LINE, lines.starts, lines.ends, series, 1 / lines.taps, shunts),
            records(_LOAD, loads.buses, loads.closed, loads.holds_power),
            demands,
        )


def records(kind: np.dtype[Any], *columns: Any) -> Records:
    """Fields that are not given are 0."""
    table = np.zeros(len(columns[0]), kind)
    for name, column in zip(kind.names or (), columns, strict=False):
        table[name] = column
    return table


def read_meters(meters: Meters, equations: Equations, steps: int) -> None:
    """So many steps into the loads' courses."""
    u, first = meters.u, len(meters.of_drivers)
    apply(equations.voltages, equations.metered, u)
    copy(meters.currents, meters.of_drivers)
    for k in range(len(meters.lines)):
        line = meters.lines[k]
        behind_tap = u[line["start"]] * line["per_tap"]
        through = line["series"] * (behind_tap - u[line["end"]])
        if len(meters.of_branches):
            through = meters.of_branches[k]
        i = through + line["shunt"] * behind_tap
        meters.currents[first + k] = i * line["per_tap"].conjugate()
    first += len(meters.lines)
    for k in range(len(meters.loads)):
        load = meters.loads[k]
        v = u[load["bus"]]
        square = max(v.real**2 + v.imag**2, CONSTANT_POWER_ABOVE_PU**2)
        scale = load["closed"] * (1 / square if load["holds_power"] else 1.0)
        meters.currents[first + k] = along(meters.demands[k], steps) * v * scale
