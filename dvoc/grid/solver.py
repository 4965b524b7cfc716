"""The network's solution at one instant, with what is not linear in it."""

from functools import cached_property

import numpy as np

from dvoc.common.errors import RunError
from dvoc.grid.network import Network, Phasors, Reals, real_form
from dvoc.grid.ports import CONSTANT_POWER_ABOVE_PU, Ports, extra_demand

__all__ = ["CONSTANT_POWER_ABOVE_PU", "LOAD_LAG_S", "Solver"]

LOAD_LAG_S = 0.02
"""With dynamic lines, the time that a constant-power load takes to follow its voltage."""
_TOLERANCE = 1e-11
_MOST_ITERATIONS = 25
_MOST_DENSE_PORTS = 400


class Solver:
    """Gives the drivers' currents from their voltages, and remembers the node voltages.

    A constant-power load stands in the matrix as its admittance at 1 pu. A further current
    makes up the difference, so the factors hold while the voltage moves. Vectors of `meters` are
    those loads' voltages, then all the drivers' currents.
    """

    def __init__(self, network: Network, limited: bool = True) -> None:
        self.network = network
        grid = network.grid
        demand = np.zeros(network.size, complex)
        for load in grid.loads:
            if load.model == "power" and load.closed:
                demand[network.bus[load.bus]] += complex(load.p, -load.q)
        self.load_nodes = np.flatnonzero((demand != 0) & (network.islands >= 0))
        self.load_admittances = demand[self.load_nodes]
        self._loads = len(self.load_nodes)
        limits = {
            k: inverter.i_max_pu * inverter.rating_pu
            for k, inverter in enumerate(grid.inverters)
            if limited and inverter.i_max_pu and inverter.closed
        }
        self._limited, self._limits = np.array([*limits], int), np.array([*limits.values()])
        self._directions = np.exp(1j * np.array([grid.kappa(grid.inverters[k]) for k in limits]))
        self._ceilings = np.full(len(network.drivers), np.inf)
        self._ceilings[self._limited] = self._limits
        self._is_dense = self._loads + len(network.drivers) <= _MOST_DENSE_PORTS
        self._is_linear = not (self._loads or limits)
        self._sag = self._sag_before = np.ones(self._loads, complex)
        self._e: Phasors = np.zeros(len(network.drivers), complex)
        self._injected: Phasors | None = None
        self._drawn: Phasors = np.zeros(self._loads, complex)
        self._u: Phasors | None = None

    def currents(
        self, e: Phasors, injected: Phasors | None = None, held: Reals | None = None
    ) -> Phasors:
        """`held` gives each constant-power load's `extra`, instead of having it solved for."""
        self._e, self._injected, self._u = e, injected, None
        if injected is None and self._is_dense:
            plain: Phasors = self._by_driver.dot(e)
        else:
            self._u = self.network.voltages(e, injected)
            plain = self._meters(self._u, injected)
        if self._is_linear:
            return plain
        i = self._with_loads(plain, held) if self._loads else plain
        if i is None or np.count_nonzero(abs(i) > self._ceilings):
            return self._jointly(plain, held)
        return i

    def voltages(self) -> Phasors:
        """Every node's, in the last solution."""
        if self._u is None:
            injected = self._into_loads(self._drawn) if self._loads else None
            if self._injected is not None:
                injected = self._injected if injected is None else injected + self._injected
            self._u = self.network.voltages(self._e, injected)
        return self._u

    def load_slopes(self) -> tuple[Phasors, Phasors]:
        """By node, `a` and `b` in `d(injected) = a·du + b·conj(du)`, at the last solution."""
        u, y = self.voltages()[self.load_nodes], self.load_admittances
        above = abs(u) > CONSTANT_POWER_ABOVE_PU
        a, b = np.zeros((2, self.network.size), complex)
        a[self.load_nodes] = np.where(above, y, y * (1 - CONSTANT_POWER_ABOVE_PU**-2))
        b[self.load_nodes] = above * y / np.where(above, u.conj() ** 2, 1)
        return a, b

    def sensitivity(self) -> Reals:
        """∂i/∂e in real form, at the last solution and below the current limits."""
        if not self._loads:
            return real_form(self.network.admittance)
        a, b = self.load_slopes()
        return self.network.reduced(-a, -b)

    def _meters(self, u: Phasors, injected: Phasors | None) -> Phasors:
        i = self.network.currents(u, injected)
        return np.concatenate([u[self.load_nodes], i]) if self._loads else i

    def _into_loads(self, drawn: Phasors) -> Phasors:
        """The currents injected when loads draw `drawn` times their admittance."""
        injected = np.zeros((self.network.size, *drawn.shape[1:]), complex)
        injected[self.load_nodes] = -(drawn.T * self.load_admittances).T
        return injected

    def _effect_of(self, drawn: Phasors) -> Phasors:
        injected = self._into_loads(drawn)
        e = np.zeros((len(self._e), *drawn.shape[1:]), complex)
        return self._meters(self.network.voltages(e, injected), injected)

    @cached_property
    def _by_driver(self) -> Phasors:
        if not self._loads:
            return self.network.admittance
        return self._meters(self.network.voltages(np.eye(len(self._e), dtype=complex)), None)

    @cached_property
    def _by_load(self) -> Phasors:
        return self._effect_of(np.eye(self._loads, dtype=complex))

    @cached_property
    def _by_port(self) -> Phasors:
        by_limit = -self._by_driver[:, self._limited] * self._directions
        return np.hstack([self._by_load, by_limit]) if self._loads else by_limit

    @cached_property
    def _port_rows(self) -> list[int]:
        return [*range(self._loads), *(self._loads + self._limited).tolist()]

    @cached_property
    def _ports(self) -> Ports:
        return Ports(-self._by_port[self._port_rows], self._limits)

    def _with_loads(self, plain: Phasors, held: Reals | None) -> Phasors | None:
        """By plain iteration, which is quick but stalls near voltage collapse."""
        loads, self._u = self._loads, None
        effect_of = self._by_load.dot if self._is_dense else self._effect_of
        u = plain[:loads] * (self._sag + self._sag - self._sag_before)
        for _ in range(_MOST_ITERATIONS):
            self._drawn = (extra_demand(u) if held is None else held) * u
            meters = plain + effect_of(self._drawn)
            error, u = meters[:loads] - u, meters[:loads]
            if np.vdot(error, error).real < loads * _TOLERANCE**2:
                # Unlike a voltage, this ratio stays as it is while its island turns.
                self._sag_before, self._sag = self._sag, (u + 1e-100) / (plain[:loads] + 1e-100)
                return meters[loads:]
        self._sag = self._sag_before = np.ones(loads, complex)
        return None

    def _jointly(self, plain: Phasors, held: Reals | None) -> Phasors:
        loads, self._u = self._loads, None
        solution = self._ports.solve(plain[self._port_rows], held)
        if solution is None:
            raise RunError(self._why_unsolved(plain))
        extra, x = solution
        drawn = extra * x
        i = (plain + self._by_port @ drawn)[loads:]
        i[self._limited] = x[loads:]
        self._drawn, self._e = drawn[:loads], self._e.copy()
        self._e[self._limited] -= self._directions * drawn[loads:]
        return i

    def _why_unsolved(self, plain: Phasors) -> str:
        grid = self.network.grid
        if not self._loads:
            worst = self._limited[(abs(plain[self._limited]) / self._limits).argmax()]
            return f'no series impedance holds "{grid.inverters[worst].name}" at its current limit'
        bus = list(self.network.bus)[self.load_nodes[abs(plain[: self._loads]).argmin()]]
        name = next(x.name for x in grid.loads if x.bus == bus and x.model == "power" and x.closed)
        return f'the grid cannot supply load "{name}": the network has no solution'
