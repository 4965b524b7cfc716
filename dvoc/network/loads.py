"""Loads that are not the admittance that `Y` has for them, as currents injected at their nodes.

`Y` holds each load as its admittance at 1 pu at the last switching, so the factors stay valid while
the voltage and the demand move. The rest is a current: a load that holds its power draws
`correction` times its admittance more, and one on a profile or a ramp draws what it has `moved`.
"""

from typing import Any

import numpy as np

from dvoc.compiler.jit import inlined
from dvoc.network.algebra import LinearMap, apply, each, either, everywhere, squared
from dvoc.network.arrays import Phasors, Records

CONSTANT_POWER_ABOVE_PU = 0.7
_TOLERANCE = 1e-11
_MOST_ITERATIONS = 25
_TRACE = 1e-100
"""It keeps a ratio of two dead voltages at 1."""

INJECTION = np.dtype(
    [
        ("node", int),
        ("holding", complex),  # The admittance at 1 pu of the loads that hold their power.
        ("moved", complex),  # How far that of all its loads is from what Y has.
        ("correction", float),
        # What a node that exports draws besides: a conductance, and a constant current.
        ("damping", float),
        ("constant", complex),
        # Its voltage as the iteration has it, and with no such currents at all.
        ("u", complex),
        ("plain", complex),
        # The ratio of those two, on the last step and on the one before.
        ("sag", complex),
        ("sag_before", complex),
        # For Newton's method: how far the correction moved in the last step, and where it is tried.
        ("trend", float),
        ("guess", float),
        ("trial", float),
    ]
)
"""One for all the loads of a node."""


@inlined
def correction_at(u: Any) -> Any:
    """With which a load takes its power at this voltage. Below 0.7 pu it is an impedance."""
    return 1 / np.maximum(squared(u), CONSTANT_POWER_ABOVE_PU**2) - 1


@inlined
def correction_slope(u: Any) -> Any:
    """The correction changes by `Re(slope·du)`."""
    square = np.maximum(squared(u), CONSTANT_POWER_ABOVE_PU**2)
    return either(square > CONSTANT_POWER_ABOVE_PU**2, np.conj(u) * (-2 / (square * square)), 0j)


@inlined
def correcting_admittances(holding: Any, u: Any) -> tuple[Any, Any]:
    """The `a` and `b` of `a·du + b·conj(du)`, the current that this change draws."""
    half, slope = 0.5 * holding * u, correction_slope(u)
    return half * slope, half * np.conj(slope)


@inlined
def further_admittance(injection: Any, correction: Any) -> Any:
    return injection["moved"] + injection["damping"] + injection["holding"] * correction


@inlined
def iterate_loads(
    injections: Records, are_lagging: bool, response: LinearMap, x: Phasors, y: Phasors, first: int
) -> bool:
    """From `y = response(x)` with only the constant currents, to the solution; or False.

    The currents go into `x` from `first` on, and the voltages come from the beginning of `y`. The
    corrections of loads that `are_lagging` are given. It stalls near voltage collapse.
    """
    currents = x[first:]
    for k in each(len(injections)):
        load = injections[k]
        load["plain"] = y[k]
        # Unlike a voltage, a sag stays as it is while its island turns.
        load["u"] = y[k] * (2 * load["sag"] - load["sag_before"])
    for _ in range(_MOST_ITERATIONS):
        for k in each(len(injections)):
            load = injections[k]
            correction = load["correction"] if are_lagging else correction_at(load["u"])
            currents[k] = load["constant"] + further_admittance(load, correction) * load["u"]
        apply(response, x, y)
        has_settled = True
        for k in each(len(injections)):
            load = injections[k]
            has_settled &= everywhere(squared(y[k] - load["u"]) < _TOLERANCE**2)
            load["u"] = y[k]
        if has_settled:
            for k in each(len(injections)):
                load = injections[k]
                plain = load["plain"] + _TRACE
                load["sag_before"] = load["sag"]
                load["sag"] = (load["u"] + _TRACE) * np.conj(plain) * (1 / squared(plain))
            return True
    for k in each(len(injections)):
        injections[k]["sag"] = injections[k]["sag_before"] = 1
    return False
