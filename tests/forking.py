"""`dvoc` in a process that is forked from one with the libraries loaded, which saves a second.

The manual's tests and the containers start it from nothing, as users do.
"""

import gc
import json
import os
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

DVOC = [sys.executable, "-m", "dvoc_testbed"]
_PRELOADED = (
    *("agents.dispatcher", "agents.exporter", "dvoc.offline.simulator", "dvoc_testbed.cli.app"),
    *("dvoc_testbed.console.server", "dvoc_testbed.live.embedded_broker", "matplotlib.figure"),
    *("network_emulator.process", "numba", "rich.table"),
)
_MOST_REQUEST_BYTES = 2**17
_FIRST_ENVIRONMENT = dict(os.environ)


def start(command, stdout, stderr, is_fresh=False, **options):
    """A `Popen`, or as much of one as the tests use, in a session of its own."""
    command, environment = list(map(str, command)), dict(options.get("env") or os.environ)
    if (
        not is_fresh
        and sys.platform == "linux"
        and "PYTEST_CURRENT_TEST" in os.environ  # The benchmarks must not.
        and command[:3] == DVOC
        and options.keys() <= {"cwd", "env"}
        and _read_on_import(environment) == _read_on_import(_FIRST_ENVIRONMENT)
    ):
        return _Forked(command, options.get("cwd", "."), environment, stdout, stderr)
    streams = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
    return subprocess.Popen(command, start_new_session=True, **streams, **options)


def _read_on_import(environment):
    prefixes = "HOME", "LANG", "LC_", "MPL", "NUMBA", "PYTHON", "TYPER", "XDG_CACHE"
    return {name: value for name, value in environment.items() if name.startswith(prefixes)}


class _Forked:
    def __init__(self, args, folder, environment, *streams):
        self.args, self.returncode = args, None
        self._news, theirs = os.pipe()
        request = json.dumps([args[3:], str(Path(folder).resolve()), environment]).encode()
        socket.send_fds(_server(), [request], [theirs, *(x.fileno() for x in streams)])
        os.close(theirs)
        self.pid = int(os.read(self._news, 10))

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._news], [], [], timeout)[0]:
            self.returncode = int(os.read(self._news, 10))
            os.close(self._news)
        return self.returncode

    def wait(self, timeout):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)


@cache
def _server():
    """It ends with this process, when the socket closes."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        command = [sys.executable, "-P", __file__]
        subprocess.Popen(command, stdin=theirs, env=_FIRST_ENVIRONMENT, start_new_session=True)
    return ours


def _serve():
    """Returns only in the process that is to run a command."""
    for name in _PRELOADED:
        import_module(name)
    gc.freeze()
    requests = socket.socket(fileno=os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        request, descriptors, *_ = socket.recv_fds(requests, _MOST_REQUEST_BYTES, 3)
        if not request:
            sys.exit()
        if not os.fork():
            break
        for descriptor in descriptors:
            os.close(descriptor)
    requests.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    news, stdout, stderr = descriptors
    if pid := os.fork():
        os.write(news, b"%10d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    os.setsid()
    os.write(news, b"%10d" % os.getpid())
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)
    for descriptor in descriptors:
        os.close(descriptor)
    return json.loads(request)


if __name__ == "__main__":
    from dvoc_testbed.__main__ import main

    sys.argv[1:], folder, environment = _serve()
    os.chdir(folder)
    sys.path.insert(0, folder)  # As `python -m` does.
    os.environ.clear()
    os.environ.update(environment)
    main()
