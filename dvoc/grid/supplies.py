"""Batteries and sun: what each unit may give and take, and where the energy has gone.

They are the plant's, and not the units', so a charge outlives its inverter's process.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dvoc.common.energy import Energy
from dvoc.control.model import UNLIMITED
from dvoc.control.power_limit import reserves, within_supply
from dvoc.grid.arrays import Grid, Indices, Mask, Phasors, Reals, Records
from dvoc.grid.courses import along
from dvoc.grid.meters import Meters, Readings, records
from dvoc.scenario.events import Open
from dvoc.scenario.model import Scenario

_DELIVERED, _CURTAILED, _SHED = range(3)
_BEYOND_ABOVE = 1e-4
"""Of its rating."""
_LOOK_EVERY_S = 0.5
_LOOKS_TO_TRIP = 3
_RELIEF = 0.25
_FORCED_ABOVE_PU = 0.7
"""Below this voltage, as in a black start or a fault, limits do not force a unit away from 0."""
_SUPPLY = np.dtype(
    [("bus", int), ("at_terminals", bool), ("has_sun", bool), ("steps_beyond", int)]
    + [("runs_out", bool)]
    + [(key, float) for key in ("low", "high", "tolerance", "p", "excess", "given")]
    + [(key, float) for key in ("capacity", "soc", "soc_min", "soc_max", "efficiency")],
    align=True,
)


class Stores(NamedTuple):
    drivers: Records
    limits: Phasors
    """By unit, `p_low + j·p_high`."""
    was_supplied: Mask
    powers: Reals
    totals: Reals
    """Delivered, curtailed and shed: on the last step, and summed over those before it."""
    step_s: float
    look_every: int


def supply(
    stores: Stores, readings: Readings, e: Phasors, closed: Mask, available: Reals, steps: int
) -> bool:
    """Count the step that has ended, and read this one. Gives whether Python is needed."""
    is_due = False
    for k in range(3):
        stores.totals[k] += stores.powers[k]
        stores.powers[k] = 0.0
    for k in range(len(stores.drivers)):
        unit, give, take = stores.drivers[k], UNLIMITED, UNLIMITED
        unit["given"] += unit["p"]
        if unit["capacity"]:
            efficiency = unit["efficiency"]
            drawn = unit["p"] / efficiency if unit["p"] > 0 else unit["p"] * efficiency
            soc = unit["soc"] - drawn * stores.step_s / unit["capacity"]
            unit["soc"], unit["runs_out"] = soc, 0 <= unit["soc"] <= 1 and not 0 <= soc <= 1
            give, take = reserves(
                soc, unit["soc_min"], unit["soc_max"], unit["capacity"], efficiency
            )
            readings.socs[k] = min(max(soc, 0.0), 1.0)
        v = (readings.u[unit["bus"]] if unit["at_terminals"] else e[k]) * closed[k]
        p = unit["p"] = (v * readings.currents[k].conjugate()).real
        if unit["has_sun"]:
            give, take = max(along(available[k], steps), 0.0), 0.0
            readings.available[k] = give
            stores.powers[_CURTAILED] += give - p
        if k < len(stores.limits):
            low, high = within_supply(unit["low"], unit["high"], give, take)
            if v.real**2 + v.imag**2 < _FORCED_ABOVE_PU**2:
                low, high = min(low, 0.0), max(high, 0.0)
            readings.terminals[k], stores.limits[k] = v, complex(low, high)
            unit["excess"] = p - min(max(p, low), high)
            is_beyond = closed[k] and abs(unit["excess"]) > unit["tolerance"]
            unit["steps_beyond"] = unit["steps_beyond"] + 1 if is_beyond else 0
            is_due |= is_beyond and (
                unit["steps_beyond"] % stores.look_every == 0 or unit["runs_out"]
            )
    return is_due


def count_loads(stores: Stores, meters: Meters, steps: int) -> None:
    first = len(meters.currents) - len(meters.loads)
    for k in range(len(meters.loads)):
        v = meters.u[meters.loads[k]["bus"]]
        if meters.loads[k]["closed"] and v != 0:
            stores.was_supplied[k] = True
            stores.powers[_DELIVERED] += (v * meters.currents[first + k].conjugate()).real
        elif stores.was_supplied[k]:
            stores.powers[_SHED] += max(along(meters.demands[k], steps).real, 0.0)


class Supplies:
    def __init__(self, scenario: Scenario, grid: Grid) -> None:
        self._scenario = scenario
        drivers = records(_SUPPLY, grid.drivers.buses, grid.drivers.at_terminals)
        for row, unit in zip(drivers, scenario.units, strict=False):
            row["low"], row["high"], row["tolerance"] = -UNLIMITED, UNLIMITED, UNLIMITED
            if unit.has_power_limits:
                row["low"], row["high"] = (x * unit.rating_pu for x in unit.power_range)
                row["has_sun"] = bool(unit.available)
            if unit.has_power_limits and unit.model_class.forms_grid:
                row["tolerance"] = _BEYOND_ABOVE * unit.rating_pu
            if cell := unit.battery:
                row["capacity"] = cell.energy_kwh * scenario.pu_s_per_kwh
                for key in ("soc", "soc_min", "soc_max", "efficiency"):
                    row[key] = getattr(cell, key)
        self.stores = Stores(
            drivers,
            drivers["low"][: grid.unit_count] + 1j * drivers["high"][: grid.unit_count],
            np.zeros(len(scenario.loads), bool),
            np.zeros(3),
            np.zeros(3),
            grid.step_s,
            scenario.step_at(_LOOK_EVERY_S),
        )
        self._seen: dict[int, list[tuple[float, float]]] = {}

    def trips(self, islands: Indices) -> Iterator[Open]:
        """For units that stay beyond a limit while the rest of their island takes nothing up.

        A battery that reaches 0 or 1 meanwhile is judged at once.
        """
        drivers, every = self.stores.drivers, self.stores.look_every
        counts = drivers["steps_beyond"]
        is_look = (counts > 0) & (counts % every == 0)
        for k in np.flatnonzero(is_look | (drivers["runs_out"] & (counts > every))).tolist():
            excess, members = float(drivers["excess"][k]), islands == islands[k]
            earlier = self._seen.get(k, []) if counts[k] > every else []
            seen = [*earlier, (excess, drivers["p"][members].sum() - drivers["p"][k])]
            if is_look[k]:
                self._seen[k] = seen[1 - _LOOKS_TO_TRIP :]
            looks = 2 if drivers["runs_out"][k] else _LOOKS_TO_TRIP
            if len(seen) >= looks and not members[len(self.stores.limits) :].any():
                fall, uptake = seen[0][0] - excess, seen[-1][1] - seen[0][1]
                if max(fall / excess, uptake / excess) < _RELIEF * (looks - 1) * _LOOK_EVERY_S:
                    yield Open(target=self._scenario.units[k].name, cause=self._cause(k, excess))

    def energy(self) -> Energy:
        per_kwh = self._scenario.pu_s_per_kwh / self.stores.step_s
        delivered, curtailed, shed = (self.stores.totals / per_kwh).tolist()
        names = (driver.name for driver in self._scenario.drivers)
        given = (self.stores.drivers["given"] / per_kwh).tolist()
        return Energy(delivered, max(curtailed, 0.0), shed, dict(zip(names, given, strict=True)))

    def _cause(self, index: int, excess: float) -> str:
        unit, limits = self.stores.drivers[index], self.stores.limits[index]
        is_own = limits.imag == unit["high"] if excess > 0 else limits.real == unit["low"]
        if unit["capacity"] and not is_own:
            return "battery empty" if excess > 0 else "battery full"
        return "nothing takes up the power beyond " + (
            "its limit" if is_own else "what is available"
        )
