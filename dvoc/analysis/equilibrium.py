"""Where the controllers settle, whether or not their set-points agree with the network."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dvoc.analysis.dynamics import residual_slopes
from dvoc.common.errors import InputError, RunError
from dvoc.control.mistakes import place_of
from dvoc.control.model import UNLIMITED, Model
from dvoc.network.algebra import pairs_of
from dvoc.network.arrays import Grid, Indices, Mask, Phasors, Reals
from dvoc.network.linear import Network, group_islands
from dvoc.network.loads import CONSTANT_POWER_ABOVE_PU
from dvoc.network.solver import Solver
from dvoc.plant.readings import OVERLOADED_ABOVE, loading

_TOLERANCE = 1e-13
_ACCEPTABLE = 1e-10
_AT_REST = 1e-6
_LARGEST_MOVE = 0.5
_ROUNDS = 4
_AT_A_LIMIT = 1e-7
_SLIPS_TRIED = (0.002, 0.01, 0.03, 0.06, 0.09, 0.15)


@dataclass(frozen=True)
class Point:
    """The sources' voltages, currents and slips. An open source has none."""

    grid: Grid
    solver: Solver
    e: Phasors
    i: Phasors
    slips: Reals

    @property
    def units(self) -> list[int]:
        """The closed ones."""
        return [*map(int, np.flatnonzero(self.grid.sources.closed[: self.grid.unit_count]))]

    @property
    def metered(self) -> Phasors:
        """The voltages to which set-points and readings refer."""
        return self.e - unmetered(self.grid) * self.i

    @property
    def powers(self) -> Phasors:
        return self.metered * self.i.conj()

    def limited(self) -> list[str]:
        """Inverters past their current limit. The point ignores limits, so then it is not real."""
        sources = self.grid.sources
        return [sources.names[k] for k in np.flatnonzero(abs(self.i) > sources.limits)]

    def at_power_limit(self) -> list[str]:
        """The units that form the grid, and would give or take more if they could."""
        grid, p = self.grid, self.powers.real[: self.grid.unit_count]
        room = np.minimum(grid.units.p_highs - p, p - grid.units.p_lows)
        return [
            grid.sources.names[k]
            for k in self.units
            if grid.sources.forms_grid[k] and room[k] < _AT_A_LIMIT
        ]

    def overloaded(self) -> dict[str, float]:
        """The units above their rating, the worst first, each with its share of that."""
        count = self.grid.unit_count
        shares = loading(self.metered[:count], self.i[:count], self.grid.units.ratings)
        worst = np.argsort(-shares)[: np.count_nonzero(shares > OVERLOADED_ABOVE)]
        return {self.grid.sources.names[k]: float(shares[k]) for k in worst}

    def frequency_hz(self, inverter: int) -> float:
        return float(self.grid.frequency_hz * (1 + self.slips[inverter]))


def unmetered(grid: Grid) -> Phasors:
    """The impedance between each source's voltage and its meter."""
    return np.where(grid.sources.at_terminals, grid.sources.impedances, 0)


def has_power_limits(grid: Grid) -> Mask:
    """By unit."""
    units = grid.units
    return np.minimum(units.p_highs, -units.p_lows) < UNLIMITED / 2 * np.minimum(units.ratings, 1)


def nominal_point(grid: Grid, network: Network | None = None) -> Point:
    """Each unit at its voltage set-point, at about the angle its other set-points ask for.

    One that follows is at about its powers instead. `network` saves building one, if only units'
    set-points have changed since it was built.
    """
    network = network or Network(grid)
    count, units, utilities = grid.unit_count, grid.units, grid.utilities
    powers = units.powers.real.clip(units.p_lows, units.p_highs) + 1j * units.powers.imag
    # With consistent set-points, each unit looks like the admittance it asks for.
    wanted = powers.conj() / units.voltages**2
    rise = 1 + unmetered(grid)[:count] * wanted
    e: Phasors = np.concatenate(
        [units.voltages * abs(rise), utilities.voltages * np.exp(1j * utilities.angles)]
    )
    e[~grid.sources.closed] = 0
    slips = np.where(grid.sources.closed, np.concatenate([np.zeros(count), utilities.slips]), 0)
    is_anchor = np.zeros(len(e), bool)
    for members in islands_of(network):
        anchors = members[members >= count] if members[-1] >= count else members[:1]
        is_anchor[anchors] = True
        slips[np.setdiff1d(members, anchors)] = slips[anchors[0]]
    shunts = np.pad(-wanted / rise, (0, len(e) - count))
    angles = np.angle(network.voltages_from(np.flatnonzero(is_anchor), e, shunts))
    e[~is_anchor] *= np.exp(1j * angles[~is_anchor])
    _follow(grid, network, powers, e)
    solver = Solver(network, limited=False)
    return Point(grid, solver, e, solver.currents(e), slips)


def _follow(grid: Grid, network: Network, powers: Phasors, e: Phasors) -> None:
    """In place: from no current, a few rounds towards that which gives the followers' powers."""
    sources = grid.sources
    own = np.flatnonzero(sources.closed & ~sources.forms_grid)
    if not len(own):
        return
    rows, i = network.admittance[own], np.zeros(len(own), complex)
    for _ in range(_ROUNDS):
        e[own] += _solution(rows[:, own], i - rows @ e)
        u = e[own] - unmetered(grid)[own] * i
        size = np.minimum(
            abs(powers[own]) / np.maximum(abs(u), CONSTANT_POWER_ABOVE_PU),
            0.99 * sources.limits[own],
        )
        i = size * np.exp(1j * (np.angle(u) - np.angle(powers[own])))


def find_equilibrium(grid: Grid, network: Network | None = None) -> Point | None:
    """The synchronous state nearest the set-points, or None if Newton's method finds none."""
    try:
        with np.errstate(all="ignore"):
            point = settle(nominal_point(grid, network))
            # Dynamic lines have the reactance of the frequency at which their island really runs.
            if grid.has_dynamic_lines:
                for _ in range(_ROUNDS):
                    point = point and settle(_at_own_frequency(point))
    except RunError:
        return None
    return point


def islands_of(network: Network) -> list[Indices]:
    """The closed sources of each live island: units that form it, those that follow, sources."""
    grid = network.grid
    is_utility, follows = (
        np.arange(len(grid.sources.names)) >= grid.unit_count,
        ~grid.sources.forms_grid,
    )
    islands = group_islands(network.source_islands)
    return [x[np.lexsort((follows[x], is_utility[x]))] for x in islands]


def _at_own_frequency(point: Point) -> Point:
    network = point.solver.network
    by_island = dict(zip(network.source_islands, point.slips, strict=True))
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
    """In place. Where every unit is at a limit or in a deadband, no power depends on the slip and
    Newton's method has no slope to follow. The slip is then searched for.
    """
    grid, own = point.grid, members[members < point.grid.unit_count]
    is_free = len(own) == len(members)

    def settles() -> bool:
        is_solved = _newton(point, own, e, slips, "slip" if is_free else None) is not None
        return is_solved and _keeps_to_limits(point, own, e)

    def surplus(slip: float) -> float:
        e[own], slips[own] = point.e[own], slip
        if (found := _newton(point, own, e, slips, "surplus")) is None:
            raise RunError("no equilibrium")
        return found

    if settles():
        return True
    if is_free and has_power_limits(grid)[own].any():
        from scipy.optimize import brentq

        with suppress(RunError):
            near, sign = 0.0, np.sign(surplus(0.0))
            for far in sign * np.array(_SLIPS_TRIED):
                if sign * surplus(far) < 0:
                    surplus(brentq(surplus, near, far, xtol=1e-9))
                    return settles()
                near = far
    return False


def _keeps_to_limits(point: Point, own: Indices, e: Phasors) -> bool:
    """A law that has shifted its frequency as far as it can may be at rest beyond its limit."""
    p = (e * point.solver.currents(e).conj()).real
    return all(
        model.p_low - _AT_A_LIMIT <= p[k] <= model.p_high + _AT_A_LIMIT
        for k in own
        if (model := point.grid.models[k]).forms_grid
    )


def _newton(
    point: Point, own: Indices, e: Phasors, slips: Reals, free: Literal["slip", "surplus"] | None
) -> float | None:
    """Newton's method on log(v), in place. With no source, `free` replaces the first angle.

    Gives the surplus, or None if it fails. That is a conductance for each unit of rating, which
    takes what the units that form the grid give and the network does not.
    """
    grid, solver, surplus = point.grid, point.solver, 0.0
    models = [grid.models[k] for k in own]
    shares = np.where(grid.sources.forms_grid[own], grid.units.ratings[own], 0)
    pairs = pairs_of(own)
    diagonal = np.arange(len(own))
    for _ in range(50):
        if not 1e-6 < abs(e[own]).min() <= abs(e[own]).max() < 1e3:
            return None
        drawn = shares * e[own]
        i = solver.currents(e)[own] + surplus * drawn
        cases = zip(models, e[own].tolist(), i.tolist(), slips[own].tolist(), strict=True)
        if (conditions := _conditions(models, [residual_slopes(*case) for case in cases])) is None:
            return None
        residual, partials = conditions[..., 0].ravel(), conditions[..., 1:]
        if (error := abs(residual).max()) < _TOLERANCE:
            return surplus
        by_voltage = solver.sensitivity()[np.ix_(pairs, pairs)]
        by_voltage[np.diag_indices(len(pairs))] += surplus * shares.repeat(2)
        # de = e·d(log e), so each row's pair of columns turns by conj(e).
        by_log = (by_voltage.view(complex) * e[own].conj()).view(float)
        blocks = partials[..., 2:4] @ by_log.reshape(len(own), 2, -1)
        blocks.reshape(len(own), 2, -1, 2)[diagonal, :, diagonal] += partials[..., :2]
        jacobian = blocks.reshape(len(pairs), -1)
        if free == "slip":
            jacobian[:, 1] = partials[..., 4].ravel()
        elif free:
            jacobian[:, 1] = (partials[..., 2:4] @ drawn.view(float).reshape(-1, 2, 1)).ravel()
        move = _solution(jacobian, -residual)
        move *= _LARGEST_MOVE / max(abs(move).max(), _LARGEST_MOVE)
        if free == "slip":
            slips[own] += move[1]
        elif free == "surplus":
            surplus += move[1]
        if free:
            move[1] = 0
        e[own] *= np.exp(move.view(complex))
        if error < _ACCEPTABLE:
            return surplus
    return None


def _conditions(models: list[Model], slopes: list[Reals]) -> Reals | None:
    """For each inverter, the two combinations of its rows of `residual_slopes` that matter."""
    rows = np.zeros((len(slopes), max(map(len, slopes)), 6))
    for k, own in enumerate(slopes):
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
