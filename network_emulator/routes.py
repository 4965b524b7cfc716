"""How frames reach the inverters: by UDP, or by named pipes on the emulator's own host."""

import os
import shutil
import signal
import socket
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from dvoc.common.errors import InputError, RunError
from dvoc.link import frames
from dvoc.link.address import LinkAddress, is_loopback

_RECEIVE_BUFFER_BYTES = 2**21
_TICK_S = 0.02


def bind_link(address: LinkAddress) -> socket.socket:
    try:
        family, where = address.resolve()
        if not address.key and not is_loopback(where):
            raise InputError(
                f"--link: other hosts can reach {address}, so it needs a key; "
                "set DVOC_LINK_KEY for the emulator and each inverter"
            )
        udp = socket.socket(family, socket.SOCK_DGRAM)
        udp.bind(where)
    except OSError as error:
        raise RunError(f"cannot open the link on {address}: {error.strerror}") from None
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
    udp.setblocking(False)
    return udp


class Pipes:
    """A private folder with a pipe to each inverter, and one that they all answer on.

    One write both carries a frame and wakes its reader, and one read fetches every answer.
    """

    def __init__(self, run: str) -> None:
        self.folder = _folder_of(run)
        self.folder.mkdir(0o700)
        self._ticks = self.open(frames.ANSWER_PIPE)
        self.answers = os.open(self.folder / frames.ANSWER_PIPE, os.O_RDONLY)

    @contextmanager
    def ticking(self) -> Iterator[None]:
        """An empty answer now and then, so that a read needs no time limit of its own."""

        def tick(*_: object) -> None:
            with suppress(BlockingIOError):
                os.write(self._ticks, bytes(frames.VOLTAGE_FRAME.size))

        signal.signal(signal.SIGALRM, tick)
        signal.setitimer(signal.ITIMER_REAL, _TICK_S, _TICK_S)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)

    @classmethod
    def if_possible(cls, run: str) -> "Pipes | None":
        try:
            return cls(run)
        except OSError:
            return None

    def open(self, name: str) -> int:
        """For reading too, so that neither opening nor writing needs the other side."""
        os.mkfifo(self.folder / name, 0o600)
        return os.open(self.folder / name, os.O_RDWR | os.O_NONBLOCK)

    @staticmethod
    def remove(run: str) -> None:
        with suppress(OSError):
            shutil.rmtree(_folder_of(run))


def _folder_of(run: str) -> Path:
    return Path(tempfile.gettempdir(), f"dvoc-link-{run}")


class Route:
    """To one session. `send` never waits, and raises `OSError` for a frame that is lost."""

    def __init__(self, udp: socket.socket, address: Any, session: int, pipes: Pipes | None) -> None:
        self.address, self.session = address, session
        self.send: Callable[[bytes], object] = self._send_datagram
        self.is_lossy = True
        self.delay_s = 0.01
        """The lower envelope of its recent round trips."""
        self.pipe: int | None = None
        self._udp, self._pipes = udp, pipes
        if pipes and is_loopback(address):
            with suppress(OSError):
                self.pipe = pipes.open(str(session))

    def use_pipe(self) -> None:
        if self.pipe is not None:
            self.send, self.is_lossy = partial(os.write, self.pipe), False

    def note_round_trip(self, seconds: float) -> None:
        self.delay_s = min(seconds, 1.05 * self.delay_s)

    def close(self) -> None:
        if self._pipes and self.pipe is not None:
            os.close(self.pipe)
            (self._pipes.folder / str(self.session)).unlink(missing_ok=True)

    def _send_datagram(self, frame: bytes) -> None:
        self._udp.sendto(frames.seal(frame), self.address)
