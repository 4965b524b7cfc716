"""The utility sources' voltages in the rotating frame."""

import numpy as np

from dvoc.grid.network import Phasors, Reals
from dvoc.scenario.model import Scenario


class Sources:
    """A change of frequency keeps the phase continuous."""

    def __init__(self, grid: Scenario) -> None:
        self.slips: Reals = np.zeros(len(grid.sources))
        self._step_rad = grid.omega0 * grid.run.step_s
        self._drift: Reals = np.zeros(len(grid.sources))
        self._since = 0
        self.retune(grid, 0)

    def retune(self, grid: Scenario, step: int) -> None:
        self._drift += self.slips * (self._step_rad * (step - self._since))
        self._since = step
        nominal = grid.base.frequency_hz
        self.slips = np.array([(source.f_hz or nominal) / nominal - 1 for source in grid.sources])
        self._angles = np.radians([source.angle_deg for source in grid.sources]) + self._drift
        self._retuned: Phasors = [source.v for source in grid.sources] * np.exp(1j * self._angles)
        self._are_still = not self.slips.any()

    def angles(self, step: int) -> Reals:
        return np.asarray(self._angles + self.slips * (self._step_rad * (step - self._since)))

    def voltages(self, step: int) -> Phasors:
        if self._are_still:
            return self._retuned
        turns: Phasors = np.exp(self.slips * (1j * self._step_rad * (step - self._since)))
        return self._retuned * turns
