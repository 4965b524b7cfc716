"""Which processes are alive, judged from their heartbeats and wills."""

import time
from collections.abc import Callable

from dvoc.messaging.session import Message
from dvoc.operation.telemetry import OFFLINE_AFTER_S, Status

_MOST_PROCESSES = 4096


class Heartbeats:
    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self._heard: dict[tuple[str, str], tuple[Status, float]] = {}

    def hear(self, message: Message) -> None:
        status = Status.decode(message.payload)
        if status is None or not message.topic.endswith(f"/{status.role}/{status.name}"):
            return
        key = status.role, status.name
        known, _ = self._heard.get(key, (None, 0))
        if known is None and len(self._heard) >= _MOST_PROCESSES:
            return
        if known and not status.online and known.incarnation != status.incarnation:
            return  # A dead process's will, arriving after its successor's first heartbeat.
        age = abs(time.time() - status.sent_at) if message.retained else 0
        self._heard[key] = status, self._now() - age

    def processes(self) -> list[Status]:
        """Every process heard of. A frozen one sends no will, so silence also means offline."""
        oldest = self._now() - OFFLINE_AFTER_S
        return [
            status if heard_at > oldest else status.model_copy(update={"online": False})
            for _, (status, heard_at) in sorted(self._heard.items())
        ]
