"""Choosing ports on loopback, so that two grids started at once do not choose the same."""

import random
import socket
from contextlib import ExitStack, suppress

from dvoc.common.errors import RunError

BROKER_PORT, METRICS_PORT, CONSOLE_PORT, MODBUS_PORT = 1883, 9750, 8750, 5020

# Below the ports that the system hands out, or an inverter's own socket could be given the link's.
_SPARE_PORTS = range(20_000, 30_000)
_TRIES = 50


def claim(port: int, kind: socket.SocketKind, stack: ExitStack) -> int | None:
    """The port if it is free; 0 asks for any.

    A child will bind it later, and again after each restart. Meanwhile the same number is held
    under the other protocol, which every `dvoc up` takes to mean that the port is spoken for.
    """
    other = socket.SOCK_DGRAM if kind == socket.SOCK_STREAM else socket.SOCK_STREAM
    for number in [port] if port else random.sample(_SPARE_PORTS, _TRIES):
        with suppress(OSError), ExitStack() as attempt, socket.socket(type=kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
            probe.bind(("127.0.0.1", number))
            attempt.enter_context(socket.socket(type=other)).bind(probe.getsockname())
            stack.push(attempt.pop_all())
            return number
    return None


class Ports:
    def __init__(self, stack: ExitStack) -> None:
        self.remarks: list[str] = []
        self._stack = stack

    def choose(
        self, what: str, asked: int | None, usual: int, kind: socket.SocketKind = socket.SOCK_STREAM
    ) -> int:
        """A port that was asked for must be free; the usual one gives way to another."""
        if port := claim(usual if asked is None else asked, kind, self._stack):
            return port
        if asked is None and (port := claim(0, kind, self._stack)):
            self.remarks.append(f"Port {usual} is taken, so the {what} is on {port}.")
            return port
        raise RunError(f"port {asked or usual}, for the {what}, is taken or not allowed")
