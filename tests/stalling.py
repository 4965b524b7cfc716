"""Run a command as on a busy machine: frozen now and then, or beside busy loops.

    python -m tests.stalling --freeze 5 --every 30 -- make test
    python -m tests.stalling --loops 2 -- make test

Only the command and its descendants are frozen. The exit status is the command's.
"""

import argparse
import ctypes
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_ENDINGS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
_BUSY_LOOP = "import os, sys\nwhile os.getppid() == int(sys.argv[1]): sum(range(100_000))"


class Cgroup:
    """The kernel freezes all of a group at once, and leaves a stopped process stopped."""

    def __init__(self):
        """Raises `OSError` where we may not make a group under our own."""
        mounts = [x.mountpoint for x in psutil.disk_partitions(all=True) if x.fstype == "cgroup2"]
        own = re.search(r"(?m)^0::/(.*)", Path("/proc/self/cgroup").read_text())
        if not (mounts and own):
            raise OSError("there is no cgroup of version 2")
        self._parent = Path(mounts[0], own[1])
        self._folder = self._parent / f"dvoc-stalling-{os.getpid()}"
        self._folder.mkdir()

    def join(self):
        (self._folder / "cgroup.procs").write_text("0")

    @contextmanager
    def frozen(self, _spared):
        (self._folder / "cgroup.freeze").write_text("1")
        try:
            yield
        finally:
            (self._folder / "cgroup.freeze").write_text("0")

    def close(self):
        """Whatever the command has left running goes back to our own group."""
        while pids := (self._folder / "cgroup.procs").read_text().split():
            for pid in pids:
                with suppress(ProcessLookupError):
                    (self._parent / "cgroup.procs").write_text(pid)
        self._folder.rmdir()


class Signals:
    """Parents stop first and go on last, so that none stops a child that we would then wake."""

    def __init__(self):
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # Orphans stay ours.

    def join(self):
        """Being our descendant is enough."""

    @contextmanager
    def frozen(self, spared):
        seen = set(spared)
        with ExitStack() as thaw:
            while new := [x for x in psutil.Process().children(True) if x.pid not in seen]:
                for process in new:
                    seen.add(process.pid)
                    with suppress(psutil.NoSuchProcess, FileNotFoundError, ProcessLookupError):
                        if not _is_stopped(process):
                            os.kill(process.pid, signal.SIGSTOP)
                            thaw.callback(_wake, process.pid)
            yield

    def close(self):
        """Nothing was made."""


def _is_stopped(process):
    """Or about to be: on a busy machine a signal waits for its process's turn."""
    if sys.platform == "linux":
        status = Path(f"/proc/{process.pid}/status").read_text()
        pending = int(re.search(r"ShdPnd:\s+(\w+)", status)[1], 16)
        if pending & 1 << (signal.SIGSTOP - 1):
            return True
    return process.status() == psutil.STATUS_STOPPED


def _wake(pid):
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGCONT)


def _status_within(pid, seconds):
    """The command's exit status, or None. It also buries orphans, and passes signals on."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == pid:
                code = os.waitstatus_to_exitcode(ended[1])
                return code if code >= 0 else 128 - code
        for number in signal.sigpending() & _ENDINGS:
            os.killpg(pid, signal.sigwait([number]))
        time.sleep(0.02)
    return None


def _freezer(by_signals):
    if not by_signals:
        with suppress(OSError):
            return Cgroup()
    return Signals()


def run(command, freeze_s, every_s, loops, by_signals):
    def enter():
        freezer.join()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _ENDINGS)

    # Held back until all is thawed, so that Ctrl-C leaves nothing frozen.
    signal.pthread_sigmask(signal.SIG_BLOCK, _ENDINGS)
    with ExitStack() as stack:
        freezer, spared, freezes = _freezer(by_signals), [], 0
        stack.callback(freezer.close)
        for _ in range(loops):
            loop = subprocess.Popen([sys.executable, "-c", _BUSY_LOOP, str(os.getpid())])
            stack.callback(loop.kill)
            spared.append(loop.pid)
        # In a session of its own, since a shell would take a stopped job's terminal away.
        process = subprocess.Popen(command, preexec_fn=enter, start_new_session=True)
        while (status := _status_within(process.pid, every_s - freeze_s)) is None:
            if freeze_s:
                freezes += 1
                with freezer.frozen(spared):
                    time.sleep(freeze_s)
    print(f"{freezes} freezes of {freeze_s:g} s, and {loops} busy loops", file=sys.stderr)
    return status


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--freeze", type=float, default=0, metavar="S", help="for so long")
    parser.add_argument("--every", type=float, default=30, metavar="S", help="30 by default")
    parser.add_argument("--loops", type=int, default=0, metavar="N", help="busy loops beside it")
    parser.add_argument("--signals", action="store_true", help="SIGSTOP, even if a cgroup would do")
    parser.add_argument("command", nargs="+")
    given = parser.parse_args()
    if not (given.freeze or given.loops > 0):
        parser.error("give --freeze or --loops")
    if not 0 <= given.freeze < given.every:
        parser.error("--freeze must be positive, and shorter than --every")
    try:
        sys.exit(run(given.command, given.freeze, given.every, given.loops, given.signals))
    except FileNotFoundError as error:
        parser.error(f"{error.filename}: {error.strerror}")


if __name__ == "__main__":
    main()
