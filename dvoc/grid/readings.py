"""What meters would show, from the plant's voltages and currents."""

import numpy as np

from dvoc.grid.arrays import Grid, Mask, Phasors, Reals
from dvoc.grid.ports import CONSTANT_POWER_ABOVE_PU

QUANTITIES = ("v", "angle_rad", "f_hz", "p", "q", "i")
OVERLOADED_ABOVE = 1.001
FULL_POWER_FROM_PU = 0.9


def loading(v: Phasors, i: Phasors, ratings: Reals) -> Reals:
    """Apparent power as a share of the rating. At a low voltage the current counts instead."""
    shares: Reals = np.maximum(abs(v), FULL_POWER_FROM_PU) * abs(i) / ratings
    return shares


def at_limit(currents: Phasors, limits: Reals) -> Mask:
    return np.asarray(abs(currents) > (1 - 1e-5) * limits)


def slips_of(v: Phasors, v_before: Phasors, step_rad: float) -> Reals:
    """The mean over the step that has just ended."""
    return np.asarray(np.angle(v * v_before.conj() + 0) / step_rad)


def inverter_readings(
    v: Phasors, v_before: Phasors, currents: Phasors, frequency_hz: float, step_s: float
) -> Reals:
    """By sample, inverter and quantity. An inverter whose breaker is open reads 0 throughout."""
    i = currents[:, : v.shape[1]]
    s, slips = v * i.conj(), slips_of(v, v_before, 2 * np.pi * frequency_hz * step_s)
    f_hz = np.where(v == 0, 0, frequency_hz * (1 + slips))
    # Adding 0 turns -0.0 into 0.0.
    readings: Reals = np.stack([abs(v), np.angle(v), f_hz, s.real, s.imag, abs(i)], axis=-1) + 0.0
    return readings


def terminal_flows(
    grid: Grid, u: Phasors, branch_currents: Phasors, currents: Phasors
) -> dict[str, tuple[Phasors, Phasors]]:
    """The voltage and current of each line at its `from` end, each load and each source."""
    lines, loads, count = grid.lines, grid.loads, grid.unit_count
    u_from, u_load = u[lines.starts], u[loads.buses]
    charging = 0.5j * lines.charging * lines.closed * u_from / lines.taps
    size = np.where(loads.holds_power, np.maximum(abs(u_load), CONSTANT_POWER_ABOVE_PU), 1)
    return {
        "lines": (u_from, (branch_currents[: len(u_from)] + charging) / lines.taps.conj()),
        "loads": (u_load, loads.admittances * u_load / size**2),
        "sources": (u[grid.drivers.buses[count:]], currents[count:]),
    }
