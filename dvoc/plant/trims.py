"""Secondary control and steering: slow corrections to the set-points of the units that form a grid.

They act on exact steps, in the plant, so that a live run and an offline one agree.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dvoc.control.model import UNLIMITED, changed
from dvoc.control.steady_state import own_slip
from dvoc.network.arrays import Indices, Phasors, Reals
from dvoc.network.linear import group_islands
from dvoc.plant.ramps import NEVER
from dvoc.plant.synchronism import Gap, Probe
from dvoc.scenario.model import Scenario
from dvoc.scenario.parts import Secondary, Unit

_EVERY_S, _STEERING_EVERY_S = 0.25, 0.1
_FREQUENCY_S, _VOLTAGE_S = 0.3, 0.7
"""Steering's time constants. That of the frequency grows with the governors' lag."""
_ANGLE_TO_FREQUENCY = 3.0
_FASTEST_HZ = 0.2
_MOST_POWER, _MOST_VOLTAGE = 2.0, 0.15
_HELD_BELOW_PU = 0.7
_BEYOND_LIMIT = 0.1
"""Of its rating: how much more than a unit can give a trim may ask of it."""
_NEGLIGIBLE = 1e-7


class Trims:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.values = np.zeros(len(scenario.units), complex)
        """By unit, to its `p* + j·v*`."""
        self.next_step = scenario.step_at(_EVERY_S) if scenario.secondary else NEVER
        self._ratings = np.array([unit.rating_pu for unit in scenario.units])
        self._lag_s = (scenario.secondary or Secondary()).time_constant_s

    def steer_from(self, step: int) -> None:
        self.next_step = min(self.next_step, step)

    def adjust(
        self, step: int, probe: Probe, gaps: Sequence[Gap], units: Sequence[Unit], limits: Phasors
    ) -> bool:
        """Steer across these gaps. Gives whether anything has changed.

        The units' present `limits` are `p_low + j·p_high`.
        """
        every_s = _STEERING_EVERY_S if gaps else _EVERY_S
        network, count = probe.network, len(self.values)
        drivers, values = network.grid.drivers, np.zeros_like(self.values)
        formers = {
            int(network.islands[drivers.buses[members[0]]]): members[drivers.forms_grid[members]]
            for members in group_islands(network.driver_islands)
        }
        steered = {gap.near: gap for gap in (self._movable(gap, formers) for gap in gaps)}
        share = 1 - math.exp(-every_s / self._lag_s)
        lows = np.maximum(limits.real, self._ranges[0]) - [unit.p for unit in units]
        highs = np.minimum(limits.imag, self._ranges[1]) - [unit.p for unit in units]
        for island, members in formers.items():
            own, bus = members[members < count], drivers.buses[members[0]]
            trims, is_free = self.values[own], len(own) == len(members)
            # Beyond these trims, a unit's droop asks for more than its limits allow.
            least, most = (
                x[own] + self._stiffness[own] * probe.slip_at(bus) for x in (lows, highs)
            )
            is_held = (trims.real < least) | (trims.real > most)
            moving = own if is_held.all() else own[~is_held]
            if abs(probe.voltage_at(bus)) < _HELD_BELOW_PU:
                values[own] = trims
            elif is_free and (gap := steered.get(island)):
                values[own] = trims + self._steering(own, moving, gap) * every_s
            elif is_free and self._scenario.secondary:
                # Those who have only just joined come to their share too.
                fair = self._ratings[own] * trims.real.sum() / self._ratings[own].sum()
                values[own] = trims + share * (
                    fair - trims + self._powers(own, moving, -probe.slip_at(bus))
                )
            else:
                values[own] = trims * (1 - share)
            if is_held.all() and not drivers.forms_grid[network.driver_islands == island].all():
                # Followers set the frequency, and trims would wind up and drag dVOC's voltage.
                margin = _BEYOND_LIMIT * self._ratings[own]
                bounds = np.minimum(least - margin, 0), np.maximum(most + margin, 0)
                values.real[own] = np.clip(values.real[own], *bounds)
        values.real = (
            np.clip(values.real / self._ratings, -_MOST_POWER, _MOST_POWER) * self._ratings
        )
        values.imag = np.clip(values.imag, -_MOST_VOLTAGE, _MOST_VOLTAGE)
        is_needed = bool(gaps or self._scenario.secondary)
        if not is_needed and abs(values).max() < 100 * _NEGLIGIBLE:
            values[:] = 0
        self.next_step = (
            step + self._scenario.step_at(every_s) if is_needed or values.any() else NEVER
        )
        if is_needed and abs(values - self.values).max() < _NEGLIGIBLE:
            return False
        self.values[:] = values
        return True

    def _movable(self, gap: Gap, formers: dict[int, Indices]) -> Gap:
        """Seen from the side with the least behind it. A source is immovable."""

        def weight(island: int) -> float:
            is_free = island in formers and formers[island][-1] < len(self.values)
            return self._ratings[formers[island]].sum() if is_free else math.inf

        return min(gap, gap.reversed(), key=lambda one: weight(one.near))

    def _steering(self, own: Indices, moving: Indices, gap: Gap) -> Phasors:
        """How fast each trim moves."""
        scenario, weights = self._scenario, self._stiffness[moving]
        lag_s = float(weights @ self._lags_s[moving] / (weights.sum() or 1))
        time_s, fastest = _FREQUENCY_S + 1.5 * lag_s, _FASTEST_HZ / scenario.base.frequency_hz
        closing = gap.angle / (scenario.omega0 * _ANGLE_TO_FREQUENCY * time_s)
        slip = gap.slip + min(max(closing, -fastest), fastest)
        return np.asarray(self._powers(own, moving, slip) / time_s + 1j * gap.volts / _VOLTAGE_S)

    def _powers(self, own: Indices, moving: Indices, slip: float) -> Reals:
        """In proportion to rating, those with which the moving ones shift their island's slip."""
        ratings = self._ratings * (self._stiffness > 0)
        power = slip * self._stiffness[moving].sum()
        return np.asarray(power * ratings[own] / (ratings[moving].sum() or 1))

    @cached_property
    def _ranges(self) -> Reals:
        """With those of the governors."""
        return np.asarray(self._ratings * np.array([x.power_range for x in self._scenario.units]).T)

    @cached_property
    def _stiffness(self) -> Reals:
        return np.array([self._stiffness_of(unit) for unit in self._scenario.units])

    @cached_property
    def _lags_s(self) -> Reals:
        return np.array([self._scenario.model_of(x).governor_lag_s for x in self._scenario.units])

    def _stiffness_of(self, unit: Unit) -> float:
        """The power that it adds for each unit of slip lost; 0 if it has no droop."""
        p, more = 0.5 * unit.rating_pu, 0.01 * unit.rating_pu
        setpoints = {"p_set": p + more, "q_set": 0.0, "v_set": 1.0}
        model = changed(
            self._scenario.model_of(unit), **setpoints, p_low=-UNLIMITED, p_high=UNLIMITED
        )
        slip = own_slip(model, 1 + model.impedance * p * model.at_terminals, complex(p))
        return more / slip if slip > 1e-9 else 0.0
