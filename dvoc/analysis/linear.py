"""The controllers and the static network, linearised about a point."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from dvoc.analysis.dynamics import Linear, linearised
from dvoc.analysis.equilibrium import Point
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
    pairs = [2 * k + part for k in inverters for part in (0, 1)]
    point.solver.currents(point.e)
    network = point.solver.sensitivity()[np.ix_(pairs, pairs)]
    return np.asarray(block_diag(*a) + _diagonal(b) @ network @ _diagonal(c))


def _diagonal(blocks: list[Reals]) -> Any:
    """A block-diagonal matrix, in whichever form multiplies faster."""
    matrix = block_diag(*blocks)
    return matrix if len(blocks) <= _MOST_DENSE_BLOCKS else sparse.csr_array(matrix)


def _blocks(point: Point, inverters: Collection[int]) -> list[list[Reals]]:
    e, i, slips = point.e.tolist(), point.i.tolist(), point.slips.tolist()
    parts = [linearised(point.grid.models[k], e[k], i[k], slips[k]) for k in inverters]
    return [list(blocks) for blocks in zip(*parts, strict=True)]
