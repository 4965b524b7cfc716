"""Where a grid settles, and whether it stays there."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dvoc.analysis.equilibrium import Point, find_equilibrium, settle, slopes
from dvoc.analysis.modes import eigenvalues, is_stable
from dvoc.common.errors import RunError
from dvoc.grid.network import Network, Phasors, Reals
from dvoc.grid.solver import Solver
from dvoc.scenario.model import Scenario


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

    def currents(
        self, e: Phasors, injected: Phasors | None = None, held: Reals | None = None
    ) -> Phasors:
        self._last = e.copy()
        return super().currents(e, injected, held)

    def sensitivity(self) -> Reals:
        def currents(e: Reals) -> Reals:
            # Starting far off makes each solution exact, and not just within its tolerance.
            return Solver(self.network).currents(e.view(complex)).view(float)

        return slopes(currents, self._last.view(float))


def settling_of(grid: Scenario) -> Settling:
    point, limited = _equilibrium_of(grid)
    if point is None:
        return Settling(None, np.zeros(0, complex), None if limited else False, limited)
    values = eigenvalues(point)
    return Settling(point, values, is_stable(values) if point.inverters else None, limited)


def _equilibrium_of(grid: Scenario) -> tuple[Point | None, tuple[str, ...]]:
    """With the inverters that are at their current limit there, or would pass it without one."""
    point = find_equilibrium(grid, network_of(grid))
    if point is None or not (beyond := tuple(point.limited())):
        return point, ()
    if grid.run.lines == "static":
        with suppress(RunError), np.errstate(all="ignore"):
            if held := settle(replace(point, solver=_LimitedSolver(point.solver.network))):
                return held, tuple(replace(held, i=held.i * (1 + 1e-6)).limited())
    return None, beyond


def frequency_at(point: Point, bus: str) -> float | None:
    """None on a dead bus."""
    network = point.solver.network
    island = network.islands[network.bus[bus]]
    if island < 0:
        return None
    return point.frequency_hz(int((network.driver_islands == island).argmax()))


def network_of(grid: Scenario) -> Network:
    """Shared between grids that differ only in their inverters' set-points and gains."""
    ignored = {"p": 0, "q": 0, "v": 1, "eta": None, "alpha": None}
    inverters = tuple(inverter.model_copy(update=ignored) for inverter in grid.inverters)
    return _network(grid.model_copy(update={"inverters": inverters, "events": ()}))


@lru_cache(maxsize=8)
def _network(grid: Scenario) -> Network:
    return Network(grid)
