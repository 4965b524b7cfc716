"""Choosing the inverters' gains, so that no bus leaves 0.9 to 1.1 pu when a load is lost.

A dVOC inverter's voltage moves by η/α times the change of its power, on its rating. So η = α suits
a grid in which each load is small, and one with a few large loads needs a larger α.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property

import numpy as np

from dvoc.importing.case import note
from dvoc.importing.flow import Flow
from dvoc.importing.load_loss import HIGHEST_PU, LOWEST_PU, Band, LoadLosses, Loss
from dvoc.importing.trial import GROWING_PER_S, growth_per_s, steady_point
from dvoc.importing.units import OUTPUT_IMPEDANCE, Tuning, Units
from dvoc.scenario.model import Scenario

_GENTLE = Tuning(0.01, 0.01, OUTPUT_IMPEDANCE), Tuning(0.01, 0.1, OUTPUT_IMPEDANCE)
_FIRM = (
    # About the largest α that a step of 1 ms follows closely, at 60 Hz.
    Tuning(0.01, 0.4, OUTPUT_IMPEDANCE),
    # What is left is the drop in the output impedance. η falls with it, to keep the same speed.
    Tuning(0.005, 0.4, 0.005 + 0.05j),
    Tuning(0.002, 0.4, 0.002 + 0.02j),
)


class Candidate:
    """A scenario with one tuning, at its power flow."""

    def __init__(self, units: Units, scenario: Scenario, flow: Flow, with_margin: bool) -> None:
        self.units, self.scenario = units, scenario
        self._point = steady_point(scenario, flow)
        band = Band.of(self._point)
        self._band = band.with_margin() if with_margin else band

    @property
    def is_stable(self) -> bool:
        return self._growth_per_s <= GROWING_PER_S

    def holds(self) -> bool:
        return self._losses.look_held() and self.is_stable and not self._beyond_band

    def notes(self) -> Iterator[str]:
        outside = [
            f"{bus.name} at {v:.3f} pu"
            for bus, v in zip(self.scenario.buses, self._band.voltages, strict=True)
            if v and not LOWEST_PU <= round(v, 6) <= HIGHEST_PU
        ]
        yield from note("the power flow itself has buses more than 10 % from nominal", outside)

    def warnings(self) -> Iterator[str]:
        if not self.is_stable:
            yield (
                "with these gains the power flow is unstable: a disturbance grows at "
                f"{self._growth_per_s:.3g} /s; `dvoc check` tells more"
            )
        elif losses := self._beyond_band:
            worst = max(losses, key=self._severity)
            others = f" (the worst of {len(losses):,} loads)" if len(losses) > 1 else ""
            yield (
                "no gains were found that hold every bus within 10 % when a load is lost: without "
                f"{self.scenario.loads[worst.load].name}{others}, {self._outcome(worst)}"
            )

    def _outcome(self, loss: Loss) -> str:
        if math.isinf(loss.used):
            return "no stable equilibrium is found"
        name, before = self.scenario.buses[loss.bus].name, self._band.voltages[loss.bus]
        return f"{name} goes from {before:.4f} to {loss.voltage:.4f} pu"

    @staticmethod
    def _severity(loss: Loss) -> float:
        return math.inf if math.isinf(loss.used) else abs(loss.voltage - 1)

    @cached_property
    def _growth_per_s(self) -> float:
        return growth_per_s(self._point)

    @cached_property
    def _losses(self) -> LoadLosses:
        """In the islands that inverters alone hold up. Machines and sources are as built."""
        network, inverters = self._point.solver.network, len(self.scenario.inverters)
        islands = network.bus_islands[self._point.grid.loads.buses]
        is_held = (islands >= 0) & ~np.isin(islands, network.source_islands[inverters:])
        return LoadLosses(self._point, np.flatnonzero(is_held), self._band)

    @cached_property
    def _beyond_band(self) -> list[Loss]:
        return self._losses.beyond_band()


def tuned(build: Callable[[Tuning], tuple[Units, Scenario]], flow: Flow) -> Candidate:
    """With the gentlest tuning that holds the voltages.

    If none does, with the firmest that is stable behind the usual output impedance.
    """

    @cache
    def candidate(tuning: Tuning, with_margin: bool) -> Candidate:
        return Candidate(*build(tuning), flow, with_margin)

    for tuning in (*_GENTLE, *_FIRM):
        if (trial := candidate(tuning, tuning in _GENTLE)).holds():
            return trial
    for tuning in _FIRM[0], _GENTLE[1]:
        if (trial := candidate(tuning, False)).is_stable:
            return trial
    return candidate(_GENTLE[0], False)
