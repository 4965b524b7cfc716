"""How long a start takes, with the machine code cached and with nothing compiled."""

import os
import subprocess
import sys
import tempfile
import time
from statistics import median

from benchmarks.figures import ratio, spread
from benchmarks.live import private_mb
from tests.live import Grid


def start_up(folder, quick):
    """`dvoc up` to its first step, and a short `dvoc simulate` to its end"""
    for name, measure, arguments in (
        ("up", _up, ["three-inverter"]),
        ("up", _up, ["island"]),
        ("up", _up, ["cigre-lv"]),
        ("simulate", _simulate, ["three-inverter"]),
        ("simulate", _simulate, ["island", "--duration", "1"]),
    ):
        warm_s, cold_s = [], []
        for _ in range(1 if quick else 3):
            warm_s.append(measure(folder, arguments, os.environ))
            empty = {"XDG_CACHE_HOME": tempfile.mkdtemp(dir=folder)}
            cold_s.append(measure(folder, arguments, os.environ | empty))
        print(
            f"  {name} {arguments[0]}\n"
            f"    warm cache   {spread(warm_s, 's', 2)}\n"
            f"    empty cache  {spread(cold_s, 's', 2)}, {ratio(median(cold_s), median(warm_s))}"
        )
    with Grid(folder, "three-inverter") as grid:
        print(f"  an inverter has {private_mb(grid.client):.1f} MB of private memory")


def _up(folder, arguments, environment):
    began = time.time()
    with Grid(folder, *arguments, env=environment) as grid:
        return grid.client.state()["clock"]["started_unix_s"] - began


def _simulate(folder, arguments, environment):
    command, began = [sys.executable, "-m", "dvoc_testbed", "simulate", *arguments], time.time()
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.time() - began
