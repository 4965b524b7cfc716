"""How long `dvoc up` takes to its first step."""

import os
import time
from statistics import median

from benchmarks.figures import ratio, spread
from benchmarks.live import private_mb
from tests.live import Grid


def start_up(folder, quick):
    """From `dvoc up` to the first step, and an inverter's private memory then"""
    for scenario in ("three-inverter",) if quick else ("three-inverter", "cigre-lv"):
        warm_s, warm_mb = zip(
            *(_start(folder, scenario) for _ in range(1 if quick else 3)), strict=True
        )
        cold_s, cold_mb = _start(folder, scenario, XDG_CACHE_HOME=str(folder / scenario))
        print(
            f"  {scenario}\n"
            f"    warm cache   {spread(warm_s, 's', 2)}; {max(warm_mb):.1f} MB\n"
            f"    empty cache  {cold_s:.2f} s, {ratio(cold_s, median(warm_s))}; {cold_mb:.1f} MB"
        )


def _start(folder, scenario, **variables):
    began = time.time()
    with Grid(folder, scenario, env=os.environ | variables) as grid:
        seconds = grid.client.state()["clock"]["started_unix_s"] - began
        return seconds, private_mb(grid.client)
