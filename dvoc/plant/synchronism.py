"""What a breaker sees across itself before it closes."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from dvoc.control.controller import Start
from dvoc.network.arrays import Phasors, Reals
from dvoc.network.linear import Network
from dvoc.network.solver import Solver
from dvoc.scenario.events import Close


class Window(NamedTuple):
    hertz: float
    percent: float
    degrees: float


_SYNCHRONOUS, _STEERED, _CENTRED = Window(0.1, 3, 10), Window(0.02, 1, 2), Window(0.005, 0.2, 0.3)


def window_of(close: Close, left_s: float) -> Window:
    """On a strong grid even 2° is a jolt, so steering aims better while it has time to."""
    if not close.steer:
        return _SYNCHRONOUS
    return _CENTRED if left_s > close.timeout_s / 2 else _STEERED


class Gap(NamedTuple):
    """Two islands, and how far the second is ahead. An open source is the island -1."""

    near: int
    far: int
    slip: float
    volts: float
    angle: float

    def reversed(self) -> "Gap":
        return Gap(self.far, self.near, -self.slip, -self.volts, -self.angle)

    def obstacle(self, window: Window, frequency_hz: float) -> str | None:
        """Why its breaker may not close now, if it may not."""
        sizes = self.slip * frequency_hz, 100 * self.volts, math.degrees(self.angle)
        gaps = [
            f"{abs(size):.3g}{unit} (at most {limit:g}{unit})"
            for size, limit, unit in zip(sizes, window, (" Hz", " %", "°"), strict=True)
            if abs(size) > limit
        ]
        return f"its two sides are out of synchronism by {' and '.join(gaps)}" if gaps else None


class Probe:
    def __init__(self, network: Network) -> None:
        self.network, self.solver = network, Solver(network)
        self._ratings = network.grid.units.ratings
        self._weights: dict[int, Reals] = {}

    def read(self, e: Phasors, slips: Reals) -> None:
        """These drivers' voltages, turning at these slips."""
        self.solver.currents(e)
        self._u = self.solver.voltages()
        self._e, self._slips = e, slips

    def voltage_at(self, bus: int) -> complex:
        return complex(self._u[bus])

    def slip_at(self, bus: int) -> float:
        """That of the island's first source, or else its forming units' mean by rating."""
        island = int(self.network.islands[bus])
        if island < 0:
            return 0.0
        if island not in self._weights:
            self._weights[island] = self._weights_in(island)
        return float(self._weights[island].dot(self._slips))

    def start_for(self, inverter: int) -> Start:
        """Matched to its bus, so that no current flows; or a black start if the bus is dead."""
        bus = self.network.grid.drivers.buses[inverter]
        v = self.voltage_at(bus)
        return Start(v, self.slip_at(bus) if v else None)

    def gap(self, table: str, index: int) -> Gap | None:
        """Across this part's open breaker, if there is a voltage of its own on each side."""
        grid, islands = self.network.grid, self.network.islands
        driver = grid.unit_count + index
        if table == "lines":
            start, bus = grid.lines.starts[index], grid.lines.ends[index]
            if islands[start] == islands[bus] or -1 in (islands[start], islands[bus]):
                return None
            far, far_slip = self._u[start] / grid.lines.taps[index], self.slip_at(start)
            island = islands[start]
        elif table == "sources" and islands[bus := grid.drivers.buses[driver]] >= 0:
            far, far_slip, island = self._e[driver], self._slips[driver], -1
        else:
            return None
        near = self._u[bus]
        angle = cmath.phase(far * near.conjugate())
        return Gap(islands[bus], island, far_slip - self.slip_at(bus), abs(far) - abs(near), angle)

    def _weights_in(self, island: int) -> Reals:
        is_member = self.network.driver_islands == island
        members = np.flatnonzero(is_member & self.network.grid.drivers.forms_grid)
        weights = np.zeros(len(self._slips))
        if len(sources := members[members >= len(self._ratings)]):
            weights[sources[0]] = 1
        else:
            weights[members] = self._ratings[members] / self._ratings[members].sum()
        return weights
