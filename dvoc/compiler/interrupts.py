"""Ctrl-C while Numba is at work.

Raised just anywhere, it is lost in one of LLVM's callbacks or destructors, or leaves a module half
imported. So it is held, and raised between two of the compiler's passes or at the end.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_heard: list[int] = []


@contextmanager
def ctrl_c_held() -> Iterator[None]:
    """Only where it would raise `KeyboardInterrupt`: any other handler is left to act at once."""
    if not _is_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda number, _: _heard.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if _heard:
            _heard.clear()
            raise KeyboardInterrupt from None


def raise_held_ctrl_c() -> None:
    if _heard and _is_main_thread():
        raise KeyboardInterrupt


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
