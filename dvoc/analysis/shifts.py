"""The angles that transformers alone give the buses.

A search for a power flow has to start near these. From equal angles on both sides of a
transformer that shifts by 150°, it finds nothing, or a solution of low voltage and large current.
"""

from collections import defaultdict
from heapq import heappop, heappush

import numpy as np

from dvoc.network.arrays import Indices, Reals


def shifted_angles(starts: Indices, ends: Indices, shifts: Reals, size: int) -> Reals:
    """In radians, with the first node of each island at 0. A branch's end lags by its shift.

    Where the shifts around a loop do not cancel, the largest one is left out.
    """
    angles = np.zeros(size)
    if not shifts.any():
        return angles
    neighbours = defaultdict(list)
    for start, end, shift in zip(starts.tolist(), ends.tolist(), wrapped(shifts), strict=True):
        neighbours[start].append((end, -shift))
        neighbours[end].append((start, shift))
    reached = set()
    for first in range(size):
        frontier = [(0.0, first, 0.0)]
        while frontier:
            _, node, angle = heappop(frontier)
            if node not in reached:
                reached.add(node)
                angles[node] = angle
                for neighbour, lead in neighbours[node]:
                    heappush(frontier, (abs(lead), neighbour, angle + lead))
    return angles


def wrapped(angles: Reals) -> Reals:
    """The same angles, from −π to π."""
    return np.asarray(np.angle(np.exp(1j * angles)))
