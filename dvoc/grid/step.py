"""The plant's two halves of a step, as plain functions of arrays. All is in the rotating frame."""

import cmath
from typing import NamedTuple

from dvoc.compiler.jit import inlined
from dvoc.grid.arrays import Mask, Phasors, Reals
from dvoc.grid.circuit import Branches, step_circuit
from dvoc.grid.ports import Ports
from dvoc.grid.solver import Equations

DIVERGED_ABOVE_PU = 10.0


class Drives(NamedTuple):
    """What drives the network."""

    e: Phasors
    """The inverters' voltages, then the sources'."""
    v_before: Phasors
    closed: Mask
    sources: Phasors
    """Their voltages on the step `since`."""
    turns: Reals
    """Their radians in a step."""
    since: int


def measure(
    drives: Drives, equations: Equations, ports: Ports | None, branches: Branches | None, step: int
) -> bool:
    """Solve the network for this step, if it has a solution."""
    turn_sources(drives, step)
    return step_circuit(equations, ports, branches, drives.e)


@inlined
def turn_sources(drives: Drives, step: int) -> None:
    for k in range(len(drives.sources)):
        turn = cmath.rect(1.0, drives.turns[k] * (step - drives.since))
        drives.e[len(drives.v_before) + k] = drives.sources[k] * turn


def advance(drives: Drives, v: Phasors) -> None:
    """Take the inverters' voltages for the next step."""
    for k in range(len(v)):
        drives.v_before[k] = drives.e[k]
        drives.e[k] = v[k] if drives.closed[k] else 0j


def first_diverged(drives: Drives, v: Phasors) -> int:
    """The index of an inverter whose voltage has run away, or -1."""
    for k in range(len(v)):
        if drives.closed[k] and not v[k].real ** 2 + v[k].imag ** 2 < DIVERGED_ABOVE_PU**2:
            return k
    return -1
