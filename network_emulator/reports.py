"""What the stepping process hands to the reporting one, and how."""

import os
import pickle
import socket
from dataclasses import dataclass, field
from typing import Any

from dvoc.operation.ledger import Verdict
from dvoc.operation.state import Snapshot
from dvoc.plant.agenda import LoggedEvent
from dvoc.plant.sampling import Batch

_LENGTH_BYTES = 4
_MOST_UNSENT_BYTES = 16 * 2**20


@dataclass(slots=True)
class Report:
    """All that is new since the last one."""

    step: int = -1
    """The last step measured; -1 before the run starts."""
    batch: Batch | None = None
    verdicts: list[Verdict] = field(default_factory=list)
    event_log: list[LoggedEvent] = field(default_factory=list)
    away: list[str] = field(default_factory=list)
    clock: dict[str, Any] | None = None
    snapshot: Snapshot | None = None
    is_last: bool = False


class Channel:
    """Pickled messages between a process and its child, which neither waits to send or read."""

    def __init__(self, end: socket.socket) -> None:
        self._end = end
        self.unsent, self._unread = bytearray(), bytearray()
        """The system may hold as little as 8 KB, so `flush` whenever it has room for the rest."""
        end.setblocking(False)

    def fileno(self) -> int:
        return self._end.fileno()

    def send(self, message: object) -> None:
        """It waits only if the reader is so far behind that memory would otherwise grow."""
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self.unsent += len(data).to_bytes(_LENGTH_BYTES) + data
        if len(self.unsent) > _MOST_UNSENT_BYTES:
            self.drain()
        self.flush()

    def flush(self) -> None:
        """Send what fits now."""
        try:
            if self.unsent:
                del self.unsent[: self._end.send(self.unsent)]
        except BlockingIOError:
            return
        except OSError:
            self.unsent.clear()  # `receive` tells that the other side is gone.

    def drain(self) -> None:
        self._end.setblocking(True)
        while self.unsent:
            self.flush()
        self._end.setblocking(False)

    def receive(self) -> list[Any]:
        """The messages that have arrived whole. Raises `EOFError` after the last."""
        try:
            data = os.read(self.fileno(), 2**18)
        except BlockingIOError:
            return []
        except ConnectionError:
            data = b""
        if not data:
            raise EOFError
        unread, messages = self._unread, []
        unread += data
        while len(unread) >= (end := _LENGTH_BYTES + int.from_bytes(unread[:_LENGTH_BYTES])):
            messages.append(pickle.loads(unread[_LENGTH_BYTES:end]))
            del unread[:end]
        return messages
