"""How frames reach an inverter: by UDP, or through shared memory on the emulator's own host."""

import socket
from contextlib import suppress
from typing import Any

from dvoc.common.errors import InputError, RunError
from dvoc.link import frames
from dvoc.link.address import LinkAddress, is_loopback
from dvoc.link.slot import Slot

_RECEIVE_BUFFER_BYTES = 2**21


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


class Route:
    """To one session. `send` never waits, and a frame may be lost."""

    def __init__(self, udp: socket.socket, address: Any, session: int) -> None:
        self.address, self.session = address, session
        self.slot: Slot | None = None
        self.is_awaited = False
        """Whether it is the inverter's turn in the slot."""
        self.delay_s = 0.01
        """The lower envelope of its recent round trips by UDP."""
        self._udp = udp
        self._next: bytes | None = None

    def use(self, slot: Slot | None) -> None:
        if self.slot:
            self.slot.close()
        self.slot, self.is_awaited, self._next = slot, False, None

    def send(self, frame: bytes) -> None:
        if not self.slot:
            with suppress(OSError):
                self._udp.sendto(frames.seal(frame), self.address)
        elif self.is_awaited:
            self._next = frame
        else:
            self.slot.write(frame)
            self.is_awaited = True

    def receive(self, sleeps: bool = False) -> bytes | None:
        """What the inverter has put in the slot, if it has had its turn."""
        try:
            if not (self.slot and self.is_awaited and self.slot.wait(sleeps)):
                return None
        except EOFError:
            self.use(None)
            return None
        answer, following = self.slot.read(), self._next
        self.is_awaited, self._next = False, None
        if following:
            self.send(following)
        return answer

    def note_round_trip(self, seconds: float) -> None:
        self.delay_s = min(seconds, 1.05 * self.delay_s)
