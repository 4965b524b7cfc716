"""What meters would show, from the plant's voltages and currents."""

import numpy as np
from numpy.typing import NDArray

from dvoc.grid.network import Phasors, Reals, taps_of
from dvoc.grid.solver import CONSTANT_POWER_ABOVE_PU
from dvoc.scenario.model import Scenario

QUANTITIES = ("v", "angle_rad", "f_hz", "p", "q", "i")
OVERLOADED_ABOVE = 1.001
_FULL_POWER_FROM_PU = 0.9


def loading(v: Phasors, i: Phasors, ratings: Reals) -> Reals:
    """Apparent power as a share of the rating. At a low voltage the current counts instead."""
    shares: Reals = np.maximum(abs(v), _FULL_POWER_FROM_PU) * abs(i) / ratings
    return shares


def current_limits(grid: Scenario) -> Reals:
    """By driver; infinite for one that has none."""
    limits = [(inverter.i_max_pu or np.inf) * inverter.rating_pu for inverter in grid.inverters]
    return np.array(limits + [np.inf] * len(grid.sources))


def at_limit(currents: Phasors, limits: Reals) -> NDArray[np.bool_]:
    return np.asarray(abs(currents) > (1 - 1e-5) * limits)


def slips_of(v: Phasors, v_before: Phasors, grid: Scenario) -> Reals:
    """The mean over the step that has just ended."""
    return np.asarray(np.angle(v * v_before.conj() + 0) / (grid.omega0 * grid.run.step_s))


def inverter_readings(v: Phasors, v_before: Phasors, currents: Phasors, grid: Scenario) -> Reals:
    """By sample, inverter and quantity. An inverter whose breaker is open reads 0 throughout."""
    i = currents[:, : len(grid.inverters)]
    s = v * i.conj()
    f_hz = np.where(v == 0, 0, grid.base.frequency_hz * (1 + slips_of(v, v_before, grid)))
    # Adding 0 turns -0.0 into 0.0.
    readings: Reals = np.stack([abs(v), np.angle(v), f_hz, s.real, s.imag, abs(i)], axis=-1) + 0.0
    return readings


def terminal_flows(
    grid: Scenario, u: Phasors, branch_currents: Phasors, currents: Phasors
) -> dict[str, tuple[Phasors, Phasors]]:
    """The voltage and current of each line at its `from` end, each load and each source."""
    bus = {name: index for index, name in enumerate(grid.bus_kv)}
    lines, loads = grid.lines, grid.loads

    u_from = u[[bus[line.from_bus] for line in lines]]
    taps = taps_of(lines)
    charging = np.array([0.5j * line.b_pu * line.closed for line in lines])
    i_from = (branch_currents[: len(lines)] + charging * u_from / taps) / taps.conj()

    u_load = u[[bus[load.bus] for load in loads]]
    admittances = np.array([complex(load.p, -load.q) * load.closed for load in loads])
    holds_power = np.array([load.model == "power" for load in loads], bool)
    size = np.where(holds_power, np.maximum(abs(u_load), CONSTANT_POWER_ABOVE_PU), 1)

    u_source = u[[bus[source.bus] for source in grid.sources]]
    return {
        "lines": (u_from, i_from),
        "loads": (u_load, admittances * u_load / size**2),
        "sources": (u_source, currents[len(grid.inverters) :]),
    }
