"""Inverters that stay above their rating, or at their current limit."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvoc.findings.finding import LASTING_S, Finding, Findings, span
from dvoc.grid.network import Reals
from dvoc.grid.readings import OVERLOADED_ABOVE, at_limit, current_limits, loading
from dvoc.grid.sampling import Samples
from dvoc.scenario.model import Scenario

_WORDS = {
    "rating": "ran above its rating {span}, at up to {peak:.0%} of it",
    "current_limit": "ran at its current limit {span}",
}


@dataclass
class _Episode:
    first: int
    last: int
    samples: int = 0
    peak: float = 0


class Overloads:
    """Time adds up through short reliefs, since a unit that swings has one in each cycle."""

    def __init__(self, grid: Scenario, findings: Findings, stride: int) -> None:
        self._grid, self._findings = grid, findings
        self._ratings = np.array([inverter.rating_pu for inverter in grid.inverters])
        self._limits = current_limits(grid)
        self._lasting, self._stride = grid.step_at(LASTING_S), stride
        self._episodes: dict[tuple[str, int], _Episode] = {}

    def take(self, samples: Samples) -> None:
        steps, i = samples.steps, samples.currents[:, : len(self._ratings)]
        shares = loading(samples.v, i, self._ratings)
        self._follow("rating", steps, shares, shares > OVERLOADED_ABOVE)
        self._follow("current_limit", steps, shares, at_limit(samples.currents, self._limits))
        for key in list(self._episodes):
            self._report(key, int(steps[-1]))

    def _follow(
        self, kind: str, steps: NDArray[np.int64], shares: Reals, is_over: NDArray[np.bool_]
    ) -> None:
        for index in np.flatnonzero(is_over.any(axis=0)).tolist():
            key, rows = (kind, index), np.flatnonzero(is_over[:, index])
            for part in np.split(rows, np.flatnonzero(np.diff(steps[rows]) > self._lasting) + 1):
                first, last = steps[part[[0, -1]]].tolist()
                if key in self._episodes:
                    self._report(key, first)
                episode = self._episodes.setdefault(key, _Episode(first, last))
                episode.last, episode.samples = last, episode.samples + len(part)
                episode.peak = max(episode.peak, shares[part, index].max())

    def _report(self, key: tuple[str, int], step: int) -> None:
        (kind, index), episode = key, self._episodes[key]
        is_over = step - episode.last > self._lasting
        if is_over:
            del self._episodes[key]
        if (episode.samples - 1) * self._stride >= self._lasting:
            name, time_s = self._grid.inverters[index].name, self._grid.time_at(episode.first)
            until_s = self._grid.time_at(episode.last) if is_over else None
            words = _WORDS[kind].format(span=span(time_s, until_s), peak=episode.peak)
            self._findings.put(Finding(kind, name, f'"{name}" {words}', time_s, until_s))
