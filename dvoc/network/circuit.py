"""The network in time: with static lines, or with currents that take time to change.

With dynamic lines, `(x/ω0)·di/dt = u − (r + jx)·i` in every inductive branch, by the trapezoidal
rule. Each branch becomes an admittance beside a current that carries its history. That rule rings
for ever after a switching, so the step that ends in one is taken as two half steps of backward
Euler, which have the same matrix. A bus's voltage still alternates from step to step while a limit
dictates an inductor's current, or at a shunt with little loss. The currents do not, so the meters
then read the mean of two steps.

Behind an inductance, a load that held its power at every instant would be unstable at any gain. So
there its admittance follows its voltage with a lag.
"""

import math
from typing import NamedTuple

import numpy as np

from dvoc.compiler.jit import inlined
from dvoc.network.algebra import copy
from dvoc.network.arrays import Grid, Phasors
from dvoc.network.exports import Exports, damp, track
from dvoc.network.linear import Network
from dvoc.network.ports import Ports, extra_demand
from dvoc.network.solver import Equations, Solver, solve

LOAD_LAG_S = 0.02


class Branches(NamedTuple):
    series: Phasors
    euler: Phasors
    """Times a branch's current, its history for half a step of backward Euler."""
    currents: Phasors
    history: Phasors
    following: float
    """The share of the way to its demand that a load goes in a step."""
    x_before: Phasors
    """The equations' last inputs; NaN on the step of a switching."""
    has_reactive_shunt: bool
    exports: Exports


@inlined
def step_circuit(
    equations: Equations, ports: Ports | None, branches: Branches | None, e: Phasors
) -> bool:
    if branches is None:
        return solve(equations, ports, e)
    if not _solve_branches(equations, ports, branches, e):
        return False
    # `g·(u + (x·s − z)·i)`, which is this since `g·u = i − history` and `1/g = x·s + z`.
    copy(branches.history, 2 * branches.euler * branches.currents - branches.history)
    may_ring = branches.has_reactive_shunt
    if ports is not None:
        may_ring |= bool(ports.extra[ports.loads :].any())
        extra, wanted = ports.extra[: ports.loads], extra_demand(equations.y[: ports.loads])
        copy(extra, extra + branches.following * (wanted - extra))
        track(branches.exports, equations.y)
    may_ring &= not math.isnan(branches.x_before[0].real)
    for k in range(len(equations.x)):
        x = equations.x[k]
        equations.metered[k] = (x + branches.x_before[k]) / 2 if may_ring else x
        branches.x_before[k] = x
    return True


@inlined
def _solve_branches(
    equations: Equations, ports: Ports | None, branches: Branches, e: Phasors
) -> bool:
    first = len(equations.x) - len(branches.history)
    copy(equations.x[first:], branches.history)
    if ports is not None:
        damp(branches.exports, ports)
    is_solved = solve(equations, ports, e)
    copy(branches.currents, branches.series * equations.y[first:] + branches.history)
    return is_solved


class Circuit:
    """The arrays that `step_circuit` works on, from one switching to the next."""

    def __init__(self, grid: Grid, e: Phasors, before: "Circuit | Phasors") -> None:
        """`before` is the circuit that this one follows, or at a run's start each bus's slip."""
        self.branches: Branches | None = None
        if not grid.has_dynamic_lines:
            self.solver = Solver(Network(grid))
            return
        s = 2 / (grid.omega0 * grid.step_s)
        network = Network(grid, s, damped=True)
        self.solver, is_live = Solver(network, dynamic=True), network.islands[network.ends] >= 0
        euler = is_live * network.series * network.inductances * s
        currents, history = np.zeros((2, len(euler)), complex)
        following = 1 - math.exp(-grid.step_s / LOAD_LAG_S)
        x_before = np.full_like(self.solver.equations.x, np.nan)
        is_reactive = bool((abs(network.shunts.imag) > network.shunts.real + network.damping).any())
        nodes = self.solver.load_nodes
        exports = Exports(
            network.is_free[nodes],
            network.shunts.real[nodes],
            np.zeros(len(nodes), complex),
            np.zeros(len(nodes)),
            grid.step_s,
        )
        self.branches = Branches(
            network.series, euler, currents, history, following, x_before, is_reactive, exports
        )
        self._extra = np.zeros(network.size)
        if isinstance(before, Circuit):
            self._follow(before, self.branches, e)
        else:
            exports.speeds[:] = grid.omega0 * before.real[nodes]
            self._settle(Solver(Network(grid, 1j * before)), self.branches, e)

    def _settle(self, settled: Solver, branches: Branches, e: Phasors) -> None:
        """Make the first step the steady solution."""
        settled.currents(e)
        u = settled.voltages()
        copy(self.solver.ports.extra, extra_demand(u[settled.load_nodes]))
        branches.exports.tracked[:] = u[settled.load_nodes]
        across = settled.network.incidence() @ u
        branches.history[:] = (settled.network.series - branches.series) * across

    def _follow(self, before: "Circuit", branches: Branches, e: Phasors) -> None:
        """Take the first of the two half steps."""
        solver, old = self.solver, before.solver
        assert before.branches
        self._extra = before._extra
        self._extra[old.load_nodes] = old.ports.extra[: old.ports.loads]
        copy(solver.ports.extra, self._extra[solver.load_nodes])
        tracked, speeds = old.voltages(), np.zeros(solver.network.size)
        tracked[old.load_nodes] = before.branches.exports.tracked
        speeds[old.load_nodes] = before.branches.exports.speeds
        branches.exports.tracked[:] = tracked[solver.load_nodes]
        branches.exports.speeds[:] = speeds[solver.load_nodes]
        branches.history[:] = branches.euler * before.branches.currents
        if not _solve_branches(solver.equations, solver.ports, branches, e):
            raise solver.failure(e)
        branches.history[:] = branches.euler * branches.currents
