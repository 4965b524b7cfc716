"""What a breaker sees across itself before it closes."""

import cmath
import math

import numpy as np

from dvoc.control.controller import Start
from dvoc.grid.arrays import Phasors, Reals
from dvoc.grid.network import Network
from dvoc.grid.solver import Solver

MAX_FREQUENCY_GAP_HZ = 0.1
MAX_VOLTAGE_GAP_PU = 0.03
MAX_ANGLE_GAP_DEG = 10.0


class Probe:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._solver = Solver(network)
        self._ratings = network.grid.units.ratings
        self._weights: dict[int, Reals] = {}

    def read(self, e: Phasors, slips: Reals) -> None:
        """Solve the network for these drivers' voltages, turning at these slips."""
        self._solver.currents(e)
        self._u = self._solver.voltages()
        self._e, self._slips = e, slips

    def slip_at(self, bus: int) -> float:
        """That of the island's first source, or else its inverters' mean by rating."""
        island = int(self._network.islands[bus])
        if island < 0:
            return 0.0
        if island not in self._weights:
            self._weights[island] = self._weights_in(island)
        return float(self._weights[island].dot(self._slips))

    def start_for(self, inverter: int) -> Start:
        """Matched to its bus, so that no current flows; or a black start if the bus is dead."""
        bus = self._network.grid.drivers.buses[inverter]
        v = complex(self._u[bus])
        return Start(v, self.slip_at(bus) if v else None)

    def obstacle(self, table: str, index: int) -> str | None:
        """Why this part's breaker may not close now, if it may not."""
        grid, islands = self._network.grid, self._network.islands
        driver = grid.unit_count + index
        if table == "lines":
            start, bus = grid.lines.starts[index], grid.lines.ends[index]
            if islands[start] == islands[bus] or -1 in (islands[start], islands[bus]):
                return None
            far, far_slip = self._u[start] / grid.lines.taps[index], self.slip_at(start)
        elif table == "sources" and islands[bus := grid.drivers.buses[driver]] >= 0:
            far, far_slip = self._e[driver], self._slips[driver]
        else:
            return None
        near = self._u[bus]
        hertz = abs(far_slip - self.slip_at(bus)) * grid.frequency_hz
        volts = abs(abs(far) - abs(near))
        degrees = abs(math.degrees(cmath.phase(far * near.conjugate())))
        gaps = [
            f"{gap:.3g}{unit} (at most {limit:g}{unit})"
            for gap, limit, unit in (
                (hertz, MAX_FREQUENCY_GAP_HZ, " Hz"),
                (100 * volts, 100 * MAX_VOLTAGE_GAP_PU, " %"),
                (degrees, MAX_ANGLE_GAP_DEG, "°"),
            )
            if gap > limit
        ]
        return f"its two sides are out of synchronism by {' and '.join(gaps)}" if gaps else None

    def _weights_in(self, island: int) -> Reals:
        members = np.flatnonzero(self._network.driver_islands == island)
        weights = np.zeros(len(self._slips))
        if len(sources := members[members >= len(self._ratings)]):
            weights[sources[0]] = 1
        else:
            weights[members] = self._ratings[members] / self._ratings[members].sum()
        return weights
