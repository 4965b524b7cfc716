"""What an offline step with dynamic lines costs, against DPsim."""

from importlib.util import find_spec
from statistics import median
from time import process_time

import numpy as np

import dvoc
from benchmarks import ring
from benchmarks.figures import ratio, spread

STEP_S = 1e-4
STEPS = {3: 200_000, 30: 40_000}
SETTLED_S = 20


def dynamic_lines(folder, quick):
    """CPU time a step of a ring with dynamic lines at 100 µs, offline, set-up included"""
    if not find_spec("dpsimpy"):
        print("  left out: DPsim is not installed")
        return
    from benchmarks.peers import on_dpsim

    print("  The testbed runs dVOC and records every 10 ms. DPsim has fixed sources and no record.")
    for count, steps in STEPS.items():
        tables = ring.tables(count, STEP_S)
        tables["run"]["lines"] = "dynamic"
        scenario = dvoc.parse_scenario(tables)
        settled = dvoc.simulate(scenario, duration_s=SETTLED_S)
        v = settled["v"][-1] * np.exp(1j * settled["angle_rad"][-1])
        ours, theirs = [], []
        for _ in range(1 if quick else 3):
            began = process_time()
            dvoc.simulate(scenario, duration_s=steps * STEP_S)
            ours.append(1e6 * (process_time() - began) / steps)
            seconds, powers = on_dpsim.run(folder, v, STEP_S, steps)
            theirs.append(1e6 * seconds / steps)
        error = abs(powers - settled["p"][-1] - 1j * settled["q"][-1]).max()
        assert error < 1e-5, f"DPsim's powers differ by {error:.1e} pu"
        print(
            f"  {count} inverters; at the same voltages, the powers agree to {error:.0e} pu\n"
            f"    testbed    1.00×  {spread(ours, 'µs', 2)}\n"
            f"    DPsim    {ratio(median(theirs), median(ours)):>7}  {spread(theirs, 'µs', 2)}"
        )
