"""How compiled code tells that a frame in shared memory is whole, and waits for one.

A slot has a half for each direction. A half holds a count of the frames written to it, the last
frame without its header, and a flag by which its reader asks to be woken. The count is released
after the frame and acquired before it, which orders the two on any processor.

The bell is a socket between the two sides. Python has no atomic access, so if either side is
interpreted the slot is `strict`: each frame is rung, and read only after its ring.
"""

import socket

from dvoc.compiler.machine import (
    acquire,
    fence,
    load_real,
    monotonic,
    recv,
    release,
    sched_yield,
    send,
)

HALF_BYTES = 192
COUNT, SESSION, STEP, FLAGS, ALPHA, BETA, SLIP = range(0, 56, 8)
"""The flags share their word with the cue or the ticket."""
P_LOW, P_HIGH, P_TRIM, V_TRIM = range(72, 104, 8)
SPIN_S, _ASLEEP, _RINGS = 104, 120, 128
"""The emulator sets `SPIN_S` in both halves, to how long a reader is to yield before it sleeps."""
CLOSED, NOT_YET, ARRIVED = -1, 0, 1
_DONT_WAIT = int(socket.MSG_DONTWAIT)


def post(half: int, bell: int, is_strict: bool) -> None:
    release(half + COUNT, acquire(half + COUNT) + 1)
    # Either the reader sees the count before it sleeps, or we see its flag.
    fence()
    if is_strict or acquire(half + _ASLEEP):
        send(bell, half + _RINGS, 1, _DONT_WAIT)


def arrival(half: int, count: int, bell: int, is_strict: bool, sleeps: bool) -> int:
    """Look for a frame; or wait for it, by yielding and then for as long as the bell allows."""
    if is_strict:
        rings = recv(bell, half + _RINGS, 1, 0 if sleeps else _DONT_WAIT)
        return ARRIVED if rings > 0 else CLOSED if rings == 0 else NOT_YET
    if acquire(half + COUNT) == count:
        return ARRIVED
    if not sleeps:
        return NOT_YET
    spin_s, until = load_real(half + SPIN_S), 0.0
    while spin_s > 0:
        sched_yield()
        if acquire(half + COUNT) == count:
            return ARRIVED
        # One yield is usually enough, and after a switch of process even the clock is slow to read.
        now = monotonic()
        until = until if until else now + spin_s
        if now > until:
            break
    release(half + _ASLEEP, 1)
    fence()
    rings = 1
    while rings > 0 and acquire(half + COUNT) != count:
        rings = recv(bell, half + _RINGS, 16, 0)
    release(half + _ASLEEP, 0)
    return ARRIVED if acquire(half + COUNT) == count else CLOSED if rings == 0 else NOT_YET
