"""Hints to the system's scheduler. Where they are missing or refused, steps only take longer."""

import os
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

_INVERTERS_WORTH_A_CORE = 12
_LIGHT_TELEMETRY_INVERTERS = 48


def choose_cores(
    grid: str, inverters: int, is_paced: bool, is_compiled: bool
) -> tuple[int | None, list[int | None]]:
    """The emulator's core, and each inverter's.

    Waking another core costs more than a step's arithmetic, so a small grid stays on one. In a
    large one, those asked first work elsewhere while the emulator asks the rest. Telemetry stalls
    all steps on its core, so it gets one to itself, unless it is light and no step can be late, or
    the steps are interpreted and need every core.
    """
    cores = _cores(grid)
    if is_compiled and len(cores) > 1 and (is_paced or inverters > _LIGHT_TELEMETRY_INVERTERS):
        cores = cores[:-1]
    cores = cores[: 1 + inverters // _INVERTERS_WORTH_A_CORE]
    if not cores:
        return None, [None] * inverters
    return cores[0], [cores[-1 - k * len(cores) // inverters] for k in range(inverters)]


def leave_core_to_steps(grid: str) -> None:
    """For this thread and those that it starts.

    A core on which all sleep between steps looks idle, so the system would put other work there,
    and a step would then wait for the end of its time slice.
    """
    if others := _cores(grid)[1:]:
        with suppress(OSError):
            os.sched_setaffinity(0, others)


def machine() -> str | None:
    """The same for all processes and containers that share their cores."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None


def stay_on(core: int | None) -> None:
    """For this thread, and only among the cores that the process was given."""
    if core in _given_cores() and core is not None:
        with suppress(OSError):
            os.sched_setaffinity(0, {core})


def take_turns() -> None:
    """Have this thread, when woken, let its waker finish first."""
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _cores(grid: str) -> list[int]:
    """The emulator's first. By name, so that all roles agree and two grids tend to keep apart."""
    cores = _given_cores()
    first = zlib.crc32(grid.encode()) % max(len(cores), 1)
    return cores[first:] + cores[:first]


@cache
def _given_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
