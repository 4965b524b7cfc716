"""Buses that export through their loads, where lines are dynamic.

A load that exports is a negative conductance `G`, and behind an inductance that makes any current
grow. A real exporter is an inverter that drives a current in step with the voltage it has seen. So
such a bus also draws `−2G·(u − tracked)`, where a phase-locked loop gives `tracked`. To a fast
change the bus is then the resistor `|G|`, and in a steady state at any frequency it is as it was.
"""

import cmath
from typing import Any, NamedTuple

import numpy as np

from dvoc.compiler.jit import inlined
from dvoc.network.arrays import Mask, Phasors, Reals
from dvoc.network.ports import CONSTANT_POWER_ABOVE_PU, Ports

TRACKING_S = 0.02
LOCKING_PER_S2 = 1 / (2 * TRACKING_S) ** 2
"""It damps the loop critically."""


class Exports(NamedTuple):
    """A row for each of the ports that are loads."""

    is_free: Mask
    """No driver imposes its voltage."""
    conductances: Reals
    """Of all that is on its bus, as the matrix has it."""
    tracked: Phasors
    """The voltage that it expects on the coming step."""
    speeds: Reals
    """How fast that turns, in rad/s."""
    step_s: float


@inlined
def damping_of(conductance: Any) -> Any:
    return np.maximum(-2 * conductance, 0.0)


def damp(exports: Exports, ports: Ports) -> None:
    """Before a step is solved. The matrix holds the damping of the last switching."""
    for k in range(ports.loads):
        if exports.is_free[k]:
            stamped = exports.conductances[k]
            damping = damping_of(
                stamped + (ports.offsets[k] + ports.signs[k] * ports.extra[k]).real
            )
            ports.damping[k] = damping - damping_of(stamped)
            ports.currents[k] = -damping * exports.tracked[k]


def track(exports: Exports, voltages: Phasors) -> None:
    """After it."""
    for k in range(len(exports.tracked)):
        tracked, error = exports.tracked[k], voltages[k] - exports.tracked[k]
        square = max(tracked.real**2 + tracked.imag**2, CONSTANT_POWER_ABOVE_PU**2)
        lead = (error * tracked.conjugate()).imag / square
        exports.speeds[k] += LOCKING_PER_S2 * lead * exports.step_s
        tracked += error * min(exports.step_s / TRACKING_S, 1.0)
        exports.tracked[k] = tracked * cmath.rect(1.0, exports.speeds[k] * exports.step_s)
