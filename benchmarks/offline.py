"""What an offline step costs, against the first release and against the interpreter."""

import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.figures import ratio, spread

FIRST_RELEASE = "a74a8b5"
ROOT = Path(__file__).parents[1]


def offline(folder, quick):
    """CPU time a step of the paper's grid, with its loading and a row every 10 ms"""
    slow_s = 20 if quick else 60
    contenders = {
        "compiled": (ROOT, 25 * slow_s, {}),
        "interpreted": (ROOT, slow_s, {"NUMBA_DISABLE_JIT": "1"}),
    }
    if _unpack_release(folder):
        contenders["first release"] = (folder, slow_s, {})
    else:
        print(f"  the first release is left out: git has no commit {FIRST_RELEASE} here")
    runs = {name: [] for name in contenders}
    for _ in range(1 if quick else 3):
        for name, contender in contenders.items():
            runs[name].append(_time(*contender))
            assert np.allclose(runs[name][-1]["p"], runs["compiled"][0]["p"], rtol=0, atol=1e-7)
    for length, title in (("long", "a long run"), ("whole", "the whole 15 s run")):
        print(f"  {title}")
        times = {name: [run[length] for run in each] for name, each in runs.items()}
        for name, each in times.items():
            against = ratio(median(each), median(times["compiled"]))
            span = f", over {contenders[name][1]:,} s" if length == "long" else ""
            print(f"    {name:14}{against:>8}  {spread(each, 'µs', 2)}{span}")


def _unpack_release(folder):
    try:
        archive = subprocess.check_output(
            ["git", "archive", FIRST_RELEASE, "dvoc"], cwd=ROOT, stderr=subprocess.DEVNULL
        )
    except (OSError, subprocess.CalledProcessError):
        return False
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return True


def _time(source, long_s, variables):
    command = [sys.executable, "-P", Path(__file__).with_name("offline_timer.py"), str(long_s)]
    environment = os.environ | variables | {"PYTHONPATH": str(source)}
    run = json.loads(subprocess.check_output(command, env=environment))
    assert Path(run["source"]).is_relative_to(source)
    return run
