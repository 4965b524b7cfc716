"""What devices and inner loops cost, offline and in real time."""

import resource
from importlib.util import find_spec
from statistics import median
from time import process_time

import dvoc
from benchmarks import ring
from benchmarks.figures import ratio, spread
from benchmarks.paced import compare, operator
from dvoc.analysis.preparation import prepare_file
from dvoc.offline.simulator import OfflineRun
from tests.running.grids import saved

STEP_S = 5e-5
STEPS = {3: 40_000, 30: 4_000}


def island(folder, quick):
    """The island's day offline, and its first hours live at 30 times real time"""
    dvoc.simulate("island", duration_s=1)
    before_us = _plain_step_us(quick)
    span_s, began, peaks = 3600 if quick else 86400, process_time(), []
    run = OfflineRun(prepare_file("island"), span_s, None)
    for _ in run.blocks():
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    seconds = process_time() - began
    print(
        f"    offline  {span_s / seconds:.0f} times real time, {seconds:.0f} s in all; the peak of "
        f"memory grew by {peaks[-1] / peaks[len(peaks) // 10] - 1:.1%} after the first tenth"
    )
    step_us = 1e6 * seconds / run.last_step
    plain_us = median([before_us, _plain_step_us(quick), _plain_step_us(quick)])
    print(
        f"    a step   {ratio(step_us, plain_us)} one of three-inverter "
        f"({step_us:.2f} µs against {plain_us:.2f} µs)"
    )
    compare(folder, "island", 3, 0.001, 6 if quick else 60, speed=30)


def _plain_step_us(quick):
    """By the same method as the island's, and with as few rows."""
    began = process_time()
    run = OfflineRun(prepare_file("three-inverter"), 3600 if quick else 14400, 1)
    for _ in run.blocks():
        pass
    return 1e6 * (process_time() - began) / run.last_step


def inner_loops(folder, quick):
    """A ring with inner loops at 50 µs: in real time, and offline against DPsim's EMT model"""
    compare(folder, saved(folder, _tables(3)), 3, STEP_S, 6 if quick else 60, operator)
    if not find_spec("dpsimpy"):
        print("  left out: DPsim is not installed")
        return
    from benchmarks.peers import on_dpsim

    print("  CPU time a step, set-up included. DPsim has no outer law and no record.")
    for count, steps in STEPS.items():
        scenario, ours, theirs = dvoc.parse_scenario(_tables(count)), [], []
        dvoc.simulate(scenario, duration_s=STEP_S)
        for _ in range(1 if quick else 3):
            began = process_time()
            dvoc.simulate(scenario, duration_s=10 * steps * STEP_S)
            ours.append(1e6 * (process_time() - began) / (10 * steps))
            seconds, v = on_dpsim.run_inverters(folder, count, STEP_S, steps)
            theirs.append(1e6 * seconds / steps)
        assert abs(v - 1).max() < 0.02, f"DPsim's inverters hold {v} pu"
        print(
            f"  {count} inverters\n"
            f"    testbed    1.00×  {spread(ours, 'µs', 2)}\n"
            f"    DPsim    {ratio(median(theirs), median(ours)):>7}  {spread(theirs, 'µs', 2)}"
        )


def _tables(count):
    tables = ring.tables(count, STEP_S) | {"loads": [{"name": "load", "bus": "inv1", "p": 0.1}]}
    tables["run"]["lines"] = "dynamic"
    tables["defaults"] |= {"inner": {}, "r_out_pu": 0.01, "x_out_pu": 0.2, "i_max_pu": 1.2}
    return tables
