"""The linear network between two switchings: its islands, its matrices and their factors."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from dvoc.common.errors import InputError
from dvoc.scenario.events import Fault
from dvoc.scenario.model import Scenario
from dvoc.scenario.parts import Line

Phasors = NDArray[np.complex128]
Reals = NDArray[np.float64]

BOLTED_PU = 1e-6
"""The resistance that stands for a fault of none."""
_LARGEST_DENSE = 4096
_RESONANT_GAIN = 1e7


class Network:
    """Nodes are the buses, then one behind each driver's impedance.

    Drivers are the inverters, then the sources: each imposes a voltage `e`. Branches are the
    lines, then the drivers' impedances. An open part keeps its place, with no admittance.

    An inductive branch has the impedance `r + x·(j + s)`. So `s` is 0 for phasors at nominal
    frequency, `j·slip` at another, and real for an integration rule. It may differ by bus.
    """

    def __init__(
        self, grid: Scenario, faults: Sequence[Fault] = (), s: complex | Phasors = 0
    ) -> None:
        self.grid = grid
        self.bus = {name: index for index, name in enumerate(grid.bus_kv)}
        self.drivers = grid.drivers
        self.closed = np.array([driver.closed for driver in self.drivers])
        self.driver_buses = np.array([self.bus[driver.bus] for driver in self.drivers])
        behind = np.flatnonzero([driver.impedance for driver in self.drivers])
        self.size = len(self.bus) + len(behind)
        self.terminals = self.driver_buses.copy()
        self.terminals[behind] = np.arange(len(self.bus), self.size)

        lines, own = grid.lines, [self.drivers[index] for index in behind]
        self.starts = np.array(
            [*(self.bus[x.from_bus] for x in lines), *self.terminals[behind]], int
        )
        self.ends = np.array(
            [*(self.bus[x.to_bus] for x in lines), *self.driver_buses[behind]], int
        )
        self.taps = np.ones(len(self.starts), complex)
        self.taps[: len(lines)] = taps_of(lines)
        self.impedances = np.array([*grid.line_impedances, *(x.impedance for x in own)], complex)
        self.inductances = np.maximum(self.impedances.imag, 0)
        self.in_service = np.array([x.closed for x in lines] + [x.closed for x in own], bool)
        operator = np.broadcast_to(s, len(self.bus))[self.ends]
        self.series = self.in_service / (self.impedances + self.inductances * operator)
        self.shunts = self._shunts(faults)
        self.islands = self._islands()
        """By node. An island with no driver is dead, and is numbered -1."""
        self._driven = self.terminals[self.closed]
        is_free = self.islands >= 0
        is_free[self._driven] = False
        self._free = np.flatnonzero(is_free)
        self._factorise()

    @cached_property
    def incidence(self) -> "sparse.csr_array[np.complex128]":
        """Times the node voltages, the voltage across each branch's series impedance."""
        branches = np.tile(np.arange(len(self.starts)), 2)
        weights: Phasors = np.concatenate([1 / self.taps, -np.ones(len(self.ends))])
        return sparse.csr_array(
            (weights, (branches, np.concatenate([self.starts, self.ends]))),
            shape=(len(self.starts), self.size),
        )

    @cached_property
    def matrix(self) -> "sparse.csr_array[np.complex128]":
        """The nodes' admittance matrix."""
        a, b, y, taps, nodes = self.starts, self.ends, self.series, self.taps, np.arange(self.size)
        entries = [y / abs(taps) ** 2, -y / taps.conj(), -y / taps, y, self.shunts]
        places = np.concatenate([a, a, b, b, nodes]), np.concatenate([a, b, a, b, nodes])
        return sparse.csr_array((np.concatenate(entries), places), shape=(self.size, self.size))

    def voltages(self, e: Phasors, injected: Phasors | None = None) -> Phasors:
        """Every node's voltage, given currents injected into the nodes. Columns are cases."""
        u = np.zeros((self.size, *e.shape[1:]), complex)
        u[self._driven] = imposed = e[self.closed]
        if self._factors is not None:
            known = self._coupling @ imposed
            u[self._free] = self._factors.solve(
                known if injected is None else known + injected[self._free]
            )
        return u

    def currents(self, u: Phasors, injected: Phasors | None = None) -> Phasors:
        """The current that leaves each driver."""
        i = np.zeros((len(self.drivers), *u.shape[1:]), complex)
        outflow = self._outflow @ u
        i[self.closed] = outflow if injected is None else outflow - injected[self._driven]
        return i

    def reduced(self, a: Phasors, b: Phasors) -> Reals:
        """∂i/∂e in real form, when each node also draws `a·du + b·conj(du)`."""
        entries, nodes = self.matrix.tocoo(), np.arange(self.size)
        y = np.concatenate([entries.data, a])
        mirrored = np.concatenate([np.zeros(entries.nnz), b])
        rows, columns = (2 * np.concatenate([x, nodes]) for x in (entries.row, entries.col))
        plus, minus = y + mirrored, y - mirrored
        values: Reals = np.concatenate([plus.real, -minus.imag, plus.imag, minus.real])
        places = (
            np.concatenate([rows, rows, rows + 1, rows + 1]),
            np.concatenate([columns, columns + 1] * 2),
        )
        matrix = compact(sparse.coo_array((values, places), shape=(2 * self.size,) * 2))
        free, driven, closed = map(_pairs, (self._free, self._driven, np.flatnonzero(self.closed)))
        driven_rows, free_rows = matrix[driven], matrix[free]
        seen = _dense(driven_rows[:, driven])
        if len(free):
            factors = _factors_of(sparse.csc_array(free_rows[:, free]))
            seen -= driven_rows[:, free] @ factors.solve(_dense(free_rows[:, driven]))
        whole = np.zeros((2 * len(self.drivers),) * 2)
        whole[np.ix_(closed, closed)] = seen
        return whole

    @cached_property
    def admittance(self) -> Phasors:
        """The dense `Y` of `i = Y·e`, as the drivers see the network."""
        return self.currents(self.voltages(np.eye(len(self.drivers), dtype=complex)))

    @property
    def driver_islands(self) -> NDArray[np.int_]:
        """By driver; -1 for an open one."""
        return np.where(self.closed, self.islands[self.driver_buses], -1)

    def _shunts(self, faults: Sequence[Fault]) -> Phasors:
        shunts = np.zeros(self.size, complex)
        for bus in self.grid.buses:
            shunts[self.bus[bus.name]] += complex(bus.g_pu, bus.b_pu)
        for load in self.grid.loads:
            shunts[self.bus[load.bus]] += complex(load.p, -load.q) * load.closed
        for line in self.grid.lines:
            if line.b_pu and line.closed:
                shunts[self.bus[line.from_bus]] += 0.5j * line.b_pu / line.ratio**2
                shunts[self.bus[line.to_bus]] += 0.5j * line.b_pu
        for fault in faults:
            impedance = complex(fault.r_pu, fault.x_pu)
            shunts[self.bus[fault.target]] += 1 / max(impedance, BOLTED_PU, key=abs)
        return shunts

    def _islands(self) -> NDArray[np.int_]:
        edges = self.starts[self.in_service], self.ends[self.in_service]
        graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(self.size, self.size))
        _, labels = connected_components(graph, directed=False)
        return np.where(np.isin(labels, labels[self.terminals[self.closed]]), labels, -1)

    def _factorise(self) -> None:
        matrix = compact(self.matrix)
        free_rows = matrix[self._free]
        self._outflow = matrix[self._driven]
        self._coupling = -free_rows[:, self._driven]
        self._factors = None
        if not len(self._free):
            return
        inner = sparse.csc_array(free_rows[:, self._free])
        try:
            self._factors = _factors_of(inner)
        except RuntimeError:
            # Exactly singular. With a trace of damping, the test below can say where.
            damping = sparse.eye_array(len(self._free)) * (1e-13 * max(abs(inner).max(), 1))
            self._factors = _factors_of(sparse.csc_array(inner + damping))
        # Drivers of unlike phase, so that no mode goes unexcited by symmetry.
        gains = abs(self.voltages(np.exp(1j * np.arange(len(self.drivers)))))
        if not gains.max() < _RESONANT_GAIN:
            bus = list(self.bus)[gains[: len(self.bus)].argmax()]
            raise InputError(f'the network has no solution: it resonates at bus "{bus}"')


def _factors_of(matrix: Any) -> "SuperLU[Any]":
    """The pattern is symmetric, which this ordering turns into sparser factors."""
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)


def _dense(matrix: Any) -> Any:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _pairs(indices: NDArray[np.int_]) -> NDArray[np.int_]:
    return (2 * indices[:, None] + np.arange(2)).ravel()


def group_islands(labels: NDArray[np.int_]) -> list[NDArray[np.int_]]:
    """From `driver_islands`, the closed drivers of each live island, inverters first."""
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels[labels >= 0])]


def taps_of(lines: Sequence[Line]) -> Phasors:
    shifts = np.radians([line.shift_deg for line in lines])
    return np.asarray(np.array([line.ratio for line in lines]) * np.exp(1j * shifts))


def compact(matrix: Any) -> Any:
    """The sparse matrix in whichever form multiplies faster."""
    rows, columns = matrix.shape
    return matrix.toarray() if rows * columns <= _LARGEST_DENSE else sparse.csr_array(matrix)


def real_form(matrix: Phasors) -> Reals:
    """A complex matrix as it acts on vectors of interleaved real and imaginary parts."""
    real = np.empty((2 * matrix.shape[0], 2 * matrix.shape[1]))
    real[::2, ::2] = real[1::2, 1::2] = matrix.real
    real[1::2, ::2], real[::2, 1::2] = matrix.imag, -matrix.imag
    return real
