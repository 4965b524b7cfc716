"""Open files: enough of them for a large grid, and none that a child has no use for."""

import os
import resource
from contextlib import suppress

from dvoc.common.errors import RunError

_FOR_EACH_INVERTER = 2
"""The most that any one process holds: its parent has two pipes to it."""
_BESIDES = 64
_FOR_CLIENTS = 1024


def allow_open_files(inverters: int) -> None:
    """Raise this process's limit, which its children inherit. macOS's is 256."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = _FOR_EACH_INVERTER * inverters + _BESIDES
    ample = needed + _FOR_CLIENTS
    for wanted in (ample if hard == resource.RLIM_INFINITY else min(ample, hard), needed):
        if soft == resource.RLIM_INFINITY or soft >= max(wanted, needed):
            return
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(wanted, needed), hard))
            return
    raise RunError(
        f"{inverters:,} inverters need {needed:,} open files, which is beyond this user's hard "
        "limit (`ulimit -Hn`); raise that limit"
    )


def private_descriptors() -> set[int]:
    """Those that this process has opened itself. Any that the user passed in are not among them."""
    private = set()
    with suppress(OSError):
        for name in os.listdir("/proc/self/fd"):  # noqa: PTH208
            with suppress(OSError):
                if not os.get_inheritable(descriptor := int(name)) and descriptor > 2:
                    private.add(descriptor)
    return private
