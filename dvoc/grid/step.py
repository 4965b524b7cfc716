"""The plant's two halves of a step, as plain functions of arrays. All is in the rotating frame."""

import cmath
from typing import NamedTuple

from dvoc.compiler.jit import inlined
from dvoc.compiler.machine import ask, borrowed
from dvoc.grid.algebra import all_below, copy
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


@inlined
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


@inlined
def measure_at(
    address: int,
    drives: Drives,
    equations: Equations,
    ports: Ports | None,
    branches: Branches | None,
    step: int,
) -> bool:
    """For a compiled loop. Code for ports is long, so it is compiled once and called by address."""
    if ports is None:
        return measure(drives, equations, ports, branches, step)
    return bool(ask(address, drives, equations, borrowed(ports), borrowed(branches), step))


@inlined
def advance(drives: Drives, v: Phasors) -> None:
    """Take the inverters' voltages for the next step. Those of open ones must be 0."""
    copy(drives.v_before, drives.e[: len(v)])
    copy(drives.e, v)


@inlined
def is_bounded(v: Phasors) -> bool:
    return all_below(v, DIVERGED_ABOVE_PU)
