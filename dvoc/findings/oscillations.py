"""Swings in the inverters' powers that do not die away."""

from collections import deque
from collections.abc import Collection

import numpy as np

from dvoc.findings.finding import LASTING_S, Finding, seconds
from dvoc.grid.network import Reals
from dvoc.grid.sampling import Layout, Samples
from dvoc.scenario.model import Scenario

_LONGEST_S = 20.0
_UNDAMPED_ABOVE, _GROWING_ABOVE = 0.95, 1.1
"""Of the later swing to the earlier."""
_NOTABLE_PU, _NOTABLE_IF_DOUBLING_PU = 1e-5, 1e-8


class Oscillations:
    """Only the time since the last event is judged, since any event sets a grid swinging."""

    def __init__(self, grid: Scenario, stride: int) -> None:
        self._grid, self._stride = grid, stride
        self._fewest, self._most = (grid.step_at(s) // stride + 1 for s in (LASTING_S, _LONGEST_S))
        self._blocks: deque[Reals] = deque()
        self._rows = 0
        self._earlier: dict[int, Finding] = {}
        self._earlier_step = self._last_step = 0

    def switch(self, layout: Layout) -> None:
        if self._rows >= self._fewest:
            self._earlier, self._earlier_step = self._judged(), layout.step
        self._layout, self._rows = layout, 0
        self._blocks.clear()

    def take(self, samples: Samples) -> None:
        powers = samples.v * samples.currents[:, : len(self._grid.inverters)].conj()
        self._blocks.append(powers.view(float))
        self._rows, self._last_step = self._rows + len(powers), int(samples.steps[-1])
        while self._rows - len(self._blocks[0]) >= self._most:
            self._rows -= len(self._blocks.popleft())

    def findings(self, slipping: Collection[int]) -> list[Finding]:
        """As things stand. An island that slips poles swings too, and that is not news."""
        if not (judged := self._judged()):
            return []
        islands = self._layout.driver_islands
        return [x for k, x in judged.items() if islands[k] not in (-1, *islands[list(slipping)])]

    def _judged(self) -> dict[int, Finding]:
        """By the inverter that swings most in each island."""
        if self._rows < self._fewest:
            is_recent = self._last_step - self._earlier_step <= self._fewest * self._stride
            return self._earlier if is_recent else {}
        signals = np.concatenate(self._blocks)[-self._most :]
        swings, growths = (x.reshape(-1, 2) for x in _lasting_swings(signals))
        found = {}
        for members in self._layout.islands():
            own = members[members < len(swings)]
            if swings[own].any():
                place, part = divmod(int(swings[own].argmax()), 2)
                k = int(own[place])
                found[k] = self._finding(k, part, swings[k, part], growths[k, part])
        return found

    def _finding(self, index: int, part: int, swing: float, growth: float) -> Finding:
        name, time_s = self._grid.inverters[index].name, self._grid.time_at(self._layout.step)
        text = (
            f"an oscillation is still {'growing' if growth > _GROWING_ABOVE else 'undamped'} at "
            f"{seconds(self._grid.time_at(self._last_step))}: the "
            f'{("active", "reactive")[part]} power of "{name}" swings by {swing:.2g} pu'
        )
        return Finding("oscillation", name, text, time_s)


def _lasting_swings(signals: Reals) -> tuple[Reals, Reals]:
    """For each column its latest swing, or 0 if that is dying away; and its growth.

    The last third is held against the one before, which leaves out the event's own transient. A
    swing too slow to fit in a third is judged by halves. Differences leave out a steady drift.
    """
    swings, growths = np.zeros((2, signals.shape[1]))
    moves = np.diff(signals, axis=0)
    for parts in (2, 3):
        if (rows := len(moves) // parts) < 3:
            continue
        stretches = moves[-2 * rows :].reshape(2, rows, -1)
        cycles = (np.diff(stretches > 0, axis=1).sum(axis=1) >= 2).all(axis=0)
        earlier, later = np.ptp(stretches, axis=1)
        growths[cycles] = later[cycles] / earlier[cycles]
        swings[cycles] = np.ptp(signals[-rows:, cycles], axis=0)
    least = np.where(growths > 2, _NOTABLE_IF_DOUBLING_PU, _NOTABLE_PU)
    return swings * ((growths > _UNDAMPED_ABOVE) & (swings > least)), growths
