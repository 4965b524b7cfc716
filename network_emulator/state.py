"""From the stepper's raw arrays to the `state` and `scope` messages."""

import numpy as np

from dvoc.grid.arrays import Grid
from dvoc.grid.readings import QUANTITIES, terminal_flows
from dvoc.grid.sampling import Samples
from dvoc.messaging.telemetry import ClockState, Scope, State
from dvoc.recording import Recording
from dvoc.scenario.model import Scenario
from network_emulator.journal import Journal
from network_emulator.reports import Snapshot

_MOST_SCOPE_ROWS = 100
_SCOPE_DECIMALS = 6


def state_of(
    snapshot: Snapshot, grid: Scenario, run: str, clock: ClockState, journal: Journal
) -> State:
    sample, u, branch_currents = (
        snapshot.sample,
        snapshot.node_voltages[: len(grid.bus_kv)],
        snapshot.branch_currents,
    )
    rows, islands = Recording.of(sample, grid).readings.tolist(), snapshot.islands.tolist()
    inverters = {
        inverter.name: dict(zip(QUANTITIES, readings, strict=True))
        | {
            "connected": inverter.closed,
            "setpoint": {"p": inverter.p, "q": inverter.q, "v": inverter.v},
            "island": island if inverter.closed else None,
            "cause": journal.causes.get(inverter.name),
        }
        for inverter, readings, island in zip(grid.inverters, rows[0], islands, strict=False)
    }
    buses = {
        name: {"v": v, "angle_rad": angle, "faulted": name in snapshot.faulted}
        for name, v, angle in zip(grid.bus_kv, abs(u).tolist(), np.angle(u).tolist(), strict=True)
    }
    flows = {
        table: {
            part.name: {"p": s.real, "q": s.imag, "i": size, "connected": part.closed}
            for part, s, size in zip(
                getattr(grid, table), (v * i.conj() + 0).tolist(), abs(i).tolist(), strict=True
            )
        }
        for table, (v, i) in terminal_flows(
            Grid.of(grid), u, branch_currents, sample.currents[0]
        ).items()
    }
    head = {"run": run, "time_s": grid.time_at(int(sample.steps[0])), "clock": clock}
    head |= {"warnings": journal.warnings(clock), "findings": journal.findings}
    parts = {"nominal_hz": grid.base.frequency_hz, "inverters": inverters, "buses": buses}
    return State.model_validate(head | parts | flows)


def scope_of(samples: Samples, grid: Scenario, run: str) -> Scope:
    """A run that is faster than real time is thinned out."""
    rows = Recording.of(
        samples.rows(slice(None, None, 1 + len(samples.steps) // _MOST_SCOPE_ROWS)), grid
    )
    series = rows.readings.round(_SCOPE_DECIMALS).transpose(1, 2, 0).tolist()
    inverters = {
        name: dict(zip(QUANTITIES, columns, strict=True))
        for name, columns in zip(rows.inverters, series, strict=True)
    }
    return Scope(run=run, time_s=rows.time_s.tolist(), inverters=inverters)
