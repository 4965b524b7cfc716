"""Islands whose voltage has collapsed, and those that have gone dead."""

from dataclasses import dataclass

import numpy as np

from dvoc.findings.finding import LASTING_S, Finding, Findings, span
from dvoc.grid.network import Reals
from dvoc.grid.ports import CONSTANT_POWER_ABOVE_PU
from dvoc.grid.sampling import Layout
from dvoc.scenario.model import Scenario

COLLAPSED_BELOW_PU = CONSTANT_POWER_ABOVE_PU
_RISING_ABOVE = 1.001


@dataclass
class _Episode:
    first: int
    last: int
    bus: int
    v: float
    """The lowest at the last survey."""
    is_black_start: bool
    low_steps: int = 0


class Collapses:
    """A black start is low for long too, so there only time in which it does not rise counts."""

    def __init__(self, grid: Scenario, findings: Findings) -> None:
        self._grid, self._findings = grid, findings
        self._lasting = grid.step_at(LASTING_S)
        self._started = np.full(len(grid.drivers), -np.inf)
        self._episodes: dict[int, _Episode] = {}

    def switch(self, layout: Layout) -> None:
        self._layout, self._live = layout, layout.bus_islands >= 0
        self._started[layout.black_starts] = layout.step

    def take(self, step: int, voltages: Reals) -> None:
        if not self._episodes and not (voltages[self._live] < COLLAPSED_BELOW_PU).any():
            return
        layout, ended = self._layout, set(self._episodes)
        for members in layout.islands():
            buses = np.flatnonzero(layout.bus_islands == layout.driver_islands[members[0]])
            bus = int(buses[voltages[buses].argmin()])
            v, unit = float(voltages[bus]), int(members[0])
            if v >= COLLAPSED_BELOW_PU * min(1, layout.setpoints[members].min()):
                continue
            is_black_start = step - self._started[members].max() <= self._lasting
            episode = self._episodes.setdefault(unit, _Episode(step, step, bus, v, is_black_start))
            if not (episode.is_black_start and v > _RISING_ABOVE * episode.v):
                episode.low_steps += step - episode.last
            episode.last, episode.bus, episode.v = step, bus, v
            ended.discard(unit)
            self._report(unit, None)
        for unit in ended:
            self._report(unit, self._grid.time_at(step))
            del self._episodes[unit]

    def _report(self, unit: int, until_s: float | None) -> None:
        grid, episode = self._grid, self._episodes[unit]
        if episode.low_steps > self._lasting:
            name, time_s = grid.drivers[unit].name, grid.time_at(episode.first)
            text = f'the voltage in the island of "{name}" collapsed, {span(time_s, until_s)}'
            if until_s is None:
                text += f': bus "{list(grid.bus_kv)[episode.bus]}" is at {episode.v:.2f} pu'
            self._findings.put(Finding("collapse", name, text, time_s, until_s))


class Blackouts:
    """An island that loses its last driver, or a part of one that is cut off with a load on it."""

    def __init__(self, grid: Scenario, findings: Findings) -> None:
        self._grid, self._findings = grid, findings
        buses = {name: index for index, name in enumerate(grid.bus_kv)}
        self._buses = {part.name: buses[part.bus] for part in (*grid.drivers, *grid.loads)}
        self._before: Layout | None = None
        self._since: dict[str, float] = {}

    def switch(self, layout: Layout) -> None:
        time_s, is_dead = self._grid.time_at(layout.step), layout.bus_islands < 0
        for name in [name for name in self._since if not is_dead[self._buses[name]]]:
            self._report(name, self._since.pop(name), time_s)
        before, self._before = self._before, layout
        if before is None or not (lost := is_dead & (before.bus_islands >= 0)).any():
            return
        for members in before.islands():
            within = before.bus_islands == before.driver_islands[members[0]]
            loads = (x for x, on in zip(self._grid.loads, layout.loaded, strict=True) if on)
            parts = [self._grid.drivers[members[0]]] if lost[within].all() else loads
            is_hit = lost & within
            for name in [part.name for part in parts if is_hit[self._buses[part.name]]][:1]:
                self._report(name, self._since.setdefault(name, time_s), None)

    def _report(self, name: str, time_s: float, until_s: float | None) -> None:
        text = f'the island of "{name}" was dead {span(time_s, until_s)}: nothing supplied it'
        self._findings.put(Finding("dead", name, text, time_s, until_s))
