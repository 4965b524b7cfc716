"""The network's solution at one instant, with what is not linear in it."""

from typing import NamedTuple

import numpy as np

from dvoc.common.errors import RunError
from dvoc.compiler.jit import inlined
from dvoc.control.model import UNLIMITED
from dvoc.network.algebra import LinearMap, apply, copy
from dvoc.network.arrays import Phasors, Reals
from dvoc.network.linear import Network, real_form
from dvoc.network.ports import CONSTANT_POWER_ABOVE_PU, MOST_JOINT_PORTS, Ports, solve_ports


class Equations(NamedTuple):
    """A constant-power load stands in the network as its admittance at 1 pu, and a further current
    makes up the difference. So the factors hold while the voltage moves.
    """

    x: Phasors
    """The drivers' voltages, those loads' further currents, and any dynamic branches' own."""
    y: Phasors
    """Those loads' voltages, the drivers' currents, and the voltages across those branches."""
    meters: LinearMap
    """From `x` to `y`."""
    voltages: LinearMap
    """From `x` to the nodes' voltages."""
    metered: Phasors
    """The `x` from which the meters read those. With static lines it is `x` itself."""


@inlined
def solve(equations: Equations, ports: Ports | None, e: Phasors) -> bool:
    """Whether there is a solution for these drivers' voltages."""
    x, y = equations.x, equations.y
    copy(x, e)
    if ports is not None:
        copy(x[len(e) :], ports.currents)
    apply(equations.meters, x, y)
    if ports is not None and len(ports.inputs):
        return solve_ports(equations.meters, x, y, ports)
    return True


class Solver:
    """Gives the drivers' currents from their voltages, and remembers the solution."""

    def __init__(self, network: Network, limited: bool = True, dynamic: bool = False) -> None:
        self.network = network
        loads, drivers = network.grid.loads, network.grid.drivers
        self._is_port = (loads.holds_power & (loads.demands != 0)) | loads.varies
        self._is_port &= loads.closed & (network.islands[loads.buses] >= 0)
        is_exporting = network.is_free & (network.shunts.real < 0) & network.grid.has_dynamic_lines
        self.load_nodes = np.union1d(loads.buses[self._is_port], np.flatnonzero(is_exporting))
        self._places = np.searchsorted(self.load_nodes, loads.buses[self._is_port])
        self.load_admittances = self._by_node(loads.demands * loads.holds_power)
        """Of those that hold their power."""
        self.equations = self._equations(dynamic)
        self._limited = np.flatnonzero(
            ((drivers.is_limited_by_network & limited) | drivers.varies) & drivers.closed
        )
        self.ports = self._ports(dynamic)
        self.i = self.equations.y[len(self.load_nodes) :][: len(drivers.names)]
        """The drivers' currents in the last solution."""

    def follow(self, demands: Phasors, impedances: Phasors) -> None:
        """Take the courses of the loads and of the drivers' impedances."""
        loads, drivers = self.network.grid.loads, self.network.grid.drivers
        if len(courses := self.ports.courses):
            moved = demands - np.outer(loads.demands, [1, 0, 0])
            fallen = np.outer(drivers.impedances, [1, 0, 0]) - impedances
            courses[:, 0] = np.concatenate([self._by_node(moved), fallen[self._limited]])
            courses[: self.ports.loads, 1] = self._by_node(demands * loads.holds_power[:, None])
            courses[self.ports.loads :, 1, 0] = self.ports.signs[self.ports.loads :]

    def currents(self, e: Phasors) -> Phasors:
        if not solve(self.equations, self.ports, e):
            raise self.failure(e)
        return self.i.copy()

    def voltages(self) -> Phasors:
        """Every node's, in the last solution."""
        return self.equations.voltages(self.equations.x)

    def sensitivity(self) -> Reals:
        """∂i/∂e in real form, at the last solution and below the current limits."""
        if not len(self.load_nodes):
            return real_form(self.network.admittance)
        u, y = self.equations.y[: len(self.load_nodes)], self.load_admittances
        above = abs(u) > CONSTANT_POWER_ABOVE_PU
        a, b = np.zeros((2, self.network.size), complex)
        a[self.load_nodes] = np.where(above, y, y * (1 - CONSTANT_POWER_ABOVE_PU**-2))
        b[self.load_nodes] = above * y / np.where(above, u.conj() ** 2, 1)
        return self.network.reduced(-a, -b)

    def failure(self, e: Phasors) -> RunError:
        """Why these voltages have no solution."""
        grid, ports = self.network.grid, self.ports
        solve(self.equations, None, np.concatenate([e, np.zeros(ports.loads)]))
        plain = abs(self.equations.y[ports.outputs])
        if not ports.loads:
            name = grid.drivers.names[self._limited[(plain / ports.limits).argmax()]]
            return RunError(f'no series impedance holds "{name}" at its current limit')
        loads, bus = grid.loads, self.load_nodes[plain[: ports.loads].argmin()]
        if not (is_there := (loads.buses == bus) & self._is_port).any():
            return RunError(f'the network has no solution at bus "{grid.buses.names[bus]}"')
        name = loads.names[is_there.argmax()]
        return RunError(f'the grid cannot supply load "{name}": the network has no solution')

    def _by_node(self, by_load: Phasors) -> Phasors:
        sums = np.zeros((len(self.load_nodes), *by_load.shape[1:]), complex)
        np.add.at(sums, self._places, by_load[self._is_port])
        return sums

    def _equations(self, dynamic: bool) -> Equations:
        network, nodes = self.network, self.load_nodes
        loads, drivers = np.arange(len(nodes)), len(network.terminals)
        size = drivers + len(loads) + len(network.starts) * dynamic
        injection = network.scattered(-1, nodes, drivers + loads, (network.size, size))
        at_drivers = network.at_drivers(len(loads), size)
        readings = (
            network.scattered(1, loads, nodes, (size, network.size)) + at_drivers @ network.matrix
        )
        if dynamic:
            across = network.incidence(drivers + len(loads))
            injection, readings = injection - across.conj().T, readings + across
        voltages = network.response(injection)
        meters = voltages.then(readings, -at_drivers @ injection)
        x, y = np.zeros(size, complex), np.zeros(size, complex)
        return Equations(x, y, meters, voltages, x.copy() if dynamic else x)

    def _ports(self, dynamic: bool) -> Ports:
        drivers, limited, loads = self.network.grid.drivers, self._limited, len(self.load_nodes)
        count = loads + len(limited)
        varies = self.network.grid.loads.varies.any() or drivers.varies.any()
        return Ports(
            loads,
            inputs=np.concatenate([len(drivers.names) + np.arange(loads), limited]),
            outputs=np.concatenate([np.arange(loads), loads + limited]),
            offsets=np.zeros(count, complex),
            signs=np.concatenate([self.load_admittances, -np.exp(1j * drivers.kappas[limited])]),
            damping=np.zeros(count),
            currents=np.zeros(loads, complex),
            courses=np.zeros((count * varies, 2, 3), complex),
            limits=np.minimum(drivers.limits[limited], UNLIMITED),
            are_held=dynamic,
            extra=np.zeros(count),
            drift=np.zeros(count),
            sags=np.ones((2, loads), complex),
            coupling=np.empty((count * (count <= MOST_JOINT_PORTS),) * 2, complex),
            is_coupled=np.zeros(1, bool),
        )
