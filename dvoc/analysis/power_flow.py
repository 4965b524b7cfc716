"""The power flow with every inverter at its voltage set-point: only the angles are unknown."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import least_squares

from dvoc.analysis.equilibrium import Point, islands_of
from dvoc.grid.arrays import Phasors, Reals

FEASIBLE_BELOW_PU = 0.005
SOLVED_BELOW_PU = 1e-8

Members = NDArray[np.int_]
"""The closed drivers of one island, inverters first."""


@dataclass(frozen=True)
class _Equations:
    """`weights · (p0, q0, p1, q1, …) = wanted`, in the powers of all drivers."""

    weights: Reals
    wanted: Reals


def unit_islands(point: Point) -> list[Members]:
    """The islands that have a closed inverter."""
    count = point.grid.unit_count
    return [members for members in islands_of(point.solver.network) if members[0] < count]


def has_source(point: Point, members: Members) -> bool:
    return bool(members[-1] >= point.grid.unit_count)


def powers(point: Point) -> Phasors:
    """By driver, as its meter reads: an inverter's behind its impedance, a source's at its bus."""
    return np.asarray((point.e - _unmetered(point) * point.i) * point.i.conj())


def fit_setpoints(point: Point) -> tuple[Point, float]:
    """The angles that come nearest to every p* and q*, and the largest error that they leave."""
    setpoints = point.grid.units.powers.view(float)
    identity, mismatch = np.eye(2 * len(point.e)), 0.0
    for members in unit_islands(point):
        rows = [2 * k + part for k in _inverters(point, members) for part in (0, 1)]
        fits = []
        for fit in _solutions(point, members, _Equations(identity[rows], setpoints[rows])):
            fits.append(fit)
            if abs(fit[1]).max() < FEASIBLE_BELOW_PU:
                break
        point, errors = min(fits, key=lambda fit: fit[1] @ fit[1])
        mismatch = max(mismatch, float(abs(errors).max()))
    return point, mismatch


def share_balance(
    point: Point, members: Members, p: Mapping[int, float], kept: Reals
) -> tuple[Point, Reals]:
    """Angles at which these inverters give `p`, and the island's others the rest.

    Each of the others gives the power that it has `kept`, and a share by rating of what is left.
    The sources supply no active power in sum, unless every inverter has a `p`. Also gives the
    errors that are left, which are all zero where there is a solution.
    """
    active = np.eye(2 * len(point.e))[::2]
    own = _inverters(point, members)
    given, sharing = [k for k in own if k in p], [k for k in own if k not in p]
    ratings = point.grid.units.ratings[sharing]
    rows = [*active[given]]
    wanted = [p[k] for k in given]
    if sharing:
        beyond_share = np.eye(len(sharing)) - (ratings / ratings.sum())[:, None]
        rows += [*(beyond_share @ active[sharing]), active[members[len(own) :]].sum(axis=0)]
        wanted += [*(beyond_share @ kept[sharing]), 0]
    equations = _Equations(np.array(rows), np.array(wanted))

    # The equations also hold at wide angles and large currents, where no grid is run.
    def badness(solution: tuple[Point, Reals]) -> tuple[float, float]:
        point, errors = solution
        return round(np.linalg.norm(errors) / SOLVED_BELOW_PU), abs(point.i[members]).sum()

    return min(_solutions(point, members, equations), key=badness)


def _solutions(
    point: Point, members: Members, equations: _Equations
) -> Iterator[tuple[Point, Reals]]:
    """By least squares: from the point's own angles, and then from a flat start."""
    own = _inverters(point, members)
    anchor, free = (members[-1], own) if has_source(point, members) else (own[0], own[1:])

    def turned(angles: Reals) -> Point:
        e = point.e.copy()
        e[free] = abs(e[free]) * np.exp(1j * angles)
        return replace(point, e=e, i=point.solver.currents(e))

    def errors(angles: Reals) -> Reals:
        return np.asarray(equations.weights @ powers(turned(angles)).view(float) - equations.wanted)

    def jacobian(angles: Reals) -> Reals:
        return equations.weights @ _power_slopes(turned(angles), free)

    for angles in np.angle(point.e[free]), np.full(len(free), np.angle(point.e[anchor])):
        if free:
            angles = least_squares(
                errors, angles, jacobian, method="lm", xtol=1e-13, ftol=1e-10, max_nfev=60
            ).x
        yield turned(angles), errors(angles)


def _power_slopes(point: Point, free: list[int]) -> Reals:
    """Of (p0, q0, p1, q1, …), by these drivers' angles."""
    de = np.zeros((len(free), len(point.e)), complex)
    de[range(len(free)), free] = 1j * point.e[free]
    di = np.ascontiguousarray(sparse.csr_array(de.view(float)) @ point.solver.sensitivity().T)
    di = di.view(complex)
    z = _unmetered(point)
    ds = (de - z * di) * point.i.conj() + (point.e - z * point.i) * di.conj()
    return np.asarray(ds.view(float).T)


def _inverters(point: Point, members: Members) -> list[int]:
    return [int(k) for k in members if k < point.grid.unit_count]


def _unmetered(point: Point) -> Phasors:
    """The impedance between each driver's voltage and its meter."""
    is_source = np.arange(len(point.e)) >= point.grid.unit_count
    return np.asarray(point.grid.drivers.impedances * is_source)
