"""Where a grid settles, and whether it stays there."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dvoc.analysis.dynamics import slopes
from dvoc.analysis.equilibrium import Point, find_equilibrium, settle
from dvoc.analysis.modes import eigenvalues, is_stable
from dvoc.analysis.power_flow import Members, has_source, intended_powers
from dvoc.common.errors import RunError
from dvoc.network.arrays import Grid, Phasors, Reals
from dvoc.network.linear import Network
from dvoc.network.solver import Solver

_NETWORKS_KEPT = 8
_networks: dict[object, Network] = {}


@dataclass(frozen=True)
class Settling:
    point: Point | None
    """None if no equilibrium was found."""
    eigenvalues: Phasors
    stable: bool | None
    """None where the eigenvalues cannot tell."""
    limited: tuple[str, ...] = ()
    """The inverters that reach their current limit."""


class _LimitedSolver(Solver):
    """With the current limits in force, and so with its sensitivity by differences."""

    def currents(self, e: Phasors) -> Phasors:
        self._last = e.copy()
        return super().currents(e)

    def sensitivity(self) -> Reals:
        def currents(e: Reals) -> Reals:
            # Starting far off makes each solution exact, and not just within its tolerance.
            return Solver(self.network).currents(e.view(complex)).view(float)

        return slopes(currents, self._last.view(float))


def settling_of(grid: Grid) -> Settling:
    point, limited = _equilibrium_of(grid)
    if point is None:
        return Settling(None, np.zeros(0, complex), None if limited else False, limited)
    values = eigenvalues(point)
    return Settling(point, values, is_stable(values) if point.units else None, limited)


def _equilibrium_of(grid: Grid) -> tuple[Point | None, tuple[str, ...]]:
    """With the inverters that are at their current limit there, or would pass it without one."""
    point = find_equilibrium(grid, network_of(grid))
    if point is None or not (beyond := tuple(point.limited())):
        return point, ()
    if not grid.has_dynamic_lines:
        with suppress(RunError), np.errstate(all="ignore"):
            if held := settle(replace(point, solver=_LimitedSolver(point.solver.network))):
                return held, tuple(replace(held, i=held.i * (1 + 1e-6)).limited())
    return None, beyond


def frequency_at(point: Point, bus: int, has_secondary: bool) -> float | None:
    """None on a dead bus."""
    network = point.solver.network
    island = network.islands[bus]
    if island < 0:
        return None
    members = np.flatnonzero(network.source_islands == island)
    if has_secondary and not has_source(point, members) and _can_restore(point, members):
        return point.grid.frequency_hz
    return point.frequency_hz(int(members[0]))


def _can_restore(point: Point, members: Members) -> bool:
    """Whether those that form the grid could balance it at nominal frequency."""
    grid = point.grid
    forms_grid = grid.sources.forms_grid[members]
    formers, followers = members[forms_grid], members[~forms_grid]
    balance = (point.powers[members].sum() - intended_powers(grid)[followers].sum()).real
    return bool(grid.units.p_lows[formers].sum() <= balance <= grid.units.p_highs[formers].sum())


def network_of(grid: Grid) -> Network:
    """Shared between grids that differ only in their inverters' set-points and gains."""
    tables = grid.buses, grid.lines, grid.loads, grid.sources
    key = tuple(x if isinstance(x, tuple) else x.tobytes() for table in tables for x in table)
    if (network := _networks.pop(key, None)) is None:
        network = Network(grid)
    for oldest in list(_networks)[: -_NETWORKS_KEPT + 1]:
        _networks.pop(oldest, None)
    _networks[key] = network
    return network
