"""Buses that export through their loads, where lines are dynamic.

A load that exports is a negative conductance `G`, and behind an inductance that makes any current
grow. A real exporter is an inverter that drives a current in step with the voltage it has seen. So
such a bus also draws `−2G·(u − tracked)`, where a phase-locked loop gives `tracked`. To a fast
change the bus is then the resistor `|G|`, and in a steady state at any frequency it is as it was.
"""

from typing import Any

import numpy as np

from dvoc.compiler.jit import inlined
from dvoc.network.algebra import each, either, squared
from dvoc.network.arrays import Phasors, Records
from dvoc.network.loads import CONSTANT_POWER_ABOVE_PU

TRACKING_S = 0.02
LOCKING_PER_S2 = 1 / (2 * TRACKING_S) ** 2
"""It damps the loop critically."""

EXPORT = np.dtype(
    [
        ("is_free", bool),  # No source imposes its voltage.
        ("conductance", float),  # Of all that is on its bus, as Y has it.
        ("tracked", complex),  # The voltage that it expects on the coming step.
        ("speed", float),  # How fast that turns, in rad/s.
    ],
    align=True,
)
"""One for each of the loads' injections."""


@inlined
def damping_of(conductance: Any) -> Any:
    return np.maximum(-2 * conductance, 0.0)


@inlined
def damp(exports: Records, injections: Records) -> None:
    """Before a step is solved. `Y` holds the damping of the last switching."""
    for k in each(len(exports)):
        bus, load = exports[k], injections[k]
        change = (load["moved"] + load["holding"] * load["correction"]).real
        damping = damping_of(bus["conductance"] + change)
        load["damping"] = either(bus["is_free"], damping - damping_of(bus["conductance"]), 0.0)
        load["constant"] = either(bus["is_free"], -damping * bus["tracked"], 0j)


@inlined
def track(exports: Records, voltages: Phasors, step_s: float) -> None:
    """After it."""
    for k in each(len(exports)):
        bus = exports[k]
        error = voltages[k] - bus["tracked"]
        square = np.maximum(squared(bus["tracked"]), CONSTANT_POWER_ABOVE_PU**2)
        bus["speed"] += LOCKING_PER_S2 * step_s * (error * np.conj(bus["tracked"])).imag / square
        nearer = bus["tracked"] + error * min(step_s / TRACKING_S, 1.0)
        bus["tracked"] = nearer * np.exp(1j * bus["speed"] * step_s)
