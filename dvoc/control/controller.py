"""A controller is a record and a function. Each kind of controller is an adapter to that."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from dvoc.control.record import Record


class Start(NamedTuple):
    """Where a controller begins: matched to a live bus, or with no slip, on a dead one."""

    v: complex
    slip: float | None


class Controller:
    """Its state is its own business."""

    record: Record
    function = 0
    """The address of `bool function(Record *, void *state)`, if it has machine code.

    That takes a step, or else changes nothing and gives false. Then `step` must take it.
    """
    state = 0
    """An address. Both may change in `step` and `running`."""
    is_watched = False
    """Whether `running` has anything to do."""

    def step(self) -> None:
        """From the record's inputs to its outputs, whatever its flags."""
        raise NotImplementedError

    @contextmanager
    def running(self) -> Iterator[None]:
        """Around each stretch of steps. Between two, the user's program may have run."""
        yield
