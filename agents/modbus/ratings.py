"""What a part is built for, in watts, volts and hertz."""

import math
from typing import NamedTuple, Self

from dvoc.scenario.events import Set
from dvoc.scenario.model import Scenario
from dvoc.scenario.parts import Load, Source, Unit

_LOAD_GROWTH = 2.0
"""Room for a command that raises a load."""


class Ratings(NamedTuple):
    base_va: float
    va: float
    w_min: float
    w_max: float
    volts: float
    """Line to line."""
    hz: float

    @classmethod
    def of(cls, part: Unit | Load | Source, scenario: Scenario) -> Self:
        low, high = -1.0, 1.0
        if isinstance(part, Unit):
            size = part.rating_pu
            low, high = (
                min(max(x, 0.0 if part.available else low), high) for x in part.power_range
            )
        else:
            size = _LOAD_GROWTH * _peak(part, scenario) if isinstance(part, Load) else 0.0
            size = size or max(
                sum(unit.rating_pu for unit in scenario.units),
                sum(_peak(load, scenario) for load in scenario.loads),
            )
        base_va, volts = 1e6 * scenario.base.power_mva, 1e3 * scenario.bus_kv[part.bus]
        va = size * base_va
        return cls(base_va, va, low * va, high * va, volts, scenario.base.frequency_hz)

    @property
    def w_charge(self) -> float:
        return max(-self.w_min, 0.0)

    @property
    def amperes(self) -> float:
        """The sum of the three phases', as SunSpec counts current."""
        return math.sqrt(3) * self.va / self.volts


def _peak(load: Load, scenario: Scenario) -> float:
    """The most that the scenario has it take, per unit."""
    sets = [x for x in scenario.events if isinstance(x, Set) and x.target == load.name]
    p, q = (max(abs(getattr(x, key) or 0) for x in (load, *sets)) for key in "pq")
    profiles = [x for x in scenario.profiles if x.name == load.profile]
    factor = max((abs(x.scale) * max(map(abs, x.rows()[1])) for x in profiles), default=1.0)
    return float(math.hypot(p, q) * factor)
