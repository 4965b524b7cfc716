"""Where the network is not linear: its constant-power loads and its inverters' current limits.

Each such port has one real unknown, its `extra`. A load draws `1 + extra` times the current of its
admittance at 1 pu. A limited inverter adds the series impedance `extra`, at angle κ. The limit is
solved here, with the network: fed back through a controller one step late, its loop gain would
exceed 1 on a strong grid.

A load or a source that varies between switchings is a port too, so that the factors hold: its
`offset` is how far it has moved from what the matrix has.
"""

import math
from typing import NamedTuple

import numpy as np

from dvoc.compiler.jit import inlined
from dvoc.network.algebra import LinearMap, apply, copy, inverse, times
from dvoc.network.arrays import Indices, Mask, Phasors, Reals
from dvoc.plant.ramps import along

CONSTANT_POWER_ABOVE_PU = 0.7
MOST_JOINT_PORTS = 5000
_LOAD_TOLERANCE, _TOLERANCE = 1e-11, 1e-9
_MOST_ITERATIONS, _MOST_NEWTON_STEPS, _MOST_SWEEPS = 25, 8, 300


class Ports(NamedTuple):
    """The loads come first. A port acts on the network through one input, and reads one output."""

    loads: int
    inputs: Indices
    outputs: Indices
    offsets: Phasors
    signs: Phasors
    damping: Reals
    """It adds `offset + damping + sign·extra` times its output to its input."""
    currents: Phasors
    """What each load draws besides, whatever its voltage. These two are 0 unless a bus exports."""
    courses: Phasors
    """Of each one's offset and sign; or of none, if they stay as they are."""
    limits: Reals
    """Of those that are not loads."""
    are_held: bool
    """The loads' extras are then given, and not solved for."""
    extra: Reals
    drift: Reals
    sags: Phasors
    """The loads' last two voltages, each over what it would have been with no extras."""
    coupling: Phasors
    """By the input that rises, how far each one's output falls. Filled in when first needed."""
    is_coupled: Mask


def extra_demand(u: Phasors) -> Reals:
    """The `extra` at which a load takes its power at this voltage."""
    size: Reals = np.maximum(np.abs(u), CONSTANT_POWER_ABOVE_PU)
    return 1 / (size * size) - 1


def vary(ports: Ports, steps: int) -> None:
    for k in range(len(ports.courses)):
        ports.offsets[k] = along(ports.courses[k, 0], steps)
        ports.signs[k] = along(ports.courses[k, 1], steps)


@inlined
def solve_ports(meters: LinearMap, x: Phasors, y: Phasors, ports: Ports) -> bool:
    """Given `y = meters(x)` with no extras, put them into `x`, and its outputs into `y`."""
    plain = y[ports.outputs]
    is_solved = not ports.loads or _iterate(meters, x, y, ports, plain[: ports.loads])
    for k in range(len(ports.limits)):
        is_solved &= abs(y[ports.outputs[ports.loads + k]]) <= ports.limits[k]
        is_solved &= ports.offsets[ports.loads + k] == 0
    return is_solved or _solve_jointly(meters, x, y, ports, plain)


@inlined
def _gains(ports: Ports, extra: Reals) -> Phasors:
    """Of as many ports as there are extras."""
    count = len(extra)
    return ports.offsets[:count] + ports.damping[:count] + ports.signs[:count] * extra


def _iterate(meters: LinearMap, x: Phasors, y: Phasors, ports: Ports, plain: Phasors) -> bool:
    """For the loads alone. It is quick, but stalls near voltage collapse."""
    loads, sags = ports.loads, ports.sags
    u = plain * (2 * sags[0] - sags[1])
    for _ in range(_MOST_ITERATIONS):
        extra = ports.extra[:loads] if ports.are_held else extra_demand(u)
        copy(x[ports.inputs[0] :], ports.currents + _gains(ports, extra) * u)
        apply(meters, x, y)
        error = np.abs(y[:loads] - u).max()
        copy(u, y[:loads])
        if error < _LOAD_TOLERANCE:
            # Unlike a voltage, this ratio stays as it is while its island turns.
            copy(sags[1], sags[0])
            copy(sags[0], (u + 1e-100) / (plain + 1e-100))
            return True
    sags.fill(1)
    return False


@inlined
def _solve_jointly(meters: LinearMap, x: Phasors, y: Phasors, ports: Ports, plain: Phasors) -> bool:
    """Solves `outputs = plain − coupling·(gains·outputs)`."""
    if len(ports.coupling) < len(plain):
        return False
    if not ports.is_coupled[0]:
        _couple(meters, np.zeros(len(x), np.complex128), y, ports)
    guess = ports.extra + ports.drift
    _bound(guess, ports)
    for _ in range(_MOST_SWEEPS):
        extra, outputs = guess.copy(), plain.copy()
        if _newton(extra, outputs, ports):
            gains = _gains(ports, extra)
            for k in range(len(extra)):
                ports.drift[k] = extra[k] - ports.extra[k] if ports.extra[k] else 0.0
                ports.extra[k] = extra[k]
                own = x[ports.inputs[k]] if k >= ports.loads else ports.currents[k]
                x[ports.inputs[k]] = own + gains[k] * outputs[k]
            apply(meters, x, y)
            for k in range(len(extra)):
                y[ports.outputs[k]] = outputs[k]
            return True
        _sweep(guess, plain, ports)
    return False


def _couple(meters: LinearMap, x: Phasors, y: Phasors, ports: Ports) -> None:
    for k in range(len(ports.inputs)):
        x[ports.inputs[k]] = -1
        apply(meters, x, y)
        copy(ports.coupling[k], y[ports.outputs])
        x[ports.inputs[k]] = 0
    ports.is_coupled[0] = True


def _bound(extra: Reals, ports: Ports) -> None:
    for k in range(len(extra)):
        if k >= ports.loads:
            extra[k] = max(extra[k], 0.0)
        elif ports.are_held:
            extra[k] = ports.extra[k]
        else:
            extra[k] = min(max(extra[k], -1.0), CONSTANT_POWER_ABOVE_PU**-2 - 1)


def _respond(extra: Reals, plain: Phasors, ports: Ports) -> tuple[Phasors, Phasors]:
    """The outputs; and by the port that acts, how far they fall with a further current from it."""
    matrix = ports.coupling * _gains(ports, extra).reshape(-1, 1)
    for k in range(len(extra)):
        matrix[k, k] += 1
    feedback = inverse(matrix)[0]
    response = ports.signs.reshape(-1, 1) * times(ports.coupling, feedback)
    return times(plain.reshape(1, -1), feedback)[0], response


def _newton(extra: Reals, outputs: Phasors, ports: Ports) -> bool:
    """In place, from plain outputs. A limit is met in terms of 1/|i|, which is nearly linear."""
    plain, count = outputs.copy(), len(extra)
    # A bolted fault's unlimited current is a million times its limited one.
    tolerance = _TOLERANCE * max(1.0, np.abs(plain).max() / 1e4)
    errors, weights = np.zeros(count, np.complex128), np.zeros(count)
    for _ in range(_MOST_NEWTON_STEPS):
        x, response = _respond(extra, plain, ports)
        demands = extra_demand(x)
        for k in range(count):
            size = max(abs(x[k]), 1e-50)
            if k < ports.loads:
                is_free = not ports.are_held
                errors[k] = (extra[k] - demands[k]) * is_free
                weights[k] = -2 / size**4 * (is_free and size > CONSTANT_POWER_ABOVE_PU)
            else:
                limit = ports.limits[k - ports.loads]
                is_free = extra[k] > 0 or limit / size - 1 < -tolerance
                errors[k], weights[k] = (limit / size - 1) * is_free, limit / size**3 * is_free
        if not np.abs(errors).max() > tolerance:
            copy(outputs, x)
            return True
        # ∂x[k]/∂extra[m] = −response[m, k]·x[m], and this is by m and k as well.
        slopes = x.reshape(-1, 1) * response * (np.conj(x) * weights)
        jacobian: Phasors = slopes.real.astype(np.complex128)
        for k in range(count):
            jacobian[k, k] += k < ports.loads or not weights[k]
        moves, phase = inverse(jacobian)
        # Past a fold lies the lower branch of the nose curve, on which no grid stays.
        if not phase.real > 0:
            return False
        copy(extra, extra - times(errors.reshape(1, -1), moves)[0].real)
        _bound(extra, ports)
    return False


def _sweep(extra: Reals, plain: Phasors, ports: Ports) -> None:
    """Slower and surer: each limit in turn, exactly, and then the loads as they would drift."""
    x, response = _respond(extra, plain, ports)
    for k in range(ports.loads, len(extra)):
        if response[k, k] == 0:
            continue
        # A further d turns the current i into i·z / (z + d).
        z = 1 / response[k, k]
        reach = abs(z * x[k]) / ports.limits[k - ports.loads]
        further = math.sqrt(reach**2 - z.imag**2) - z.real if reach > abs(z.imag) else -math.inf
        further = max(further, -extra[k])
        extra[k] += further
        effect = response[k] * (further * z / (z + further))
        x = x - effect * x[k]
        response = response - response[:, k : k + 1] * effect
    if not ports.are_held:
        copy(extra, extra_demand(x[: ports.loads]))
