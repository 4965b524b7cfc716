"""The default grid's share of late steps under Compose, beside that of `dvoc up`.

python -m benchmarks.compose

It needs the images of .ci/stand-ins, and an otherwise idle machine.
"""

import os
import tempfile
import time
from pathlib import Path

from tests.compose.stack import ROOT, project
from tests.live import Grid

GRID = "three-inverter"
SETTLED_S = 15
WATCHED_S = 40
"""A whole number of rounds of health checks."""
SCRAPE_EVERY_S = 0.5


def late_share(title, state, scrape=lambda: None):
    before = state(lambda now: now["time_s"] > SETTLED_S)["clock"]
    until = time.monotonic() + WATCHED_S
    while time.monotonic() < until:
        scrape()
        time.sleep(SCRAPE_EVERY_S)
    after = state()["clock"]
    late = (after["late_steps"] - before["late_steps"]) / (after["steps"] - before["steps"])
    print(
        f"{title}: {late:.2%} of steps late over {WATCHED_S} s, and "
        f"{before['late_steps'] / before['steps']:.2%} in the first {SETTLED_S} s; "
        f"{after['slips']} slips; load average {os.getloadavg()[0]:.1f}",
        flush=True,
    )
    return late


def main():
    with tempfile.TemporaryDirectory() as folder, Grid(Path(folder), GRID) as grid:
        alone = late_share("dvoc up", grid.client.state, grid.metrics)
    with project(ROOT, GRID, "2 or later", shows_logs=False) as stack:
        stack.compose("up", "-d")
        composed = late_share("Compose", stack.state)
    if alone:
        print(f"Compose has {composed / alone:.1f} times the share of dvoc up")


if __name__ == "__main__":
    main()
