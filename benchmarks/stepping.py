"""What a controller's calls cost an offline run."""

from time import process_time

import dvoc
from benchmarks.figures import spread

STRETCH_S = 120


def stepping(_folder, quick):
    """CPU time of `island` with `run(1.0)` and `state` each second, and a command a minute"""
    free, stepped = dvoc.Simulation("island"), dvoc.Simulation("island")
    # In turns, so that both meet the same machine. The first has the imports.
    turns = [
        (_time(free.run, STRETCH_S), _time(_control, stepped)) for _ in range(6 if quick else 31)
    ]
    for name, times in zip(("in one call", "stepped"), zip(*turns[1:], strict=True), strict=True):
        print(f"  {name:13}{spread([1e3 * x / STRETCH_S for x in times], 'ms', 2)} a grid second")
    print(f"  it keeps {spread([100 * x / y for x, y in turns[1:]], '%', 0)} of the speed")
    costs = [1e3 * _time(stepped.command, {"target": "battery", "p": k / 100}) for k in range(10)]
    print(f"  a set-point, with its forecast, takes {spread(costs, 'ms', 0)}")


def _control(grid):
    for second in range(STRETCH_S):
        grid.run(1.0)
        soc = grid.state["inverters"]["battery"]["soc"]
        if second % 60 == 0:
            grid.command({"target": "battery", "p": 0.1 * soc})


def _time(function, argument):
    began = process_time()
    function(argument)
    return process_time() - began
