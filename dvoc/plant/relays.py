"""Protection: relays that open a part's breaker, and close it again."""

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dvoc.network.arrays import Records
from dvoc.plant.meters import Readings, first_current, records
from dvoc.scenario.events import Close, Open
from dvoc.scenario.model import Scenario
from dvoc.scenario.parts import Part, Unit
from dvoc.scenario.trips import CONDITIONS

LIVE_ABOVE_PU = 0.8
"""A unit that follows the grid waits for this."""
UNFORMED = "nothing forms the grid of its island"
_LIVE_FOR_S = 0.1
_FREQUENCY_ABOVE_PU = 0.3
_ENERGISED_ABOVE_PU, _LOW_ABOVE_PU, _LOW_FOR_S = 0.9, 0.5, 1.0
"""A black start passes through low voltages, so those count only if they last."""
_STAYS = -1
_CURRENT = CONDITIONS.index("i_above")
_BREAKER = np.dtype(
    [(key, int) for key in ("bus", "current", "first", "end", "wait", "normal", "energised")]
    + [("closed", bool), ("follows", bool), ("slip", float), ("before", complex)],
    align=True,
)
_RELAY = np.dtype([("condition", int), ("limit", float), ("steps", int), ("count", int)])


class Protection(NamedTuple):
    breakers: Records
    relays: Records
    """Limits that are lower ones are negated, and those of frequency are slips."""
    step_rad: float
    smoothing: float
    """Frequency is measured with a lag of one cycle."""
    energised_after: int


def protect(protection: Protection, readings: Readings) -> bool:
    """Gives whether a breaker is to open or to close."""
    is_due = False
    for k in range(len(protection.breakers)):
        breaker = protection.breakers[k]
        u, i = readings.u[breaker["bus"]], readings.currents[breaker["current"]]
        v, turn = math.sqrt(u.real**2 + u.imag**2), u * breaker["before"].conjugate()
        has_frequency = v > _FREQUENCY_ABOVE_PU
        slip = cmath.phase(turn) / protection.step_rad if has_frequency and turn != 0 else 0.0
        slip = breaker["slip"] = breaker["slip"] + protection.smoothing * (slip - breaker["slip"])
        breaker["before"] = u * has_frequency
        if v > _LOW_ABOVE_PU:
            breaker["energised"] += protection.energised_after if v > _ENERGISED_ABOVE_PU else 1
        elif not breaker["closed"]:
            breaker["energised"] = 0
        is_armed = breaker["closed"] and breaker["energised"] >= protection.energised_after
        is_normal = v > LIVE_ABOVE_PU or not breaker["follows"]
        values = -v, v, -slip, slip, math.sqrt(i.real**2 + i.imag**2)
        for row in range(breaker["first"], breaker["end"]):
            relay = protection.relays[row]
            is_blind = 2 <= relay["condition"] < 4 and not has_frequency
            holds = values[relay["condition"]] > relay["limit"] and not is_blind
            # A breaker that closes onto a fault never sees a voltage, so its current always counts.
            counts = holds and (is_armed or relay["condition"] == _CURRENT)
            relay["count"] = relay["count"] + 1 if counts else 0
            is_due |= relay["count"] >= relay["steps"]
            is_normal &= not (holds or is_blind)
        is_waiting = is_normal and breaker["wait"] != _STAYS
        breaker["normal"] = breaker["normal"] + 1 if is_waiting else 0
        is_due |= is_waiting and breaker["normal"] >= breaker["wait"]
    return is_due


class Relays:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, nominal = scenario, scenario.base.frequency_hz
        parts = [x for x in map(scenario.part, scenario.places) if _has_relays(x)]
        self._parts, self._rows = parts, {part.name: k for k, part in enumerate(parts)}
        settings = [part.settings(nominal) for part in parts]
        self._settings = [setting for own in settings for setting in own]
        relays = []
        for part, own in zip(parts, settings, strict=True):
            for condition, limit, after_s in own:
                if condition.startswith("f_hz"):
                    limit = limit / nominal - 1
                elif condition == "i_above" and isinstance(part, Unit):
                    limit *= part.rating_pu
                limit *= -1 if condition.endswith("below") else 1
                relays.append((CONDITIONS.index(condition), limit, self._steps(after_s), 0))
        places = [scenario.places[part.name] for part in parts]
        edges = np.cumsum([0, *map(len, settings)])
        breakers = records(
            _BREAKER,
            [scenario.bus_index[part.buses[0]] for part in parts],
            [first_current(scenario, table) + index for table, index in places],
            edges[:-1],
            edges[1:],
            _STAYS,
        )
        breakers["closed"], breakers["follows"] = [x.closed for x in parts], [*map(follows, parts)]
        step_s = scenario.run.step_s
        self.protection = Protection(
            breakers,
            np.array(relays, _RELAY),
            scenario.omega0 * step_s,
            1 - math.exp(-step_s * nominal),
            self._steps(_LOW_FOR_S),
        )

    def arm(self, live_buses: Records) -> None:
        """For a steady start."""
        breakers = self.protection.breakers
        breakers["energised"] = self.protection.energised_after * live_buses[breakers["bus"]]

    def note(self, name: str, closed: bool, is_own: bool) -> None:
        """Only a breaker that the plant itself has left open closes again by itself."""
        if (row := self._rows.get(name)) is None:
            return
        breaker, wait_s = self.protection.breakers[row], self._parts[row].reclose_s
        breaker["closed"], breaker["normal"] = closed, 0
        breaker["wait"] = _STAYS if closed or not is_own or wait_s is None else self._steps(wait_s)

    def await_voltage(self, name: str) -> None:
        breaker = self.protection.breakers[self._rows[name]]
        breaker["wait"] = max(breaker["wait"], self._steps(_LIVE_FOR_S))

    def actions(self) -> Iterator[Open | Close]:
        relays = self.protection.relays
        for breaker, part in zip(self.protection.breakers, self._parts, strict=True):
            rows = range(breaker["first"], breaker["end"])
            if due := [k for k in rows if relays[k]["count"] >= relays[k]["steps"]]:
                yield Open(target=part.name, cause=str(self._settings[due[0]]))
            elif _STAYS != breaker["wait"] <= breaker["normal"]:
                breaker["wait"] = _STAYS
                yield Close(target=part.name)

    def _steps(self, seconds: float) -> int:
        return max(1, self._scenario.step_at(seconds))


def follows(part: Part) -> bool:
    return isinstance(part, Unit) and not part.model_class.forms_grid


def _has_relays(part: Part) -> bool:
    return bool(part.trips) or part.reclose_s is not None or follows(part)
