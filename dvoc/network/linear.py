"""The linear network between two switchings: its islands, its matrices and their factors."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dvoc.common.errors import InputError
from dvoc.network.algebra import LinearMap, Matrix, dense, factors_of, scattered
from dvoc.network.arrays import Grid, Indices, Phasors, Reals, components
from dvoc.network.exports import damping_of

_LARGEST_DENSE = 64
_RESONANT_GAIN = 1e7


class Network:
    """Nodes are the buses, then one behind each driver's impedance.

    Each driver imposes a voltage `e`. Branches are the lines, then the drivers' impedances. An
    open part keeps its place, with no admittance.

    An inductive branch has the impedance `r + x·(j + s)`. So `s` is 0 for phasors at nominal
    frequency, `j·slip` at another, and real for an integration rule. It may differ by bus.

    If it is `damped`, its matrix also holds the damping of the buses that export.
    """

    def __init__(self, grid: Grid, s: complex | Phasors = 0, damped: bool = False) -> None:
        self.grid = grid
        lines, drivers, buses = grid.lines, grid.drivers, len(grid.buses.names)
        behind = np.flatnonzero(drivers.impedances)
        self.size = buses + len(behind)
        self.terminals = drivers.buses.copy()
        self.terminals[behind] = np.arange(buses, self.size)
        self.starts = np.concatenate([lines.starts, self.terminals[behind]])
        self.ends = np.concatenate([lines.ends, drivers.buses[behind]])
        self.taps = np.concatenate([lines.taps, np.ones(len(behind))])
        self.in_service = np.concatenate([lines.closed, drivers.closed[behind]])
        impedances = np.concatenate([lines.impedances, drivers.impedances[behind]])
        self.inductances = np.maximum(impedances.imag, 0)
        operator = np.broadcast_to(s, buses)[self.ends]
        self.series = self.in_service / (impedances + self.inductances * operator)
        self.shunts = self._shunts()
        self.islands = self._islands()
        """By node. An island with no driver is dead, and is numbered -1."""
        self._closed = np.flatnonzero(drivers.closed)
        self._driven = self.terminals[self._closed]
        self.is_free = self.islands >= 0
        """By node: it is live, and no driver imposes its voltage."""
        self.is_free[self._driven] = False
        self._free = np.flatnonzero(self.is_free)
        self.damping = np.where(self.is_free & damped, damping_of(self.shunts.real), 0)
        self.matrix = self._matrix(self.shunts + self.damping)
        """The nodes' admittance matrix."""
        self._factorise()

    def scattered(self, values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Matrix:
        """A matrix with these entries, in whichever form suits a network of this size."""
        return scattered(values, rows, columns, shape, dense=self.size <= _LARGEST_DENSE)

    def incidence(self, first_row: int = 0) -> Matrix:
        """Times the node voltages, the voltage across each branch's series impedance."""
        branches = first_row + np.tile(np.arange(len(self.starts)), 2)
        weights = np.concatenate([1 / self.taps, -np.ones(len(self.ends))])
        shape = first_row + len(self.starts), self.size
        return self.scattered(weights, branches, np.concatenate([self.starts, self.ends]), shape)

    def response(self, injection: Matrix) -> LinearMap:
        """The nodes' voltages from a vector that begins with `e` and drives `injection`."""
        imposed = self.scattered(1, self._driven, self._closed, injection.shape)
        if not self._factors:
            return LinearMap(imposed)
        free = self._free
        spread = self.scattered(1, free, np.arange(len(free)), (self.size, len(free)))
        return LinearMap(
            imposed, spread, self._factors, injection[free] - self.matrix[free] @ imposed
        )

    def at_drivers(self, first_row: int, rows: int) -> Matrix:
        """Picks each closed driver's entry out of the nodes'."""
        return self.scattered(1, first_row + self._closed, self._driven, (rows, self.size))

    def voltages(self, e: Phasors) -> Phasors:
        """Every node's. Columns are cases."""
        return self._by_driver(e)

    @cached_property
    def admittance(self) -> Phasors:
        """The dense `Y` of `i = Y·e`, as the drivers see the network."""
        count = len(self.terminals)
        voltages = self.voltages(np.eye(count, dtype=complex))
        return np.asarray(self.at_drivers(0, count) @ self.matrix @ voltages)

    def reduced(self, a: Phasors, b: Phasors) -> Reals:
        """∂i/∂e in real form, when each node also draws `a·du + b·conj(du)`."""
        entries, nodes = sparse.coo_array(self.matrix), np.arange(self.size)
        y = np.concatenate([entries.data, a])
        mirrored = np.concatenate([np.zeros(entries.nnz), b])
        rows, columns = (2 * np.concatenate([x, nodes]) for x in (entries.row, entries.col))
        plus, minus = y + mirrored, y - mirrored
        values = np.concatenate([plus.real, -minus.imag, plus.imag, minus.real])
        rows = np.concatenate([rows, rows, rows + 1, rows + 1])
        columns = np.concatenate([columns, columns + 1] * 2)
        matrix = self.scattered(values, rows, columns, (2 * self.size, 2 * self.size)).real
        free, driven, closed = map(_pairs, (self._free, self._driven, self._closed))
        driven_rows, free_rows = matrix[driven], matrix[free]
        seen = dense(driven_rows[:, driven])
        if len(free):
            factors = factors_of(free_rows[:, free])
            seen = seen - driven_rows[:, free] @ factors.solve(dense(free_rows[:, driven]))
        whole = np.zeros((2 * len(self.terminals),) * 2)
        whole[np.ix_(closed, closed)] = seen
        return whole

    @property
    def bus_islands(self) -> Indices:
        return self.islands[: len(self.grid.buses.names)]

    @property
    def driver_islands(self) -> Indices:
        """By driver; -1 for an open one."""
        drivers = self.grid.drivers
        return np.where(drivers.closed, self.islands[drivers.buses], -1)

    def _shunts(self) -> Phasors:
        buses, lines, loads = self.grid.buses, self.grid.lines, self.grid.loads
        shunts: Phasors = np.concatenate([buses.shunts, np.zeros(self.size - len(buses.names))])
        charging = 0.5j * lines.charging * lines.closed
        np.add.at(shunts, loads.buses, loads.admittances)
        np.add.at(shunts, lines.starts, charging / abs(lines.taps) ** 2)
        np.add.at(shunts, lines.ends, charging)
        return shunts

    def _islands(self) -> Indices:
        labels = components(self.starts[self.in_service], self.ends[self.in_service], self.size)
        is_live = np.zeros(self.size, bool)
        is_live[labels[self.terminals[self.grid.drivers.closed]]] = True
        return np.where(is_live[labels], labels, -1)

    def _matrix(self, shunts: Phasors) -> Matrix:
        a, b, y, nodes = self.starts, self.ends, self.series, np.arange(self.size)
        taps: Any = self.taps
        entries = np.concatenate([y / abs(taps) ** 2, -y / taps.conj(), -y / taps, y, shunts])
        rows, columns = np.concatenate([a, a, b, b, nodes]), np.concatenate([a, b, a, b, nodes])
        return self.scattered(entries, rows, columns, (self.size, self.size))

    def _factorise(self) -> None:
        count, self._factors = len(self.terminals), None
        if len(self._free):
            inner = self.matrix[self._free][:, self._free]
            try:
                self._factors = factors_of(inner)
            except RuntimeError:
                # Exactly singular. With a trace of damping, the test below can say where.
                damping = sparse.eye_array(len(self._free)) * (1e-13 * max(abs(inner).max(), 1))
                self._factors = factors_of(inner + damping)
        nothing = np.zeros(0, int)
        self._by_driver = self.response(self.scattered(0, nothing, nothing, (self.size, count)))
        # Drivers of unlike phase, so that no mode goes unexcited by symmetry.
        gains = abs(self.voltages(np.exp(1j * np.arange(count))[:, None]))
        if not gains.max() < _RESONANT_GAIN:
            names = self.grid.buses.names
            bus = names[gains[: len(names)].argmax()]
            raise InputError(f'the network has no solution: it resonates at bus "{bus}"')


def group_islands(labels: Indices) -> list[Indices]:
    """From `driver_islands`, the closed drivers of each live island, inverters first."""
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels[labels >= 0])]


def _pairs(indices: Indices) -> Indices:
    return (2 * indices[:, None] + np.arange(2)).ravel()


def real_form(matrix: Phasors) -> Reals:
    """A complex matrix as it acts on vectors of interleaved real and imaginary parts."""
    real = np.empty((2 * matrix.shape[0], 2 * matrix.shape[1]))
    real[::2, ::2] = real[1::2, 1::2] = matrix.real
    real[1::2, ::2], real[::2, 1::2] = matrix.imag, -matrix.imag
    return real
