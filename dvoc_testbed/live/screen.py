"""The terminal during a run. All lines pass through the live view, lest it draw over them."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from dvoc.common.lifetime import GRACE_S
from dvoc.common.patience import Patience
from dvoc.messaging.broker import Broker
from dvoc.system.processes import join, start_child, wake
from dvoc_testbed.live.supervisor import call


def has_screen() -> bool:
    return sys.stdout.isatty() and os.environ.get("TERM") != "dumb"


@contextmanager
def live_view(grid: str, broker: Broker, guide: list[str]) -> Iterator[None]:
    """Children that start inside this inherit the redirection."""
    lines, inlet = socket.socketpair()
    view = start_child(call, "dvoc_testbed.live.watcher:show_live", grid, broker, guide, lines)
    lines.close()
    with ExitStack() as stack:
        stack.callback(view.kill)
        stack.callback(lambda: join(view, Patience(GRACE_S)))
        stack.callback(wake, view)
        stack.callback(inlet.close)
        for descriptor in filter(os.isatty, (1, 2)):
            stack.callback(os.dup2, os.dup(descriptor), descriptor)
            os.dup2(inlet.fileno(), descriptor)
        yield
