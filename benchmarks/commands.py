"""How long a command takes."""

import subprocess
import sys
import time
from statistics import median, quantiles

from benchmarks import ring
from benchmarks.figures import ratio, spread
from benchmarks.live import private_mb, watched
from tests.running.grids import saved
from tests.support import DVOC


def commands(folder, quick):
    """Set-points for 3 inverters at 1 ms"""
    with watched(folder, saved(folder, ring.tables(3))) as grid:
        client = grid.connect().ready()
        origin = client.state_after(1)["clock"]["started_unix_s"]
        delays = {"its step": [], "its ok": []}
        for number in range(50 if quick else 200):
            time.sleep(0.03)
            sent = time.time()
            at_s = client.ask(target="inv2", p=number / 1000)["at_s"]
            delays["its ok"].append(1000 * (time.time() - sent))
            delays["its step"].append(1000 * (origin + at_s - sent))
        where = ["--broker", grid.broker_url, "--grid", grid.name]
        setting, bare = [], []
        for _ in range(2 if quick else 5):
            setting.append(_seconds(*DVOC, "set", "inv2", "--p", "0.1", *where))
            bare.append(_seconds(sys.executable, "-c", ""))
        memory = private_mb(client)
    for name, each in delays.items():
        worst = quantiles(each, n=100, method="inclusive")[-1]
        print(f"  to {name}: {median(each):.1f} ms at the median, {worst:.1f} ms at 99 %")
    against = ratio(median(setting), median(bare))
    print(f"  dvoc set: {spread(setting, 's', 2)}, {against} Python's own start")
    print(f"  an inverter's private memory after them: {memory:.1f} MB")


def _seconds(*command):
    began = time.monotonic()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.monotonic() - began
