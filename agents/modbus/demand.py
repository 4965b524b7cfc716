"""What a unit's settings ask of its terminals."""

import math
from typing import NamedTuple

from agents.modbus.frames import Code, ModbusError
from agents.modbus.points import Values
from agents.modbus.ratings import Ratings

_ROUNDING = 1.001


class Demand(NamedTuple):
    """Per unit. None leaves it to the unit's own set-point."""

    p_low: float | None = None
    p_high: float | None = None
    q: float | None = None

    @property
    def fixes_p(self) -> bool:
        return self.p_low is not None and self.p_low == self.p_high

    def bounded(self, p: float, shift: float = 0.0) -> float:
        """The nearest to `p` within the bounds, when both have been shifted by so much."""
        p = p if self.p_low is None else max(p, self.p_low + shift)
        return p if self.p_high is None else min(p, self.p_high + shift)


def demand_of(values: Values, ratings: Ratings, is_at_reserve: bool) -> Demand:
    """Each of `WSet`, the storage rates, `WMaxLimPct` and the reserve overrides those before it."""
    bounds = [_storage_bounds(values, ratings)]
    if (watts := _watts(values, ratings)) is not None:
        bounds.insert(0, (watts, watts))
    if values["704.WMaxLimPctEna"] == "ENABLED":
        bounds.append((-math.inf, values["704.WMaxLimPct"] / 100 * ratings.w_max))
    if is_at_reserve:
        bounds.append((-math.inf, 0.0))
    ends = [-math.inf, math.inf]
    for low, high in bounds:
        ends = [min(max(end, low), high) for end in ends]
    asked = *ends, _vars(values, ratings)
    return Demand(*(None if x is None or math.isinf(x) else x / ratings.base_va for x in asked))


def check_together(values: Values, ratings: Ratings) -> None:
    """Refuse settings that are each in range, and cannot all hold."""
    va = math.hypot(_watts(values, ratings) or 0, _vars(values, ratings) or 0)
    if va > _ROUNDING * ratings.va:
        raise ModbusError(
            Code.ILLEGAL_VALUE,
            f"WSet and VarSet make {va:.6g} VA, beyond the rating of {ratings.va:.6g} VA",
        )
    low, high = _storage_bounds(values, ratings)
    if low > high + (_ROUNDING - 1) * ratings.va:
        raise ModbusError(Code.ILLEGAL_VALUE, "InWRte and OutWRte leave no power between them")


def _watts(values: Values, ratings: Ratings) -> float | None:
    if values["704.WSetEna"] != "ENABLED":
        return None
    if values["704.WSetMod"] == "WATTS":
        return float(values["704.WSet"])
    return float(values["704.WSetPct"] / 100 * ratings.w_max)


def _vars(values: Values, ratings: Ratings) -> float | None:
    if values["704.VarSetEna"] != "ENABLED":
        return None
    if (mode := values["704.VarSetMod"]) == "VARS":
        return float(values["704.VarSet"])
    whole = ratings.w_max if mode == "W_MAX_PCT" else ratings.va
    return float(values["704.VarSetPct"] / 100 * whole)


def _storage_bounds(values: Values, ratings: Ratings) -> tuple[float, float]:
    """A negative rate forces power the other way."""
    modes, low, high = values.get("124.StorCtl_Mod", []), -math.inf, math.inf
    if "CHARGE" in modes:
        low = -values["124.InWRte"] / 100 * ratings.w_charge
    if "DISCHARGE" in modes:
        high = values["124.OutWRte"] / 100 * ratings.w_max
    return low, high
