"""What a study of synchronous machines costs, against ANDES."""

from importlib.util import find_spec
from statistics import median
from time import process_time

import dvoc
from benchmarks.figures import ratio, spread

DURATION_S = 20
STEPS_S = 0.001, 0.004
FINE = {"tstep": 0.002, "tol": 1e-8}


def kundur(folder, quick):
    """CPU time for 20 s of Kundur's two-area system through a line trip, offline"""
    if not find_spec("andes"):
        print("  left out: ANDES is not installed")
        return
    from benchmarks.peers import on_andes

    print("  Both initialise and record. Reading the case and making code are left out.")
    print(f"  Errors are against ANDES at {1e3 * FINE['tstep']:g} ms.")
    system = on_andes.load(folder)
    scenarios = {x: dvoc.parse_scenario(on_andes.tables(system, x)) for x in STEPS_S}
    times, exact = on_andes.run(system, DURATION_S, **FINE)
    dvoc.simulate(scenarios[STEPS_S[0]], duration_s=3)
    costs, errors = {}, {}

    def measure(name, run, *arguments):
        began = process_time()
        result = run(*arguments)
        costs.setdefault(name, []).append(1e3 * (process_time() - began))
        errors[name] = on_andes.difference(result, (times, exact), "f_hz")

    for _ in range(1 if quick else 5):
        measure("ANDES, 33 ms", on_andes.run, on_andes.load(folder), DURATION_S)
        for step_s, scenario in scenarios.items():
            measure(f"testbed, {1e3 * step_s:g} ms", _simulate, scenario)
    theirs = median(costs["ANDES, 33 ms"])
    for name, cost in costs.items():
        print(
            f"    {name:14}{ratio(theirs, median(cost)):>8} as fast  {spread(cost, 'ms', 0)}; "
            f"frequency within {1e3 * errors[name]:.2g} mHz"
        )


def _simulate(scenario):
    recording = dvoc.simulate(scenario, duration_s=DURATION_S)
    return recording.time_s, recording
