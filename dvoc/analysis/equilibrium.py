"""Where the controllers settle, whether or not their set-points agree with the network."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvoc.analysis.dynamics import unrest_slopes
from dvoc.common.errors import InputError, RunError
from dvoc.control.mistakes import place_of
from dvoc.control.model import Model
from dvoc.grid.arrays import Grid, Indices, Phasors, Reals
from dvoc.grid.network import Network, group_islands
from dvoc.grid.readings import OVERLOADED_ABOVE, loading
from dvoc.grid.solver import Solver

_TOLERANCE = 1e-13
_ACCEPTABLE = 1e-10
_AT_REST = 1e-6
_LARGEST_MOVE = 0.5


@dataclass(frozen=True)
class Point:
    """The drivers' voltages, currents and slips. An open driver has none."""

    grid: Grid
    solver: Solver
    e: Phasors
    i: Phasors
    slips: Reals

    @property
    def units(self) -> list[int]:
        """The closed ones."""
        return [*map(int, np.flatnonzero(self.grid.drivers.closed[: self.grid.unit_count]))]

    def limited(self) -> list[str]:
        """Inverters past their current limit. The point ignores limits, so then it is not real."""
        drivers = self.grid.drivers
        return [drivers.names[k] for k in np.flatnonzero(abs(self.i) > drivers.limits)]

    def overloaded(self) -> dict[str, float]:
        """The inverters above their rating, the worst first, each with its share of that."""
        count = self.grid.unit_count
        shares = loading(self.e[:count], self.i[:count], self.grid.units.ratings)
        worst = np.argsort(-shares)[: np.count_nonzero(shares > OVERLOADED_ABOVE)]
        return {self.grid.drivers.names[k]: float(shares[k]) for k in worst}

    def frequency_hz(self, inverter: int) -> float:
        return float(self.grid.frequency_hz * (1 + self.slips[inverter]))


def nominal_point(grid: Grid, network: Network | None = None) -> Point:
    """Each inverter at its voltage set-point, at about the angle its other set-points ask for.

    `network` saves building one, if only inverters' set-points have changed since it was built.
    """
    network = network or Network(grid)
    count, inverters, sources = grid.unit_count, grid.units, grid.sources
    e: Phasors = np.concatenate(
        [inverters.voltages, sources.voltages * np.exp(1j * sources.angles)]
    )
    e *= grid.drivers.closed
    slips = np.concatenate([np.zeros(count), sources.slips]) * grid.drivers.closed
    wanted = inverters.powers.conj() / inverters.voltages**2
    for members in islands_of(network):
        anchors = members[members >= count] if members[-1] >= count else members[:1]
        rest = np.setdiff1d(members, anchors)
        slips[rest] = slips[anchors[0]]
        # With consistent set-points, each inverter looks like the admittance it asks for.
        matrix = network.admittance[np.ix_(rest, rest)] - np.diag(wanted[rest])
        known = -network.admittance[np.ix_(rest, anchors)] @ e[anchors]
        e[rest] *= np.exp(1j * np.angle(_solution(matrix, known)))
    solver = Solver(network, limited=False)
    return Point(grid, solver, e, solver.currents(e), slips)


def find_equilibrium(grid: Grid, network: Network | None = None) -> Point | None:
    """The synchronous state nearest the set-points, or None if Newton's method finds none."""
    try:
        with np.errstate(all="ignore"):
            point = settle(nominal_point(grid, network))
            # Dynamic lines have the reactance of the frequency at which their island really runs.
            for _ in range(4 * grid.has_dynamic_lines):
                point = point and settle(_at_own_frequency(point))
    except RunError:
        return None
    return point


def islands_of(network: Network) -> list[Indices]:
    """The closed drivers of each live island, inverters first."""
    return group_islands(network.driver_islands)


def _at_own_frequency(point: Point) -> Point:
    network = point.solver.network
    by_island = dict(zip(network.driver_islands, point.slips, strict=True))
    s = np.array([1j * by_island.get(island, 0) for island in network.bus_islands])
    solver = Solver(Network(point.grid, s), limited=False)
    return Point(point.grid, solver, point.e, solver.currents(point.e), point.slips)


def settle(point: Point) -> Point | None:
    """The equilibrium that Newton's method reaches from this point, with its solver."""
    count = point.grid.unit_count
    e, slips = point.e.copy(), point.slips.copy()
    for members in islands_of(point.solver.network):
        if len(set(slips[members[members >= count]])) > 1:
            return None
        if members[0] < count and not _settle_island(point, members, e, slips):
            return None
    return Point(point.grid, point.solver, e, point.solver.currents(e), slips)


def _settle_island(point: Point, members: Indices, e: Phasors, slips: Reals) -> bool:
    """Newton's method on log(v), in place. With no source, the slip replaces the first angle."""
    grid, solver = point.grid, point.solver
    own = members[members < grid.unit_count]
    is_free = len(own) == len(members)
    models = [grid.models[k] for k in own]
    pairs = np.stack([2 * own, 2 * own + 1], axis=1).ravel()
    for _ in range(50):
        if not 1e-6 < abs(e[own]).min() <= abs(e[own]).max() < 1e3:
            return False
        i = solver.currents(e)
        cases = zip(models, e[own].tolist(), i[own].tolist(), slips[own].tolist(), strict=True)
        if (conditions := _conditions(models, [unrest_slopes(*case) for case in cases])) is None:
            return False
        residual, partials = conditions[..., 0].ravel(), conditions[..., 1:]
        if (error := abs(residual).max()) < _TOLERANCE:
            return True
        # de = e·d(log e), so each row's pair of columns turns by conj(e).
        by_voltage = solver.sensitivity()[np.ix_(pairs, pairs)].view(complex)
        by_log = (by_voltage * e[own].conj()).view(float)
        blocks = partials[..., 2:4] @ by_log.reshape(len(own), 2, -1)
        diagonal = np.arange(len(own))
        blocks.reshape(len(own), 2, -1, 2)[diagonal, :, diagonal] += partials[..., :2]
        jacobian = blocks.reshape(len(pairs), -1)
        if is_free:
            jacobian[:, 1] = partials[..., 4].ravel()
        move = _solution(jacobian, -residual)
        move *= _LARGEST_MOVE / max(abs(move).max(), _LARGEST_MOVE)
        if is_free:
            slips[own] += move[1]
            move[1] = 0
        e[own] *= np.exp(move.view(complex))
        if error < _ACCEPTABLE:
            return True
    return False


def _conditions(models: list[Model], unrests: list[Reals]) -> Reals | None:
    """For each inverter, the two combinations of its rows of `unrest` that matter."""
    rows = np.zeros((len(unrests), max(map(len, unrests)), 6))
    for k, own in enumerate(unrests):
        rows[k, : len(own)] = own
    if not np.isfinite(rows).all():
        return None
    rows /= np.maximum(np.linalg.norm(rows[..., 1:], axis=-1, keepdims=True), 1)
    strongest = np.linalg.svd(rows[..., 1:], full_matrices=False)[0][..., :2]
    conditions: Reals = strongest.transpose(0, 2, 1) @ rows
    if abs(conditions[..., 0]).max() < _ACCEPTABLE:
        for k in np.flatnonzero((abs(rows[..., 0]) > _AT_REST).any(axis=1))[:1]:
            raise InputError(
                f"{place_of(models[k].start)}: at an equilibrium, the state from start() must put "
                "out v and be at rest, with each phasor's rate j·ω0·slip times itself"
            )
    return conditions


def _solution(matrix: NDArray[Any], known: NDArray[Any]) -> NDArray[Any]:
    try:
        return np.linalg.solve(matrix, known)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.lstsq(matrix, known)[0])
