"""The eigenvalues of a grid about an equilibrium, for any law and either model of the lines."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dvoc.analysis.equilibrium import Point
from dvoc.analysis.linear import linear_controllers, static_jacobian
from dvoc.analysis.power_flow import has_source, unit_islands
from dvoc.network.algebra import real_form
from dvoc.network.arrays import Phasors
from dvoc.network.circuit import LOAD_LAG_S
from dvoc.network.exports import LOCKING_PER_S2, TRACKING_S, damping_of
from dvoc.network.loads import CONSTANT_POWER_ABOVE_PU, correction_at, correction_slope

NEUTRAL_PER_S = 1e-6
"""Growth below this is rounding, as in the current that circles a loop of lossless lines."""


def eigenvalues(point: Point) -> Phasors:
    """Per second, slowest first, without the zero by which an island with no source turns."""
    if not point.units:
        return np.zeros(0, complex)
    if point.grid.has_dynamic_lines:
        values = _with_line_currents(point)
    else:
        values = np.linalg.eigvals(static_jacobian(point, point.units)).astype(complex)
    rotations = sum(not has_source(point, members) for members in unit_islands(point))
    zeros, values = np.split(values[np.argsort(abs(values))], [rotations])
    # With no droop the speed is free too. Rounding splits that double zero, but keeps its sum.
    for zero in zeros:
        values[np.flatnonzero(abs(values + zero) < abs(zero))[:1]] += zero
    return values[np.argsort(-values.real)]


def is_stable(values: Phasors) -> bool:
    return bool((values.real < NEUTRAL_PER_S).all())


def _with_line_currents(point: Point) -> Phasors:
    """The finite eigenvalues of `mass·dx/dt = matrix·x`, whose rows of no mass are constraints.

    `x` holds the controllers' states, the branches' currents, the constant-power loads' lagging
    `correction`, the tracked voltage and its speed at each bus that exports, the nodes' voltages
    and the sources' currents.
    """
    solver, network, omega0 = point.solver, point.solver.network, point.grid.omega0
    solver.currents(point.e)
    nodes = np.flatnonzero(network.islands >= 0)
    branches = np.flatnonzero(network.in_service & (network.islands[network.ends] >= 0))
    node_of = sparse.eye_array(network.size, format="csr")[nodes]
    across = real_form(sparse.csr_array(network.incidence())[branches] @ node_of.T)
    at_source = real_form(node_of[:, network.source_nodes[point.grid.sources.closed]])
    at_load = node_of[:, solver.load_nodes]

    u, y = solver.voltages()[solver.load_nodes], solver.load_admittances
    shunts = network.shunts[nodes] + np.asarray(at_load @ (y * correction_at(u)))
    slope = correction_slope(u).conj()
    demand_by_voltage = real_form(at_load @ sparse.diags_array(slope))[:, ::2].T
    current_by_demand = real_form(at_load @ sparse.diags_array(y * u))[:, ::2]

    damping = np.where(network.is_free[nodes], damping_of(shunts.real), 0)
    exporting = np.flatnonzero(damping)
    at_export = real_form(sparse.eye_array(len(nodes), format="csr")[exporting])
    tracked, each = solver.voltages()[nodes[exporting]], sparse.eye_array(2 * len(exporting))
    turning = real_form(sparse.diags_array(1j * tracked * TRACKING_S))[:, ::2]
    square = np.maximum(abs(tracked), CONSTANT_POWER_ABOVE_PU) ** 2
    lead = real_form(sparse.diags_array(tracked.conj() / square))[1::2]
    node_shunts = real_form(sparse.diags_array(shunts + damping))
    current_by_tracked = -real_form(sparse.diags_array(damping)) @ at_export.T

    a, b, c = map(sparse.csr_array, linear_controllers(point, point.units))
    of_inverters = sparse.eye_array(c.shape[0], at_source.shape[1])
    impedances = real_form(sparse.diags_array(1 / network.series[branches]))
    blocks: Any = [
        [a, None, None, None, None, None, b @ of_inverters],
        [None, -impedances, None, None, None, across, None],
        [None, None, -sparse.eye_array(len(u)), None, None, demand_by_voltage, None],
        [None, None, None, -each, turning, at_export, None],
        [None, None, None, -lead, None, lead @ at_export, None],
        [None, across.T, current_by_demand, current_by_tracked, None, node_shunts, -at_source],
        [-of_inverters.T @ c, None, None, None, None, at_source.T, None],
    ]
    matrix = sparse.block_array(blocks)
    inductances = np.repeat(network.inductances[branches], 2) / omega0
    lags = np.repeat(
        [LOAD_LAG_S, TRACKING_S, 1 / LOCKING_PER_S2], [len(u), 2 * len(tracked), len(tracked)]
    )
    masses = np.concatenate([np.ones(a.shape[0]), inductances, lags])
    mass = np.pad(masses, (0, matrix.shape[0] - len(masses)))
    return _finite_eigenvalues(matrix, sparse.diags_array(mass, format="csc"), shift=omega0)


def _finite_eigenvalues(matrix: Any, mass: Any, shift: float) -> Phasors:
    """Inverting about `shift` turns the constraints' infinite eigenvalues into zeros."""
    moving = np.flatnonzero(mass.diagonal())
    inverted = splu(sparse.csc_array(matrix - shift * mass)).solve(mass[:, moving].toarray())
    values = np.linalg.eigvals(inverted[moving]).astype(complex)
    return np.asarray(shift + 1 / values[abs(values) * shift > 1e-7])
