"""The plant's two halves of a step, as plain functions of arrays. All is in the rotating frame."""

import cmath
from typing import NamedTuple

from dvoc.compiler.jit import inlined
from dvoc.compiler.machine import ask, borrowed
from dvoc.network.algebra import all_below, copy
from dvoc.network.arrays import Mask, Phasors, Reals
from dvoc.network.circuit import Branches, step_circuit
from dvoc.network.ports import Ports, vary
from dvoc.network.solver import Equations
from dvoc.plant.ramps import along

DIVERGED_ABOVE_PU = 10.0


class Drives(NamedTuple):
    """What drives the network."""

    e: Phasors
    """The units' voltages, then the sources'."""
    v_before: Phasors
    closed: Mask
    sizes: Reals
    angles: Reals
    """The courses of the sources' voltages, from the step `since` as all courses are."""
    since: int


@inlined
def measure(
    drives: Drives, equations: Equations, ports: Ports | None, branches: Branches | None, step: int
) -> bool:
    """Solve the network for this step, if it has a solution."""
    turn_sources(drives, step)
    if ports is not None:
        vary(ports, step - drives.since)
    return step_circuit(equations, ports, branches, drives.e)


@inlined
def turn_sources(drives: Drives, step: int) -> None:
    steps = float(step - drives.since)
    for k in range(len(drives.sizes)):
        size, angle = along(drives.sizes[k], steps), along(drives.angles[k], steps)
        drives.e[len(drives.v_before) + k] = cmath.rect(size, angle)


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
