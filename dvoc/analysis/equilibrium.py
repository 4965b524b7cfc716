"""Where the controllers settle, whether or not their set-points agree with the network."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvoc.common.errors import RunError
from dvoc.control.laws import Law, law_of
from dvoc.grid.network import Network, Phasors, Reals, group_islands
from dvoc.grid.readings import OVERLOADED_ABOVE, loading
from dvoc.grid.solver import Solver
from dvoc.grid.sources import Sources
from dvoc.scenario.model import Scenario

_TOLERANCE = 1e-13
_ACCEPTABLE = 1e-10
_LARGEST_MOVE = 0.5


@dataclass(frozen=True)
class Point:
    """The drivers' voltages, currents and slips. An open driver has none."""

    grid: Scenario
    solver: Solver
    e: Phasors
    i: Phasors
    slips: Reals

    @property
    def inverters(self) -> list[int]:
        """The closed ones."""
        return [k for k, inverter in enumerate(self.grid.inverters) if inverter.closed]

    def limited(self) -> list[str]:
        """Inverters past their current limit. The point ignores limits, so then it is not real."""
        return [
            inverter.name
            for inverter, i in zip(self.grid.inverters, self.i, strict=False)
            if inverter.i_max_pu and abs(i) > inverter.i_max_pu * inverter.rating_pu
        ]

    def overloaded(self) -> dict[str, float]:
        """The inverters above their rating, the worst first, each with its share of that."""
        inverters = self.grid.inverters
        ratings = np.array([inverter.rating_pu for inverter in inverters])
        shares = loading(self.e[: len(ratings)], self.i[: len(ratings)], ratings)
        worst = np.argsort(-shares)[: np.count_nonzero(shares > OVERLOADED_ABOVE)]
        return {inverters[k].name: float(shares[k]) for k in worst}

    def frequency_hz(self, inverter: int) -> float:
        return float(self.grid.base.frequency_hz * (1 + self.slips[inverter]))


def nominal_point(grid: Scenario, network: Network | None = None) -> Point:
    """Each inverter at its voltage set-point, at about the angle its other set-points ask for.

    `network` saves building one, if only inverters' set-points have changed since it was built.
    """
    network = network or Network(grid)
    count, sources = len(grid.inverters), Sources(grid)
    e = np.concatenate([[complex(inverter.v) for inverter in grid.inverters], sources.voltages(0)])
    e *= network.closed
    slips = np.concatenate([np.zeros(count), sources.slips]) * network.closed
    wanted = np.array([complex(inv.p, -inv.q) / inv.v**2 for inv in grid.inverters])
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


def find_equilibrium(grid: Scenario, network: Network | None = None) -> Point | None:
    """The synchronous state nearest the set-points, or None if Newton's method finds none."""
    try:
        with np.errstate(all="ignore"):
            point = settle(nominal_point(grid, network))
            # Dynamic lines have the reactance of the frequency at which their island really runs.
            for _ in range(4 if grid.run.lines == "dynamic" else 0):
                point = point and settle(_at_own_frequency(point))
    except RunError:
        return None
    return point


def islands_of(network: Network) -> list[NDArray[np.int_]]:
    """The closed drivers of each live island, inverters first."""
    return group_islands(network.driver_islands)


def slopes(function: Callable[[Reals], Reals], at: Reals) -> Reals:
    """A small function's Jacobian, by central differences."""
    nudges = 1e-6 * np.eye(len(at))
    return np.array([function(at + d) - function(at - d) for d in nudges]).T / 2e-6


def _at_own_frequency(point: Point) -> Point:
    network = point.solver.network
    by_island = dict(zip(network.driver_islands, point.slips, strict=True))
    s = np.array([1j * by_island.get(island, 0) for island in network.islands[: len(network.bus)]])
    solver = Solver(Network(point.grid, s=s), limited=False)
    return Point(point.grid, solver, point.e, solver.currents(point.e), point.slips)


def settle(point: Point) -> Point | None:
    """The equilibrium that Newton's method reaches from this point, with its solver."""
    count = len(point.grid.inverters)
    e, slips = point.e.copy(), point.slips.copy()
    for members in islands_of(point.solver.network):
        if len(set(slips[members[members >= count]])) > 1:
            return None
        if members[0] < count and not _settle_island(point, members, e, slips):
            return None
    return Point(point.grid, point.solver, e, point.solver.currents(e), slips)


def _settle_island(point: Point, members: NDArray[np.int_], e: Phasors, slips: Reals) -> bool:
    """Newton's method on log(v), in place. With no source, the slip replaces the first angle."""
    grid, solver = point.grid, point.solver
    own = members[members < len(grid.inverters)]
    is_free = len(own) == len(members)
    laws = [law_of(grid, grid.inverters[k]) for k in own]
    pairs = np.stack([2 * own, 2 * own + 1], axis=1).ravel()
    for attempt in range(50, -1, -1):
        i = solver.currents(e)
        cases = list(zip(laws, e[own].tolist(), i[own].tolist(), slips[own].tolist(), strict=True))
        residual = np.array([law.imbalance(*rest) for law, *rest in cases]).view(float)
        error = abs(residual).max()
        if error < _TOLERANCE or not attempt or not 1e-6 < abs(e[own]).min() < 1e3:
            break
        partials = np.array([_partials(*case) for case in cases])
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
            break
    return bool(error < _ACCEPTABLE)


def _partials(law: Law[Any], v: complex, i: complex, slip: float) -> Reals:
    """Of the imbalance, by log|v|, the angle, the current's two parts and the slip."""
    nudges = 1e-6, 1e-6j
    columns = [
        *(
            law.imbalance(v * (1 + d), i, slip) - law.imbalance(v * (1 - d), i, slip)
            for d in nudges
        ),
        *(law.imbalance(v, i + d, slip) - law.imbalance(v, i - d, slip) for d in nudges),
        law.imbalance(v, i, slip + 1e-6) - law.imbalance(v, i, slip - 1e-6),
    ]
    return np.asarray(np.array(columns).view(float).reshape(5, 2).T / 2e-6)


def _solution(matrix: NDArray[Any], known: NDArray[Any]) -> NDArray[Any]:
    try:
        return np.linalg.solve(matrix, known)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.lstsq(matrix, known)[0])
