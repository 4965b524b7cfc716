"""The refusals that say nothing of the command, which may be sent again."""

from dvoc.operation.orders import COMMAND_LIFE_S

NO_EMULATOR = "the grid is not running: the emulator is silent or has not started"
STALLED = "the command may have been held up by a stall; send it again"
STARTING = "the grid is starting; send the command again"
QUEUED_TOO_LONG = "the command waited too long behind others; nothing has changed"
_EXPIRED = f" for {COMMAND_LIFE_S:g} s; nothing has changed"
"""How the emulator ends the refusal of an order that came too late to it, or to a unit."""
TRANSIENT = NO_EMULATOR, STALLED, STARTING, QUEUED_TOO_LONG, f"it was held up{_EXPIRED}"


def is_transient(error: str | None) -> bool:
    return error is not None and (error in TRANSIENT or error.endswith(_EXPIRED))
