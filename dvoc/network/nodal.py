"""Sparse equations, one for each node, that may hold conjugates. Newton's method needs those.

With `i = Y·u + shunt·u + conj_shunt·conj(u) + constant`, the current that leaves a node, its
equation is

    of_u·u + of_conj_u·conj(u) + of_i·i + of_conj_i·conj(i) = known

SciPy solves them in real form where this is interpreted. Compiled code factorises them itself, in
an order that is worked out once, with each entry a pair `(a, b)` for `z ↦ a·z + b·conj(z)`.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dvoc.compiler.jit import compiled_as, inlined
from dvoc.network.algebra import Matrix, diagonal, real_form, squared
from dvoc.network.arrays import Indices, Phasors, Records, components

_GIVEN = "shunt", "conj_shunt", "constant", "of_u", "of_conj_u", "of_i", "of_conj_i", "known"
NODE = np.dtype([(name, complex) for name in (*_GIVEN, "u", "i")])
"""The last two are the solution."""
_Pair = tuple[complex, complex]


class Pattern(NamedTuple):
    """The entries of the factors, row by row, with the nodes in the order of their elimination."""

    order: Indices
    starts: Indices
    diagonals: Indices
    columns: Indices


class Factors(NamedTuple):
    pattern: Pattern
    admittances: Phasors
    """`Y` at each entry."""
    entries: Phasors
    """The factors, with the diagonal inverted."""
    row: Phasors
    solution: Phasors
    """Both are room to work in."""


class NodalSystem:
    def __init__(self, matrix: Matrix, starts: Indices, ends: Indices) -> None:
        """`Y`, and the nodes of all branches, so that the pattern outlasts a switching."""
        self.matrix = matrix
        self._branches = np.array([starts, ends], int).tobytes()

    @cached_property
    def real_matrix(self) -> Matrix:
        return real_form(self.matrix)

    def lowered(self) -> Factors:
        size = self.matrix.shape[0]
        pattern = _pattern_of(size, self._branches)
        rows = pattern.order.repeat(np.diff(pattern.starts))
        admittances = np.array(self.matrix[rows, pattern.order[pattern.columns]], complex)
        entries, row = np.zeros((len(rows), 2), complex), np.zeros((size, 2), complex)
        return Factors(pattern, admittances, entries, row, np.zeros(size, complex))


@lru_cache(maxsize=4)
def _pattern_of(size: int, branches: bytes) -> Pattern:
    """That of the factors of a Laplacian, in which no entry cancels another."""
    if not size:
        return Pattern(*(np.zeros(count, int) for count in (0, 1, 0, 0)))
    starts, ends = np.frombuffer(branches, int).reshape(2, -1)
    links = sparse.csc_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    links = links + links.T
    laplacian = sparse.csc_array(sparse.diags_array(links.sum(axis=0) + 1e-9) - links)
    factors = splu(laplacian, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    filled = sparse.csr_array(abs(factors.L) + abs(factors.U))
    filled.sort_indices()
    row_starts, columns = filled.indptr.astype(int), filled.indices.astype(int)
    diagonals = np.flatnonzero(columns == np.arange(size).repeat(np.diff(row_starts)))
    return Pattern(np.argsort(factors.perm_c), row_starts, diagonals, columns)


@inlined
def _after(first: _Pair, second: _Pair) -> _Pair:
    """The pair that applies the second, and then the first."""
    (a, b), (c, d) = first, second
    return a * c + b * d.conjugate(), a * d + b * c.conjugate()


@inlined
def _applied(pair: _Pair, z: complex) -> complex:
    return pair[0] * z + pair[1] * z.conjugate()


@inlined
def _pair_at(pairs: Phasors, index: int) -> _Pair:
    return pairs[index, 0], pairs[index, 1]


def _eliminate(factors: Factors, nodes: Records) -> int:
    """Row by row, each less its multiples of the rows above it; then back up for the solution."""
    (order, starts, diagonals, columns), admittances, entries, row, solution = factors
    sign = 1
    for k in range(len(order)):
        node = nodes[order[k]]
        of_i = node["of_i"], node["of_conj_i"]
        for entry in range(starts[k], starts[k + 1]):
            row[columns[entry], 0] = of_i[0] * admittances[entry]
            row[columns[entry], 1] = of_i[1] * admittances[entry].conjugate()
        of_shunt = _after(of_i, (node["shunt"], node["conj_shunt"]))
        row[k, 0] += node["of_u"] + of_shunt[0]
        row[k, 1] += node["of_conj_u"] + of_shunt[1]
        known = node["known"] - _applied(of_i, node["constant"])
        for entry in range(starts[k], diagonals[k]):
            above = columns[entry]
            multiple = _after(_pair_at(row, above), _pair_at(entries, diagonals[above]))
            known -= _applied(multiple, solution[above])
            for other in range(diagonals[above] + 1, starts[above + 1]):
                change = _after(multiple, _pair_at(entries, other))
                row[columns[other], 0] -= change[0]
                row[columns[other], 1] -= change[1]
        determinant = squared(row[k, 0]) - squared(row[k, 1])
        if determinant == 0:
            return 0
        if determinant < 0:
            sign = -sign
        solution[k] = known
        entries[diagonals[k], 0] = row[k, 0].conjugate() * (1 / determinant)
        entries[diagonals[k], 1] = -row[k, 1] * (1 / determinant)
        for entry in range(diagonals[k] + 1, starts[k + 1]):
            entries[entry, 0], entries[entry, 1] = _pair_at(row, columns[entry])
    for k in range(len(order) - 1, -1, -1):
        known = solution[k]
        for entry in range(diagonals[k] + 1, starts[k + 1]):
            known -= _applied(_pair_at(entries, entry), solution[columns[entry]])
        solution[k] = _applied(_pair_at(entries, diagonals[k]), known)
    for k in range(len(order)):
        node = nodes[order[k]]
        i = _applied((node["shunt"], node["conj_shunt"]), solution[k]) + node["constant"]
        for entry in range(starts[k], starts[k + 1]):
            i += admittances[entry] * solution[columns[entry]]
        node["u"], node["i"] = solution[k], i
    return sign


@compiled_as(_eliminate)
def solve_nodes(system: NodalSystem, nodes: Records) -> int:
    """Gives the sign of the determinant, which is 0 if there is no solution."""

    def term(direct: str, conjugate: str) -> Matrix:
        return real_form(diagonal(nodes[direct], like=system.matrix), nodes[conjugate])

    leaving, of_i = system.real_matrix + term("shunt", "conj_shunt"), term("of_i", "of_conj_i")
    matrix, constant = term("of_u", "of_conj_u") + of_i @ leaving, nodes["constant"].copy()
    known = nodes["known"].copy().view(float) - of_i @ constant.view(float)
    try:
        if isinstance(matrix, np.ndarray):
            u, sign = np.linalg.solve(matrix, known), np.linalg.slogdet(matrix)[0]
        else:
            factors = splu(sparse.csc_array(matrix))
            u, sign = factors.solve(known), np.sign(factors.U.diagonal()).prod()
            sign *= _parity(factors.perm_r) * _parity(factors.perm_c)
    except (np.linalg.LinAlgError, RuntimeError):
        return 0
    nodes["u"], nodes["i"] = u.view(complex), (leaving @ u).view(complex) + constant
    return -1 if sign < 0 else 1


def _parity(permutation: Indices) -> int:
    size = len(permutation)
    cycles = components(np.arange(size), permutation, size).max() + 1
    return -1 if (size - cycles) % 2 else 1
