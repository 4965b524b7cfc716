"""Batteries, sun and engines: what each unit may give and take, and where the energy has gone.

They are the plant's, and not the units', so a charge outlives its inverter's process.

A unit that forms the grid is a voltage, and cannot refuse a current. Its controller steers it back
within its limits, and the plant trips it where that fails:

- at once, if its battery or its DC link has run out, or its engine has stalled or run away;
- after a second and a half beyond a limit, unless it is being relieved.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dvoc.common.energy import Energy
from dvoc.compiler.jit import inlined
from dvoc.control.model import UNLIMITED
from dvoc.control.power_limit import LONGEST_OVERDRAFT_S, reserves, within_supply
from dvoc.network.arrays import Grid, Indices, Mask, Phasors, Reals, Records
from dvoc.network.ports import CONSTANT_POWER_ABOVE_PU
from dvoc.network.solver import Equations
from dvoc.plant.meters import Meters, Readings, records
from dvoc.plant.ramps import along
from dvoc.plant.readings import FAR_SLIP
from dvoc.plant.step import Drives
from dvoc.scenario.events import Open
from dvoc.scenario.model import Scenario

_DELIVERED, _CURTAILED, _SHED, _STARVED = range(4)
_BEYOND_ABOVE, _RIPPLE = 1e-4, 1e-3
"""Of its rating. The second is the integrator's error, which must not drain a DC link in a day."""
_SOC_TOLERANCE = 1e-4
_LOOK_EVERY_S = 0.5
_LOOKS_TO_TRIP = 3
_RELIEF = 0.25
_FORCED_ABOVE_PU = 0.7
"""Below this voltage, as in a black start or a fault, limits do not force a unit away from 0."""
_FAILURES = (
    "",
    "battery empty",
    "battery full",
    "nothing takes up the power beyond what is available",
    "its engine has stalled",
    "overspeed",
)
_SOUND, _EMPTY, _FULL, _DRAINED, _STALLED, _OVERSPEED = range(len(_FAILURES))
_SUPPLY = np.dtype(
    [("bus", int), ("at_terminals", bool), ("has_sun", bool), ("has_engine", bool)]
    + [("forms_grid", bool), ("runs_out", bool), ("steps_beyond", int), ("failure", int)]
    + [(key, float) for key in ("rating", "low", "high", "p", "given", "give")]
    # Its power beyond its limits, and the energy of that since it passed them.
    + [("excess", float), ("overdraft", float)]
    # What it has taken from its DC link, and the sun has yet to put back.
    + [("borrowed", float)]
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
    """Delivered, curtailed, shed and starved: on the last step, and summed over those before it."""
    step_s: float
    look_every: int


def supply(
    stores: Stores,
    readings: Readings,
    drives: Drives,
    equations: Equations,
    available: Reals,
    steps: int,
) -> bool:
    """Count the step that has ended, and read this one. Gives whether Python is needed."""
    is_due = False
    for k in range(len(stores.totals)):
        stores.totals[k] += stores.powers[k]
        stores.powers[k] = 0.0
    for k in range(len(stores.drivers)):
        unit, give, take = stores.drivers[k], UNLIMITED, UNLIMITED
        unit["given"] += unit["p"]
        if unit["capacity"]:
            give, take = _discharge(unit, stores.step_s)
            readings.socs[k] = min(max(unit["soc"], 0.0), 1.0)
        if not drives.closed[k]:
            v = supplied_at = 0j
        elif unit["at_terminals"]:
            v = supplied_at = readings.u[unit["bus"]]
        else:
            v = supplied_at = drives.e[k]
            if equations.x[k] != v:
                # The current limit's impedance is virtual: this is what the bridge puts out.
                supplied_at = equations.metered[k]
        p = unit["p"] = (supplied_at * readings.currents[k].conjugate()).real
        if k >= len(stores.limits):
            continue
        if unit["has_sun"]:
            give, take = max(along(available[k], steps), 0.0), 0.0
            readings.available[k] = give
            stores.powers[_CURTAILED] += give - p
            if not 0 < p - give < _RIPPLE * unit["rating"]:
                unit["borrowed"] = max(unit["borrowed"] + (p - give) * stores.step_s, 0.0)
        low, high = within_supply(unit["low"], unit["high"], give, take)
        if v.real**2 + v.imag**2 < _FORCED_ABOVE_PU**2:
            low, high = min(low, 0.0), max(high, 0.0)
        readings.metered[k], stores.limits[k] = v, complex(low, high)
        unit["give"], unit["excess"] = give, p - min(max(p, low), high)
        is_beyond = drives.closed[k] and abs(unit["excess"]) > _BEYOND_ABOVE * unit["rating"]
        if is_beyond and unit["forms_grid"]:
            unit["steps_beyond"] += 1
            unit["overdraft"] += unit["excess"] * stores.step_s
            is_due |= unit["steps_beyond"] % stores.look_every == 0 or unit["runs_out"]
        else:
            unit["steps_beyond"], unit["overdraft"] = 0, 0.0
        unit["failure"] = _failure(unit, readings.slips[k].real) if drives.closed[k] else _SOUND
        is_due |= unit["failure"] != _SOUND
    return is_due


@inlined
def _discharge(battery: Any, step_s: float) -> tuple[float, float]:
    """By the last step's power. Gives the powers that it may then give and take."""
    p, efficiency, capacity = battery["p"], battery["efficiency"], battery["capacity"]
    drawn = p / efficiency if p > 0 else p * efficiency
    soc = battery["soc"] - drawn * step_s / capacity
    battery["runs_out"] = 0 <= battery["soc"] <= 1 and not 0 <= soc <= 1
    battery["soc"] = soc
    return reserves(soc, battery["soc_min"], battery["soc_max"], capacity, efficiency)


@inlined
def _failure(unit: Any, slip: float) -> int:
    notable = _BEYOND_ABOVE * unit["rating"]
    if unit["soc"] < -_SOC_TOLERANCE and unit["p"] > notable:
        return _EMPTY
    if unit["soc"] > 1 + _SOC_TOLERANCE and unit["p"] < -notable:
        return _FULL
    if unit["borrowed"] > LONGEST_OVERDRAFT_S * unit["rating"] and unit["excess"] > notable:
        return _DRAINED
    if unit["has_engine"] and abs(slip) > FAR_SLIP:
        return _STALLED if slip < 0 else _OVERSPEED
    return _SOUND


def count_loads(stores: Stores, meters: Meters, steps: int) -> None:
    first = len(meters.currents) - len(meters.loads)
    for k in range(len(meters.loads)):
        is_closed, v = meters.loads[k]["closed"], meters.u[meters.loads[k]["bus"]]
        p = (v * meters.currents[first + k].conjugate()).real
        stores.powers[_DELIVERED] += p
        is_supplied = is_closed and v != 0
        stores.was_supplied[k] |= is_supplied
        if is_supplied and v.real**2 + v.imag**2 >= CONSTANT_POWER_ABOVE_PU**2:
            continue
        lacking = max(along(meters.demands[k], steps).real - p, 0.0)
        if stores.was_supplied[k] and not is_supplied:
            stores.powers[_SHED] += lacking
        elif is_closed:
            stores.powers[_STARVED] += lacking


class Supplies:
    def __init__(self, scenario: Scenario, grid: Grid) -> None:
        self._scenario = scenario
        drivers = records(_SUPPLY, grid.drivers.buses, grid.drivers.at_terminals)
        drivers["forms_grid"] = grid.drivers.forms_grid
        drivers["has_engine"][len(scenario.inverters) : grid.unit_count] = True
        for row, unit in zip(drivers, scenario.units, strict=False):
            row["rating"], row["give"] = unit.rating_pu, UNLIMITED
            row["low"], row["high"] = -UNLIMITED, UNLIMITED
            if unit.has_power_limits:
                row["low"], row["high"] = (x * unit.rating_pu for x in unit.power_range)
                row["has_sun"] = bool(unit.available)
            if cell := unit.battery:
                row["capacity"] = cell.energy_kwh * scenario.pu_s_per_kwh
                for key in ("soc", "soc_min", "soc_max", "efficiency"):
                    row[key] = getattr(cell, key)
        self.stores = Stores(
            drivers,
            drivers["low"][: grid.unit_count] + 1j * drivers["high"][: grid.unit_count],
            np.zeros(len(scenario.loads), bool),
            np.zeros(4),
            np.zeros(4),
            grid.step_s,
            scenario.step_at(_LOOK_EVERY_S),
        )
        self._seen: dict[int, list[tuple[float, float]]] = {}

    def trips(self, islands: Indices) -> Iterator[Open]:
        drivers, every = self.stores.drivers, self.stores.look_every
        counts = drivers["steps_beyond"]
        is_look = (counts > 0) & (counts % every == 0)
        is_judged = is_look | (drivers["runs_out"] & (counts > every))
        for k in np.flatnonzero(is_judged | (drivers["failure"] != _SOUND)).tolist():
            name = self._scenario.units[k].name
            if failure := _FAILURES[drivers["failure"][k]]:
                yield Open(target=name, cause=failure)
            elif self._is_unrelieved(k, islands == islands[k], is_look[k]):
                yield Open(target=name, cause=self._cause(k))

    def has_reserve(self, index: int) -> bool:
        """Whether its limits let it give anything."""
        unit = self.stores.drivers[index]
        return bool(unit["give"] > _BEYOND_ABOVE * unit["rating"])

    def exhaustion(self, index: int) -> str | None:
        """Why it could not hold a voltage on a dead bus for a moment, if it could not."""
        unit = self.stores.drivers[index]
        if unit["capacity"] and unit["soc"] <= 0:
            return "its battery is empty"
        if unit["borrowed"] > LONGEST_OVERDRAFT_S * unit["rating"]:
            return "it has no power available"
        return None

    def energy(self) -> Energy:
        per_kwh = self._scenario.pu_s_per_kwh / self.stores.step_s
        delivered, curtailed, shed, starved = (self.stores.totals / per_kwh).tolist()
        names = (driver.name for driver in self._scenario.drivers)
        given = dict(zip(names, (self.stores.drivers["given"] / per_kwh).tolist(), strict=True))
        return Energy(delivered, max(curtailed, 0.0), shed, given, shed + starved)

    def _is_unrelieved(self, index: int, members: Mask, is_look: bool) -> bool:
        """In an island, a quarter of its excess must go away or be taken up each second.

        A battery that reaches 0 or 1 meanwhile is judged at once. Beside a source, an excess lasts
        for as long as the frequency ramps, so only one that its controller cannot end counts.
        """
        drivers = self.stores.drivers
        unit = drivers[index]
        earlier = self._seen.get(index, []) if unit["steps_beyond"] > self.stores.look_every else []
        excess, of_others = float(unit["excess"]), drivers["p"][members].sum() - unit["p"]
        seen = [*earlier, (excess, of_others)]
        if is_look:
            self._seen[index] = seen[1 - _LOOKS_TO_TRIP :]
        looks = 2 if unit["runs_out"] else _LOOKS_TO_TRIP
        if len(seen) < looks:
            return False
        if members[len(self.stores.limits) :].any():
            return bool(abs(unit["overdraft"]) > LONGEST_OVERDRAFT_S * unit["rating"])
        fall, uptake = seen[0][0] - excess, of_others - seen[0][1]
        return bool(max(fall / excess, uptake / excess) < _RELIEF * (looks - 1) * _LOOK_EVERY_S)

    def _cause(self, index: int) -> str:
        unit, limits = self.stores.drivers[index], self.stores.limits[index]
        is_giving = unit["excess"] > 0
        is_own = limits.imag == unit["high"] if is_giving else limits.real == unit["low"]
        if is_own:
            return "nothing takes up the power beyond its limit"
        if unit["capacity"]:
            return _FAILURES[_EMPTY if is_giving else _FULL]
        return _FAILURES[_DRAINED]
