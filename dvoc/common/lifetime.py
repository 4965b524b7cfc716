"""No process outlives the one that started it, however that one ends."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dvoc.common.patience import sleep_awake

GRACE_S = 5.0
"""How long a process that was told to stop has before it is killed."""
_PARENT_CHECK_S = 0.25
_PR_SET_PDEATHSIG = 1


def die_with_parent(parent: int) -> None:
    """For a process that has nothing to save. The thread that started it must outlast its work."""
    when_orphaned(parent, lambda: os._exit(1), signal.SIGKILL)


def when_orphaned(parent: int, act: Callable[[], object], on_linux: signal.Signals) -> None:
    """Call `act` in a thread. A frozen process needs a signal, which only Linux can send."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(on_linux))

    def wait() -> None:
        while os.getppid() == parent:
            time.sleep(_PARENT_CHECK_S)
        act()

    threading.Thread(target=wait, daemon=True).start()


def exit_after(seconds: float, status: int) -> None:
    sleep_awake(seconds)
    os._exit(status)


class _Signalled(BaseException):
    """No `except Exception` on its way out can stop it."""


@contextmanager
def unwinding_before_death() -> Iterator[None]:
    """SIGTERM or SIGHUP still ends the process, but the block has `GRACE_S` to clean up first.

    A signal that the program handles or ignores is left to it.
    """

    def unwind(number: int, _: object) -> None:
        if not received:
            received.append(number)
            threading.Thread(target=exit_after, args=(GRACE_S, 128 + number), daemon=True).start()
            raise _Signalled

    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    fatal = (signal.SIGTERM, signal.SIGHUP) if is_main else ()
    numbers = [number for number in fatal if signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in numbers:
            signal.signal(number, unwind)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
            os._exit(128 + received[0])  # A container's first process is spared its own signals.
