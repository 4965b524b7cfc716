"""How the cost of a step in a fault grows with a grid, while current limits act."""

from time import process_time

import numpy as np

import dvoc

FAULT_AT_S = 0.01
I_MAX_PU = 1.2


def feeder(loads):
    """One limited inverter at the head of a radial feeder of constant-power loads."""
    tables = _chain(loads, 0.02 / loads, 0.05 / loads)
    tables["inverters"] = [{"name": "inv", "bus": "b0", "p": 0.6, "q": 0.2}]
    tables["loads"] = _loads(loads, 0.6 / loads)
    # It leaves the loads above 0.7 pu, where they are not linear.
    tables["events"] = [_fault(loads - 1, 1.1)]
    return tables


def plant(inverters):
    """Limited inverters along a collector, each beside a load. The fault takes all to the limit."""
    tables = _chain(inverters, 0.02 / inverters**2, 0.05 / inverters**2)
    tables["inverters"] = [{"name": f"inv{k}", "bus": f"b{k}", "p": 0.6} for k in range(inverters)]
    tables["loads"] = _loads(inverters, 0.6)
    tables["events"] = [_fault(inverters // 2, 0.2 / inverters)]
    return tables


def faults(_folder, quick):
    """CPU time a step in a fault, with every inverter at its current limit"""
    rounds = 2 if quick else 7
    for what, grid, few, many in (
        ("constant-power loads", feeder, 20, 200),
        ("limited inverters", plant, 100, 1000),
    ):
        scenarios = [dvoc.parse_scenario(grid(count)) for count in (few, many)]
        small, large = np.min([[*map(_step_us, scenarios)] for _ in range(rounds)], axis=0)
        title = f"{few:,} to {many:,} {what}"
        print(f"  {title:36}{large / small:6.1f}×  ({small:,.1f} µs to {large:,.1f} µs)")


def _step_us(scenario, steps=2000):
    """Without the step that switches, on which the network is built anew."""
    grid = dvoc.Simulation(scenario)
    grid.run(2 * FAULT_AT_S)
    began = process_time()
    grid.run(steps * scenario.run.step_s)
    seconds = process_time() - began
    recording = grid.recording()
    assert np.allclose(recording["i"][recording.time_s > FAULT_AT_S], I_MAX_PU)
    return 1e6 * seconds / steps


def _chain(buses, r_pu, x_pu):
    return {
        "name": "chain",
        "base": {"power_mva": 1, "voltage_kv": 1, "frequency_hz": 50},
        "run": {"start": "steady", "step_s": 0.0002},
        "defaults": {"eta": 0.002, "alpha": 0.05, "r_out_pu": 0.04, "x_out_pu": 0.1}
        | {"i_max_pu": I_MAX_PU},
        "buses": [{"name": f"b{k}"} for k in range(buses)],
        "lines": [
            {"from": f"b{k}", "to": f"b{k + 1}", "r_pu": r_pu, "x_pu": x_pu}
            for k in range(buses - 1)
        ],
    }


def _loads(count, p):
    return [
        {"name": f"load{k}", "bus": f"b{k}", "p": p, "q": p / 4, "model": "power"}
        for k in range(count)
    ]


def _fault(bus, r_pu):
    return {"at_s": FAULT_AT_S, "type": "fault", "target": f"b{bus}", "r_pu": r_pu, "duration_s": 9}
