"""Islands whose voltage has collapsed or is too high, and those that have gone dead."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dvoc.findings.finding import LASTING_S, Finding, Findings, span
from dvoc.network.arrays import Indices, Reals
from dvoc.network.linear import Network
from dvoc.network.loads import CONSTANT_POWER_ABOVE_PU
from dvoc.plant.sampling import Layout
from dvoc.scenario.model import Scenario

COLLAPSED_BELOW_PU = CONSTANT_POWER_ABOVE_PU
_OVERVOLTAGE_ABOVE_PU = 1.1 + 1e-4
"""A bus that is held at just 1.1 pu is within the limit."""
_RISING_ABOVE = 1.001
_WORDS = {
    "collapse": 'the voltage in the island of "{name}" collapsed, {span}',
    "overvoltage": 'the island of "{name}" had an overvoltage, above 1.1 pu, {span}',
}


@dataclass
class _Episode:
    first: int
    last: int
    bus: int
    v: float
    """The worst at the last sample."""
    is_black_start: bool
    steps: int = 0


class Excursions:
    """Islands with a bus that stays too low or too high.

    A black start is low for long too, so there only time in which it does not rise counts.
    """

    def __init__(self, grid: Scenario, findings: Findings) -> None:
        self._grid, self._findings = grid, findings
        self._lasting = grid.step_at(LASTING_S)
        self._started = np.full(len(grid.voltage_sources), -np.inf)
        self._episodes: dict[tuple[str, int], _Episode] = {}
        """By kind, and by the island's first unit."""

    def switch(self, layout: Layout) -> None:
        self._layout, self._live = layout, layout.bus_islands >= 0
        self._started[layout.black_starts] = layout.step

    def take(self, steps: Indices, voltages: Reals) -> None:
        live = voltages[:, self._live]
        is_outside = (live < COLLAPSED_BELOW_PU) | (live > _OVERVOLTAGE_ABOVE_PU)
        if self._episodes or is_outside.any():
            for row, step in enumerate(steps.tolist()):
                if self._episodes or is_outside[row].any():
                    self._judge(step, voltages[row])

    def _judge(self, step: int, voltages: Reals) -> None:
        layout, ended = self._layout, set(self._episodes)
        for members in layout.islands():
            unit = int(members[0])
            for kind, bus in self._worst_buses(members, voltages):
                v = float(voltages[bus])
                is_black_start = step - self._started[members].max() <= self._lasting
                new = _Episode(step, step, bus, v, is_black_start and kind == "collapse")
                episode = self._episodes.setdefault((kind, unit), new)
                if not (episode.is_black_start and v > _RISING_ABOVE * episode.v):
                    episode.steps += step - episode.last
                episode.last, episode.bus, episode.v = step, bus, v
                ended.discard((kind, unit))
                self._report(kind, unit, None)
        for kind, unit in ended:
            self._report(kind, unit, self._grid.time_at(step))
            del self._episodes[kind, unit]

    def _worst_buses(self, members: Indices, voltages: Reals) -> Iterator[tuple[str, int]]:
        layout = self._layout
        buses = np.flatnonzero(layout.bus_islands == layout.source_islands[members[0]])
        lowest, highest = buses[voltages[buses].argmin()], buses[voltages[buses].argmax()]
        if voltages[lowest] < COLLAPSED_BELOW_PU * min(1, layout.setpoints[members].min()):
            yield "collapse", int(lowest)
        if voltages[highest] > _OVERVOLTAGE_ABOVE_PU:
            yield "overvoltage", int(highest)

    def _report(self, kind: str, unit: int, until_s: float | None) -> None:
        grid, episode = self._grid, self._episodes[kind, unit]
        if episode.steps > self._lasting:
            name, time_s = grid.voltage_sources[unit].name, grid.time_at(episode.first)
            text = _WORDS[kind].format(name=name, span=span(time_s, until_s))
            if until_s is None:
                text += f': bus "{list(grid.bus_kv)[episode.bus]}" is at {episode.v:.2f} pu'
            self._findings.put(Finding(kind, name, text, time_s, until_s))


class _Blackout(NamedTuple):
    time_s: float
    buses: Indices


class Blackouts:
    """Loads on dead buses that were once live; and a grid of which nothing is live any more."""

    def __init__(self, grid: Scenario, findings: Findings, network: Network) -> None:
        self._time_at, self._findings, self._grid = grid.time_at, findings, network.grid
        self._before = network.bus_islands, network.source_islands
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
        bus_islands, source_islands = self._before
        for island in np.unique(bus_islands[is_missed]):
            within = bus_islands == island
            if island >= 0 and is_dead[within].all():
                name = self._grid.sources.names[(source_islands == island).argmax()]
            else:
                within &= is_missed
                name = loads.names[(within[loads.buses] & layout.loaded).argmax()]
            earlier = self._blackouts.get(name, _Blackout(time_s, np.zeros(0, int)))
            self._blackouts[name] = earlier._replace(
                buses=np.r_[earlier.buses, np.flatnonzero(within)]
            )
            self._report(name, earlier.time_s, None)
        self._before = layout.bus_islands, layout.source_islands
        self._was_live |= ~is_dead

    def _report(self, name: str, time_s: float, until_s: float | None) -> None:
        text = f'the island of "{name}" was dead {span(time_s, until_s)}: nothing supplied it'
        self._findings.put(Finding("dead", name, text, time_s, until_s))
