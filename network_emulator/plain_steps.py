"""The live run's compiled loop."""

from typing import NamedTuple

from dvoc.compiler.machine import borrowed, monotonic, poll, usleep
from dvoc.network.arrays import Reals
from dvoc.plant.sampling import Buffers, is_next_plain, take_plain_step
from dvoc.plant.step import PlantArrays
from network_emulator.clock import finish_step
from network_emulator.links import Links, ask, collect

_POLL_EVERY_S = 4e-4


class Pace(NamedTuple):
    clock: Reals
    period_s: float
    """0 when unpaced."""
    hurry_s: float
    """The end of each wait that is spent awake."""


def plain_steps(
    plant: PlantArrays,
    buffers: Buffers,
    links: Links,
    pace: Pace,
    step: int,
    until: int,
    began: float,
    until_s: float,
) -> tuple[int, float, bool]:
    """From a step that is measured, to one that was asked for and that the clock has yet to count.

    Gives that step, which is before `until`, and when it began; and False if instead it has no
    solution.
    """
    plant, buffers, links, pace = borrowed((plant, buffers, links, pace))
    poll_at = began
    while True:
        ask(links, step)
        if not collect(links, step, began) or not is_next_plain(plant, buffers):
            return step, began, True
        now = monotonic()
        if step + 1 >= until or now + pace.period_s >= until_s:
            return step, began, True
        if now >= poll_at:
            poll_at = now + _POLL_EVERY_S
            if poll(links.watched.ctypes.data, len(links.watched), 0) > 0:
                return step, began, True
        due = finish_step(pace.clock, pace.period_s, began, now)
        if due - now > pace.hurry_s:
            usleep(int(1e6 * (due - now - pace.hurry_s)) + 1)
        began = now
        while began < due:
            began = monotonic()
        step += 1
        if not take_plain_step(plant, buffers, step):
            return step, began, False
