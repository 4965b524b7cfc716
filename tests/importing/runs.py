"""What an imported scenario does in a run."""

import numpy as np

from dvoc import simulate
from dvoc.scenario.events import Close, Open
from tests.importing import reference

APART_S = 0.05


def bus_voltages(scenario, *switchings, duration_s=1.0):
    """By bus, over time. Each switching is "open NAME" or "close NAME"."""
    events = []
    for count, switching in enumerate(switchings, 1):
        action, target = switching.split()
        events.append({"open": Open, "close": Close}[action](target=target, at_s=count * APART_S))
    scenario = scenario.with_run(record=("buses",)).model_copy(update={"events": tuple(events)})
    run = simulate(scenario, duration_s=duration_s, record_every_s=0.01)
    return {x: run[f"bus.{x}.v"] * np.exp(1j * run[f"bus.{x}.angle_rad"]) for x in scenario.bus_kv}


def assert_starts_steady_and_can_be_dispatched(scenario, expected):
    voltages = bus_voltages(scenario, duration_s=0.1)
    for k in 0, -1:
        at_k = {name: series[k] for name, series in voltages.items()}
        assert reference.largest_error(scenario, at_k, expected) < 1e-6
    assert reference.loading(reference.dispatched(scenario)) < 1
