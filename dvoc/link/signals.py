"""How compiled code tells that a frame in shared memory is whole, and waits for one.

A slot has a half for each direction. A half holds a count of the frames written to it, the last
frame without its header, and a flag by which its reader asks to be woken. The count is released
after the frame and acquired before it, which orders the two on any processor.

The bell is a socket between the two sides. Python has no atomic access, so if either side is
interpreted the slot is `strict`: each frame is rung, and read only after its ring.
"""

import socket

from dvoc.compiler.machine import acquire, fence, monotonic, recv, release, sched_yield, send

HALF_BYTES = 128
COUNT, SESSION, STEP, FLAGS, ALPHA, BETA = range(0, 48, 8)
"""The flags share their word with the cue or the ticket."""
_RINGS, _ASLEEP = 104, 120
CLOSED, NOT_YET, ARRIVED = -1, 0, 1
_DONT_WAIT = int(socket.MSG_DONTWAIT)


def post(half: int, bell: int, is_strict: bool) -> None:
    release(half + COUNT, acquire(half + COUNT) + 1)
    # Either the reader sees the count before it sleeps, or we see its flag.
    fence()
    if is_strict or acquire(half + _ASLEEP):
        send(bell, half + _RINGS, 1, _DONT_WAIT)


def arrival(half: int, count: int, bell: int, is_strict: bool, spin_s: float, sleeps: bool) -> int:
    """Wait for a frame: by yielding the core for `spin_s`, then for as long as the bell allows."""
    if is_strict:
        rings = recv(bell, half + _RINGS, 1, 0 if sleeps else _DONT_WAIT)
        return ARRIVED if rings > 0 else CLOSED if rings == 0 else NOT_YET
    if acquire(half + COUNT) == count:
        return ARRIVED
    until = monotonic() + spin_s
    while spin_s > 0:
        sched_yield()
        if acquire(half + COUNT) == count:
            return ARRIVED
        if monotonic() > until:
            break
    if not sleeps:
        return NOT_YET
    release(half + _ASLEEP, 1)
    fence()
    rings = 1
    while rings > 0 and acquire(half + COUNT) != count:
        rings = recv(bell, half + _RINGS, 16, 0)
    release(half + _ASLEEP, 0)
    return ARRIVED if acquire(half + COUNT) == count else CLOSED if rings == 0 else NOT_YET
