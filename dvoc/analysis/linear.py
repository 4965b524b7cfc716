"""The controllers and the static network, linearised about a point."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator

from dvoc.analysis.dynamics import Linear, linearised
from dvoc.analysis.equilibrium import Point
from dvoc.network.algebra import pairs_of
from dvoc.network.arrays import Reals

_MOST_DENSE_BLOCKS = 50


def linear_controllers(point: Point, inverters: Collection[int]) -> Linear:
    """Each in the frame that turns with its own island."""
    return Linear(*(block_diag(*blocks) for blocks in _blocks(point, inverters)))


def static_jacobian(point: Point, inverters: Collection[int]) -> Reals:
    """Of these inverters, with every other source held still."""
    if not inverters:
        return np.zeros((0, 0))
    a, b, c = _blocks(point, inverters)
    pairs = pairs_of(np.array(list(inverters)))
    point.solver.currents(point.e)
    network = point.solver.sensitivity()[np.ix_(pairs, pairs)]
    return np.asarray(_diagonal(a) + _diagonal(b) @ network @ _diagonal(c))


def static_operator(point: Point, inverters: Collection[int]) -> Any:
    """The same as a `LinearOperator`, whose cost is in proportion to the grid's size."""
    a, b, c = map(_diagonal, _blocks(point, inverters))
    own = sparse.eye_array(2 * len(point.e), format="csr")[pairs_of(np.array(list(inverters)))]
    by_currents, to_voltages = b @ own, own.T @ c
    point.solver.currents(point.e)
    network = point.solver.sensitivity_map()

    def times(x: Reals) -> Any:
        return a @ x + by_currents @ network(to_voltages @ x)

    def transposed_times(y: Reals) -> Any:
        return a.T @ y + to_voltages.T @ network.transposed(by_currents.T @ y)

    return LinearOperator(a.shape, times, transposed_times, dtype=float)


def _diagonal(blocks: list[Reals]) -> Any:
    """A block-diagonal matrix, in whichever form multiplies faster."""
    if len(blocks) <= _MOST_DENSE_BLOCKS:
        return block_diag(*blocks)
    return sparse.csr_array(sparse.block_diag(blocks))


def _blocks(point: Point, inverters: Collection[int]) -> list[list[Reals]]:
    e, i, slips = point.e.tolist(), point.i.tolist(), point.slips.tolist()
    parts = [linearised(point.grid.models[k], e[k], i[k], slips[k]) for k in inverters]
    return [list(blocks) for blocks in zip(*parts, strict=True)]
