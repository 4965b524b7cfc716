"""A stall of the whole machine uses up no time-out."""

import os
import signal
import socket
import sys

from tests.live import Process, hold_for, start_dvoc
from tests.support import PATIENCE_S

CONNECTION_ACCEPTED = b"\x20\x02\0\0"

WAITING = """
import pathlib, dvoc_testbed

def is_told(state):
    print("after" if pathlib.Path("thawed").exists() else "before", flush=True)
    return pathlib.Path("told").exists()

with dvoc_testbed.start() as grid:
    grid.wait_until(is_told, timeout_s=5)
    print(grid.command({"target": "inv1", "p": 0.1})["ok"])
"""


def test_a_script_that_stood_still_goes_on_waiting(tmp_path):
    with Process(tmp_path, sys.executable, "-c", WAITING) as script:
        script.says("before")
        os.kill(script.pid, signal.SIGSTOP)
        hold_for(5.5)
        (tmp_path / "thawed").touch()
        os.kill(script.pid, signal.SIGCONT)
        script.says("after\nafter")
        (tmp_path / "told").touch()
        assert script.wait() == 0 and script.output().endswith("True\n")


def test_a_command_that_stood_still_goes_on_waiting_for_its_broker(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as broker:
        broker.settimeout(PATIENCE_S)
        url = f"mqtt://127.0.0.1:{broker.getsockname()[1]}"
        with start_dvoc(tmp_path, "status", "--broker", url) as status, broker.accept()[0] as call:
            assert b"MQTT" in call.recv(1024)
            os.kill(status.pid, signal.SIGSTOP)
            hold_for(5)
            os.kill(status.pid, signal.SIGCONT)
            hold_for(0.2)
            call.sendall(CONNECTION_ACCEPTED)
            assert b"dvoc/+/state" in call.recv(1024)
