"""What many tests need: the command, outside programs, free ports and patience."""

import os
import shutil
import signal
import socket
import time
from contextlib import ExitStack
from subprocess import CompletedProcess
from tempfile import TemporaryFile

import pytest

from dvoc_testbed.live.ports import claim
from tests.forking import DVOC, start

PATIENCE_S = 90


def run_dvoc(*arguments, status=0, **options):
    """Run the command to its end, and check its exit status and that it shows no traceback."""
    with TemporaryFile("w+") as stdout, TemporaryFile("w+") as stderr:
        process = start([*DVOC, *arguments], stdout, stderr, **options)
        try:
            process.wait(240)
        finally:
            process.send_signal(signal.SIGKILL)
        stdout.seek(0)
        stderr.seek(0)
        done = CompletedProcess(process.args, process.returncode, stdout.read(), stderr.read())
    assert "Traceback" not in done.stderr, done.stderr
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def lacking(why):
    """Skip on a user's machine. CI installs everything, so there it is a failure."""
    if os.environ.get("CI"):
        pytest.fail(why)
    pytest.skip(why)


def program(name):
    path = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    return path or lacking(f"{name} is not installed")


def free_port(kind=socket.SOCK_STREAM):
    with ExitStack() as stack:
        return claim(0, kind, stack)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, what="the condition", patience_s=PATIENCE_S):
    """The condition's first true value."""
    deadline = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value
