"""Compiling in another process, while the run begins interpreted. The cache hands the code over."""

import gc
import os
import signal
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from dvoc.common.lifetime import die_with_parent
from dvoc.common.notes import note
from dvoc.compiler.definitions import NotCached, only_cached
from dvoc.compiler.jit import can_compile

_NICENESS = 5
_child: "_Child | None" = None
"""One at a time. It outlasts a short run, so that the program's next run finds the code."""
_always_waits = False


def always_wait() -> None:
    """For a process that is one of many: they would all compile the same."""
    global _always_waits
    _always_waits = True


class Compilation:
    """`load` gets a run's machine code and changes over to it. It must bear being cut short."""

    def __init__(self, load: Callable[[], None], must_wait: Callable[[], bool] = bool) -> None:
        self._load, self._has_begun = load, False
        self._is_over = not can_compile() or self._load_from_cache()
        if self._is_over:
            return
        from dvoc.compiler.cache import is_writable

        if _always_waits or not is_writable() or must_wait():
            load()
            self._is_over = True
        elif not _is_compiling():
            self._begin()

    def look(self) -> None:
        """Now and then, where it is safe to change over."""
        if self._is_over or _is_compiling():
            return
        self._is_over = self._load_from_cache()
        if not self._is_over and self._has_begun:
            note("this run stays interpreted, since the process that compiled for it has failed")
            self._is_over = True
        elif not self._is_over:
            self._begin()

    def _load_from_cache(self) -> bool:
        with suppress(NotCached), only_cached():
            self._load()
            return True
        return False

    def _begin(self) -> None:
        global _child
        note("compiling in the background; until that is done, steps take longer")
        self._has_begun = True
        with suppress(OSError):
            _child = _Child(self._load)


def _is_compiling() -> bool:
    return _child is not None and _child.is_alive()


class _Child:
    def __init__(self, work: Callable[[], None]) -> None:
        import atexit

        from numba.core.compiler_lock import global_compiler_lock

        parent = os.getpid()
        # The child has only this thread, so no other may hold what it will need.
        with global_compiler_lock, warnings.catch_warnings(action="ignore"):
            held = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
            try:
                self._pid = os.fork()
                if self._pid == 0:
                    _work_alone(parent, work)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, held)
        self._waiter = threading.Thread(target=self._wait, daemon=True)
        self._waiter.start()
        atexit.register(self._kill)

    def is_alive(self) -> bool:
        return self._waiter.is_alive()

    def _wait(self) -> None:
        with suppress(ChildProcessError):
            os.waitpid(self._pid, 0)

    def _kill(self) -> None:
        if self.is_alive():
            with suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)
            self._waiter.join()


def _work_alone(parent: int, work: Callable[[], None]) -> NoReturn:
    """It keeps none of its parent's files, sockets and handlers, and runs none of its clean-up."""
    try:
        gc.freeze()
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in list(Path("/dev/fd").iterdir()):
            os.dup2(nowhere, int(descriptor.name))
        die_with_parent(parent)
        os.nice(_NICENESS)
        work()
    finally:
        os._exit(0)
