"""The dispatcher's refusals that say nothing of the command, which may be sent again."""

NO_EMULATOR = "the grid is not running: the emulator is silent or has not started"
STALLED = "the command may have been held up by a stall; send it again"
STARTING = "the grid is starting; send the command again"
TRANSIENT = NO_EMULATOR, STALLED, STARTING
