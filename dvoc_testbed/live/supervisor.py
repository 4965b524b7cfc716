"""Keeping child processes alive, and ending them all."""

import gc
import logging
import math
import signal
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from pkgutil import resolve_name
from time import sleep
from typing import Self

from dvoc.common.errors import RunError
from dvoc.common.lifetime import GRACE_S
from dvoc.common.patience import Patience, Stopwatch
from dvoc.system.processes import EXIT_BAD_INPUT, join, on_stop_signals, start_child, wake

_BACK_OFF_S = (0.1, 10.0)
_HEALTHY_AFTER_S = 10.0
_LOOK_EVERY_S = 0.05
_LONGEST_PAUSE_S = 0.5
_MOST_FAILED_STARTS = 3
_STOPPED_FROM_OUTSIDE = (0, -signal.SIGKILL, -signal.SIGTERM)

log = logging.getLogger(__name__)


@dataclass
class Child:
    name: str
    start: Callable[[int], BaseProcess]
    """Takes the number of earlier starts."""
    final_codes: tuple[int, ...] = ()
    """Exit statuses that end the whole run. After any other, the child starts again."""
    process: BaseProcess | None = None
    starts: int = 0
    started_at: float = 0.0
    due_at: float = 0.0
    delay_s: float = _BACK_OFF_S[0]
    must_start: bool = True
    """If it cannot, the run ends. Once it has run, nothing that keeps it away is a reason to."""


class Supervisor:
    """It has no event loop and no working thread, so that forking from it is safe."""

    def __init__(self) -> None:
        self.stopping = False
        self._children: list[Child] = []
        self._watched = Stopwatch(_LONGEST_PAUSE_S)
        """A child has not run well for having died while we were busy, or stood still."""

    def __enter__(self) -> Self:
        on_stop_signals(lambda: setattr(self, "stopping", True))
        return self

    def __exit__(self, *_: object) -> None:
        """The first child goes last: the others may have last words for a broker."""
        self.stop(*self._children[1:])
        self.stop(*self._children[:1])

    def start(self, name: str, target: Callable[..., object], *arguments: object) -> Child:
        return self.add(Child(name, lambda _: start_child(target, *arguments)))

    def add(self, child: Child) -> Child:
        self._children.append(child)
        self._start(child)
        return child

    def watch(self) -> None:
        """Until a signal comes, or a child ends for good. Raises `RunError` if one cannot start."""
        while not self.stopping:
            for child in self._children:
                self._look_after(child)
            sleep(_LOOK_EVERY_S)

    def stop(self, *children: Child, patience_s: float = GRACE_S) -> None:
        processes = [child.process for child in children if child.process]
        for process in processes:
            process.terminate()
            wake(process)
        patience = Patience(patience_s)
        for process in processes:
            join(process, patience)
            process.kill()
            process.join()

    def _start(self, child: Child) -> None:
        gc.freeze()  # Or a child's collector would touch, and so copy, every page that it shares.
        child.process, child.started_at = child.start(child.starts), self._watched.read()
        child.starts, child.due_at = child.starts + 1, math.inf

    def _look_after(self, child: Child) -> None:
        if child.process and (code := child.process.exitcode) is not None:
            self.stopping |= code in child.final_codes
            if self.stopping:
                return
            child.process.close()
            child.process = None
            if self._watched.read() - child.started_at > _HEALTHY_AFTER_S:
                child.delay_s, child.must_start = _BACK_OFF_S[0], False
            child.must_start &= code not in _STOPPED_FROM_OUTSIDE
            if child.must_start and (code == EXIT_BAD_INPUT or child.starts >= _MOST_FAILED_STARTS):
                why = "see the error above" if code > 0 else f"it {_fate(code)}"
                raise RunError(f"{child.name} cannot start, so the run ends: {why}")
            log.warning("%s %s; restarting in %g s", child.name, _fate(code), child.delay_s)
            child.due_at = self._watched.read() + child.delay_s
            child.delay_s = min(2 * child.delay_s, _BACK_OFF_S[1])
        if self._watched.read() >= child.due_at and not self.stopping:
            self._start(child)


def call(function: str, *arguments: object) -> None:
    """Run `module:function`. Imported only in the child, its code weighs on no other process."""
    resolve_name(function)(*arguments)


def _fate(code: int) -> str:
    return f"ended with status {code}" if code >= 0 else f"died ({signal.strsignal(-code)})"
