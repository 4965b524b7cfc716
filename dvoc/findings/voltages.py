"""Islands whose voltage has collapsed, and those that have gone dead."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dvoc.findings.finding import LASTING_S, Finding, Findings, span
from dvoc.grid.arrays import Indices, Reals
from dvoc.grid.network import Network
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

    def take(self, steps: Indices, voltages: Reals) -> None:
        if self._episodes or (voltages[:, self._live] < COLLAPSED_BELOW_PU).any():
            for step, row in zip(steps.tolist(), voltages, strict=True):
                self._survey(step, row)

    def _survey(self, step: int, voltages: Reals) -> None:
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


class _Blackout(NamedTuple):
    time_s: float
    buses: Indices


class Blackouts:
    """Loads on dead buses that were once live; and a grid of which nothing is live any more."""

    def __init__(self, grid: Scenario, findings: Findings, network: Network) -> None:
        self._time_at, self._findings, self._grid = grid.time_at, findings, network.grid
        self._before = network.bus_islands, network.driver_islands
        self._was_live = network.bus_islands >= 0
        self._blackouts: dict[str, _Blackout] = {}

    def switch(self, layout: Layout) -> None:
        time_s, loads = self._time_at(layout.step), self._grid.loads
        is_dead = layout.bus_islands < 0
        is_missed = is_dead.all() & (self._before[0] >= 0)
        is_missed[loads.buses[layout.loaded]] = True
        is_missed &= is_dead & self._was_live
        for name, blackout in list(self._blackouts.items()):
            if not (is_missed[blackout.buses].any() or is_dead.all()):
                self._report(name, self._blackouts.pop(name).time_s, time_s)
            is_missed[blackout.buses] = False
        bus_islands, driver_islands = self._before
        for island in np.unique(bus_islands[is_missed]):
            within = bus_islands == island
            if island >= 0 and is_dead[within].all():
                name = self._grid.drivers.names[(driver_islands == island).argmax()]
            else:
                within &= is_missed
                name = loads.names[(within[loads.buses] & layout.loaded).argmax()]
            earlier = self._blackouts.get(name, _Blackout(time_s, np.zeros(0, int)))
            self._blackouts[name] = earlier._replace(
                buses=np.r_[earlier.buses, np.flatnonzero(within)]
            )
            self._report(name, earlier.time_s, None)
        self._before = layout.bus_islands, layout.driver_islands
        self._was_live |= ~is_dead

    def _report(self, name: str, time_s: float, until_s: float | None) -> None:
        text = f'the island of "{name}" was dead {span(time_s, until_s)}: nothing supplied it'
        self._findings.put(Finding("dead", name, text, time_s, until_s))
