"""The faults that are on a grid."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from dvoc.common.steps import NEVER, Steps
from dvoc.network.arrays import Grid, Phasors
from dvoc.scenario.events import Fault

_ARC_FROM_PU, _ARC_UNTIL_PU, _ARC_DOUBLES_S = 0.05, 4.0, 0.001
_BOLTED_PU = 1e-6
"""The resistance that stands for a fault of none."""


def fault_shunts(faults: Iterable[Fault], buses: Mapping[str, int]) -> Phasors:
    """By bus."""
    shunts = np.zeros(len(buses), complex)
    for fault in faults:
        shunts[buses[fault.target]] += 1 / max(complex(fault.r_pu, fault.x_pu), _BOLTED_PU, key=abs)
    return shunts


class Faults:
    """A real fault ends at a zero of its current. Chopped, that would all charge the capacitors of
    inner loops, so in a grid with those it fades as an arc does.
    """

    def __init__(self, grid: Grid) -> None:
        self._step_at = Steps(grid.step_s).step_at
        self._fade = grid.sources.has_inner_loops.any()
        self._faults: list[tuple[int, Fault]] = []

    def __iter__(self) -> Iterator[Fault]:
        return (fault for _, fault in self._faults)

    @property
    def next_step(self) -> int:
        return min((until for until, _ in self._faults), default=NEVER)

    def add(self, fault: Fault, step: int) -> None:
        self._faults.append((step + max(1, self._step_at(fault.duration_s)), fault))

    def clear(self, step: int) -> bool:
        """Whether any has ended."""
        ended = [fault for until, fault in self._faults if until <= step]
        self._faults = [(until, fault) for until, fault in self._faults if until > step]
        for fault in ended if self._fade else ():
            r_pu = max(2 * abs(complex(fault.r_pu, fault.x_pu)), _ARC_FROM_PU)
            if r_pu < _ARC_UNTIL_PU:
                self.add(Fault(target=fault.target, r_pu=r_pu, duration_s=_ARC_DOUBLES_S), step)
        return bool(ended)
