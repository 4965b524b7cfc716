"""Readings as SunSpec's points. The three phases are balanced."""

import math
from typing import NamedTuple, Self

from agents.modbus.counters import Counters
from agents.modbus.points import Values, of_model
from agents.modbus.ratings import Ratings
from agents.modbus.terminals import Reading

_ROOT_3 = math.sqrt(3)
_HEADROOM = 2.0
_HIGHEST_HZ = 1.25
_HOURS_TO_ROLL_OVER = 8760
_NO_POWER_BELOW = 1e-6
"""Of the rating."""


class Measurement(NamedTuple):
    """In SI units. Current is the sum of the phases'."""

    w: float
    var: float
    va: float
    pf: float
    amperes: float
    line_volts: float
    phase_volts: float
    hz: float
    counters: Counters

    @classmethod
    def of(cls, reading: Reading, ratings: Ratings, counters: Counters) -> Self:
        power, volts = reading.power * ratings.base_va, reading.v * ratings.volts
        va = abs(power)
        pf = power.real / va if va > _NO_POWER_BELOW * ratings.va else 1.0
        amperes = _ROOT_3 * va / volts if volts else 0.0
        return cls(
            power.real, power.imag, va, pf, amperes, volts, volts / _ROOT_3, reading.f_hz, counters
        )

    @classmethod
    def full_scale(cls, ratings: Ratings) -> Self:
        va, volts = _HEADROOM * ratings.va, _HEADROOM * ratings.volts
        wh = ratings.va * _HOURS_TO_ROLL_OVER
        counters = Counters(wh_positive=wh, wh_negative=wh, varh_positive=wh, varh_negative=wh)
        amperes, hz = _HEADROOM * ratings.amperes, _HIGHEST_HZ * ratings.hz
        return cls(va, va, va, 1.0, amperes, volts, volts / _ROOT_3, hz, counters)


def of_unit(m: Measurement) -> Values:
    counters = m.counters
    energy = {"TotWhInj": counters.wh_positive, "TotWhAbs": counters.wh_negative}
    energy |= {"TotVarhInj": counters.varh_positive, "TotVarhAbs": counters.varh_negative}
    phases = "L1", "L2", "L3"
    return (
        of_model(103, W=m.w, VAr=m.var, VA=m.va, PF=100 * m.pf, Hz=m.hz, WH=counters.wh_positive)
        | _shared(103, ("phA", "phB", "phC"), A=m.amperes)
        | _equal(103, m.line_volts, "PPVphAB", "PPVphBC", "PPVphCA")
        | _equal(103, m.phase_volts, "PhVphA", "PhVphB", "PhVphC")
        | _shared(701, phases, W=m.w, Var=m.var, VA=m.va, A=m.amperes, **energy)
        | _equal(701, m.pf, "PF", "PFL1", "PFL2", "PFL3")
        | _equal(701, m.line_volts, "LLV", "VL1L2", "VL2L3", "VL3L1")
        | _equal(701, m.phase_volts, "LNV", "VL1", "VL2", "VL3")
        | of_model(701, Hz=m.hz)
    )


def of_meter(m: Measurement) -> Values:
    imported, exported = m.counters.wh_positive, m.counters.wh_negative
    return (
        _shared(203, ("phA", "phB", "phC"), W=m.w, VAR=m.var, VA=m.va, A=m.amperes)
        | _shared(203, ("PhA", "PhB", "PhC"), TotWhImp=imported, TotWhExp=exported)
        | _equal(203, 100 * m.pf, "PF", "PFphA", "PFphB", "PFphC")
        | _equal(203, m.line_volts, "PPV", "PhVphAB", "PhVphBC", "PhVphCA")
        | _equal(203, m.phase_volts, "PhV", "PhVphA", "PhVphB", "PhVphC")
        | of_model(203, Hz=m.hz, Evt=[] if m.line_volts else ["M_EVENT_POWER_FAILURE"])
    )


def _shared(model: int, phases: tuple[str, str, str], **totals: float) -> Values:
    """Each total, and a third of it for each phase."""
    thirds = {name + phase: total / 3 for name, total in totals.items() for phase in phases}
    return of_model(model, **totals, **thirds)


def _equal(model: int, value: float, *names: str) -> Values:
    return of_model(model, **dict.fromkeys(names, value))
