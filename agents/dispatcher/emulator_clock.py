"""What the dispatcher knows of the emulator's clock and state. The caller tells its own time."""

import math
from typing import NamedTuple

from agents.refusals import NO_EMULATOR, STALLED
from dvoc.common.errors import InputError
from dvoc.operation.orders import COMMAND_LIFE_S
from dvoc.operation.telemetry import SILENT_AFTER_S, State, Timestamp

_BACKLOG_S = 0.5


class Arrival(NamedTuple):
    """A command's place in the emulator's time."""

    run: str
    time_s: float
    expires_s: float
    """On the emulator's wall clock."""
    give_up_at: float
    """On ours."""


class EmulatorClock:
    """States and commands share one connection, so the last state heard dates each command."""

    def __init__(self) -> None:
        self._state = b""
        self._heard_at = self._resumed_at = -math.inf

    def hear(self, state: bytes, now: float) -> None:
        if now - self._heard_at > SILENT_AFTER_S and self._state:
            self._resumed_at = now
        self._state, self._heard_at = state, now

    def reconnected(self) -> None:
        """A new connection has no backlog."""
        self._state, self._heard_at = b"", -math.inf

    def latest(self, now: float) -> Timestamp | None:
        return Timestamp.decode(self._state) if now - self._heard_at < SILENT_AFTER_S else None

    def socs(self, run: str) -> dict[str, float]:
        """Each battery's charge in the last state heard, if that is of this run."""
        state = State.decode(self._state)
        inverters = state.inverters if state and state.run == run else {}
        return {name: x.soc for name, x in inverters.items() if x.soc is not None}

    def date(self, now: float) -> Arrival:
        """Raises `InputError` for a command that finds no grid, or that may be old."""
        if not (stamp := self.latest(now)):
            raise InputError(NO_EMULATOR)
        if now - self._resumed_at < _BACKLOG_S:
            raise InputError(STALLED)
        expires_s = stamp.clock.wall_time_s + COMMAND_LIFE_S
        return Arrival(stamp.run, stamp.time_s, expires_s, now + COMMAND_LIFE_S)
