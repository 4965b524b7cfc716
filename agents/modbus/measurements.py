"""Readings as SunSpec's points. The three phases are balanced."""

import math
from typing import NamedTuple, Self

from agents.modbus.counters import Counters
from agents.modbus.points import Values, of_model
from agents.modbus.ratings import HEADROOM, Ratings
from agents.modbus.terminals import Reading

_ROOT_3 = math.sqrt(3)
_HIGHEST_HZ = 1.25
_HOURS_AT_FULL_SCALE = 4380
"""An energy counter has room for at least half a year."""
_NO_POWER_BELOW = 1e-6
"""Of the rating."""
_POWER_FAILURE_PU, _UNDER_VOLTAGE_PU, _OVER_VOLTAGE_PU = 0.1, 0.9, 1.1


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
        amperes = ratings.amperes(reading.i * ratings.base_va)
        return cls(
            power.real, power.imag, va, pf, amperes, volts, volts / _ROOT_3, reading.f_hz, counters
        )

    @classmethod
    def full_scale(cls, ratings: Ratings) -> Self:
        va, volts = ratings.full_scale_va, HEADROOM * ratings.volts
        wh = va * _HOURS_AT_FULL_SCALE
        counters = Counters(wh_positive=wh, wh_negative=wh, varh_positive=wh, varh_negative=wh)
        amperes, hz = ratings.amperes(va), _HIGHEST_HZ * ratings.hz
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
    """Model 203 has whole numbers, and model 213 the same readings as floats."""
    values: Values = {}
    for model, between_lines, pf in (203, "PhVph", 100 * m.pf), (213, "PPVph", m.pf):
        energy = {"TotWhImp": m.counters.wh_positive, "TotWhExp": m.counters.wh_negative}
        values |= (
            _shared(model, ("phA", "phB", "phC"), W=m.w, VAR=m.var, VA=m.va, A=m.amperes)
            | _shared(model, ("PhA", "PhB", "PhC"), **energy)
            | _equal(model, pf, "PF", "PFphA", "PFphB", "PFphC")
            | _equal(model, m.line_volts, "PPV", *(between_lines + x for x in ("AB", "BC", "CA")))
            | _equal(model, m.phase_volts, "PhV", "PhVphA", "PhVphB", "PhVphC")
            | of_model(model, Hz=m.hz)
        )
    return values


def meter_events(v_pu: float, beyond_range: list[str]) -> Values:
    """SunSpec's over-current is an input beyond the range of measurement."""
    events = []
    if v_pu < _POWER_FAILURE_PU:
        events.append("M_EVENT_POWER_FAILURE")
    elif v_pu < _UNDER_VOLTAGE_PU:
        events.append("M_EVENT_UNDER_VOLTAGE")
    elif v_pu > _OVER_VOLTAGE_PU:
        events.append("M_EVENT_OVER_VOLTAGE")
    if {"203.A", "203.W", "203.VAR", "203.VA"}.intersection(beyond_range):
        events.append("M_EVENT_OVER_CURRENT")
    return of_model(203, Evt=events) | of_model(213, Evt=events)


def _shared(model: int, phases: tuple[str, str, str], **totals: float) -> Values:
    """Each total, and a third of it for each phase."""
    thirds = {name + phase: total / 3 for name, total in totals.items() for phase in phases}
    return of_model(model, **totals, **thirds)


def _equal(model: int, value: float, *names: str) -> Values:
    return of_model(model, **dict.fromkeys(names, value))
