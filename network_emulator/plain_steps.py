"""The live run's compiled loop, for steps on which nothing happens and all are on shared memory."""

import cmath
from typing import NamedTuple

from dvoc.compiler.machine import (
    acquire,
    borrowed,
    load_real,
    monotonic,
    poll,
    release,
    store_real,
    usleep,
)
from dvoc.link.frames import OPEN
from dvoc.link.signals import (
    ALPHA,
    ARRIVED,
    BETA,
    COUNT,
    FLAGS,
    P_HIGH,
    P_LOW,
    P_TRIM,
    SESSION,
    SLIP,
    STEP,
    V_TRIM,
    arrival,
    post,
)
from dvoc.network.arrays import Indices, Mask, Phasors, Reals, Records
from dvoc.plant.sampling import Buffers, has_room, is_due, sample
from dvoc.plant.step import PlantArrays, advance, is_bounded, measure
from network_emulator.clock import finish_step

# The columns of `Links.table`. The loop writes the last two.
INDEX, OUTGOING, INCOMING, BELL, IS_STRICT, ITS_SESSION, CUE, HOLDING, TURN = range(9)
ANSWERED, AWAITED, DECLINED = range(3)
_POLL_EVERY_S = 4e-4


class Links(NamedTuple):
    table: Indices
    """A row for each inverter that is stepping."""
    v: Phasors
    step_rad: float
    watched: Indices
    """C's `pollfd`s: when one of them is ready, Python is needed."""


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
    devices, closed, poll_at, watched = plant.devices, plant.sources.closed, began, links.watched
    while True:
        _post_currents(links, closed, plant.currents, devices.storage.inputs, step)
        is_whole, now = _collect(links, closed, devices.meters.slips, step), monotonic()
        is_last = step + 1 >= until or now + pace.period_s >= until_s or not has_room(buffers)
        if is_last or devices.alarm[0] or not is_whole or not is_bounded(links.v):
            return step, began, True
        if now >= poll_at:
            poll_at = now + _POLL_EVERY_S
            if poll(watched.ctypes.data, len(watched), 0) > 0:
                return step, began, True
        due = finish_step(pace.clock, pace.period_s, began, now)
        if due - now > pace.hurry_s:
            usleep(int(1e6 * (due - now - pace.hurry_s)) + 1)
        began = now
        while began < due:
            began = monotonic()
        advance(plant.sources, links.v)
        step += 1
        if not measure(plant, step):
            return step, began, False
        if is_due(buffers, step):
            sample(buffers, plant, step)


def _post_currents(
    links: Links, closed: Mask, currents: Phasors, inputs: Records, step: int
) -> None:
    table, turn = links.table, cmath.rect(1.0, links.step_rad * step)
    for row in range(len(table)):
        index, half = table[row, INDEX], table[row, OUTGOING]
        i = currents[index] * turn
        release(half + SESSION, table[row, ITS_SESSION])
        release(half + STEP, step)
        release(half + FLAGS, table[row, CUE] << 32 | (0 if closed[index] else OPEN))
        store_real(half + ALPHA, i.real)
        store_real(half + BETA, i.imag)
        store_real(half + P_LOW, inputs[index]["p_low"])
        store_real(half + P_HIGH, inputs[index]["p_high"])
        store_real(half + P_TRIM, inputs[index]["p_trim"])
        store_real(half + V_TRIM, inputs[index]["v_trim"])
        post(half, table[row, BELL], table[row, IS_STRICT] != 0)
        table[row, TURN] = AWAITED


def _collect(links: Links, closed: Mask, slips: Reals, step: int) -> bool:
    """The last to be asked first: by its answer the others' are in, so one wait is enough."""
    table, unturn = links.table, cmath.rect(1.0, -links.step_rad * (step + 1))
    for row in range(len(table) - 1, -1, -1):
        half, count = table[row, INCOMING], acquire(table[row, OUTGOING] + COUNT)
        if arrival(half, count, table[row, BELL], table[row, IS_STRICT] != 0, True) != ARRIVED:
            return False
        if acquire(half + SESSION) != table[row, ITS_SESSION] or acquire(half + STEP) != step:
            table[row, TURN] = DECLINED
            return False
        index, v = table[row, INDEX], complex(load_real(half + ALPHA), load_real(half + BETA))
        links.v[index] = v * unturn if closed[index] else 0j
        slips[index] = load_real(half + SLIP)
        table[row, HOLDING], table[row, TURN] = acquire(half + FLAGS) >> 32 & 0xFFFFFFFF, ANSWERED
    return True
