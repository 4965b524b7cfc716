"""Hints to the system's scheduler. Where they are missing or refused, steps only take longer."""

import os
from contextlib import suppress
from pathlib import Path

_INVERTERS_WORTH_A_CORE = 12
_SHARE_ON_A_SECOND_CORE = 0.65


def choose_cores(inverters: int) -> tuple[int | None, list[int | None]]:
    """The emulator's core, and each inverter's.

    Waking another core costs more than a step's arithmetic, so a small grid stays on one. In a
    large one, those asked first work elsewhere while the emulator asks the rest.
    """
    if not hasattr(os, "sched_getaffinity"):
        return None, [None] * inverters
    cores = sorted(os.sched_getaffinity(0))
    first = os.getpid() % len(cores)  # So that two grids tend to keep apart.
    home, *others = (cores[first:] + cores[:first])[: 1 + inverters // _INVERTERS_WORTH_A_CORE]
    away = inverters * min(1, _SHARE_ON_A_SECOND_CORE * len(others))
    return home, [others[k % len(others)] if k < away else home for k in range(inverters)]


def machine() -> str | None:
    """The same for all processes and containers that share their cores."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None


def stay_on(core: int | None) -> None:
    """For this thread, and only among the cores that the process was given."""
    with suppress(AttributeError, OSError):
        if core is not None and core in os.sched_getaffinity(os.getpid()):
            os.sched_setaffinity(0, {core})


def take_turns() -> None:
    """Have this thread, when woken, let its waker finish first."""
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
