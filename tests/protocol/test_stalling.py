"""The tool that freezes the suite, and the time-outs that a freeze does not use up."""

import re
import signal
import sys
from pathlib import Path

import psutil
import pytest

from dvoc.common.patience import Patience
from tests.live import Process, is_gone
from tests.support import wait_for

TOOL = Path(__file__).parents[1] / "stalling.py"
FAMILY = """
import os, signal, time

def await_a_freeze():
    last = time.monotonic()
    while (now := time.monotonic()) - last < 0.3:
        last = now
        time.sleep(0.01)

if not (stopped := os.fork()):
    time.sleep(600)
os.kill(stopped, signal.SIGSTOP)
if not os.fork():
    os.setsid()
    if not os.fork():
        await_a_freeze()
        open("orphan", "w").close()
    os._exit(0)
while not os.path.exists("orphan"):
    time.sleep(0.01)
await_a_freeze()
await_a_freeze()
assert "State:\\tT" in open(f"/proc/{stopped}/status").read()
os.kill(stopped, signal.SIGKILL)
raise SystemExit(7)
"""

either_way = pytest.mark.parametrize("way", [[], ["--signals"]], ids=["cgroup", "signals"])


def stalling(folder, options, code):
    return Process(folder, sys.executable, TOOL, *options, "--", sys.executable, "-c", code)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps track of orphans")
@either_way
def test_it_freezes_orphans_too_and_wakes_none_that_was_stopped(tmp_path, way):
    with stalling(tmp_path, ["--freeze", 0.4, "--every", 0.7, *way], FAMILY) as tool:
        assert tool.wait() == 7
    assert re.fullmatch(r"[1-9]\d* freezes of 0.4 s, and 0 busy loops\n", tool.output())


@either_way
def test_it_leaves_nothing_when_it_is_told_to_stop(tmp_path, way):
    options = ["--freeze", 0.4, "--every", 0.5, "--loops", 1, *way]
    with stalling(tmp_path, options, "print('begun', flush=True)\nwhile True: pass") as tool:
        tool.says("begun")
        family = psutil.Process(tool.pid).children()
        assert len(family) == 2
        assert tool.stop() == 128 + signal.SIGTERM
        wait_for(lambda: all(map(is_gone, family)), "the command and the loop to end")


@pytest.mark.parametrize(("pause_s", "looks"), [(0.25, 20), (0.5, 10), (5, 10), (3600, 10)])
def test_patience_counts_short_pauses_whole_and_a_stall_as_a_tenth(monkeypatch, pause_s, looks):
    times = iter(pause_s * k for k in range(100))
    monkeypatch.setattr("dvoc.common.patience.monotonic", lambda: next(times))
    patience = Patience(5)
    assert [patience.is_over() for _ in range(looks)] == [False] * (looks - 1) + [True]
