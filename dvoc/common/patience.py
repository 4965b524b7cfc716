"""Time-outs that a stall of this process does not use up.

When a machine is suspended or swamped, whoever is awaited has most likely stood still as well.
"""

from time import monotonic, sleep

_FEWEST_LOOKS = 10


class Stopwatch:
    """Wall time, in which the pause between two readings counts only up to a limit."""

    def __init__(self, longest_pause_s: float) -> None:
        self._longest_pause_s = longest_pause_s
        self._last = 0.0, monotonic()

    def read(self) -> float:
        (elapsed_s, read_at), now = self._last, monotonic()
        elapsed_s += min(now - read_at, self._longest_pause_s)
        self._last = elapsed_s, now  # In one assignment, since two threads may read.
        return elapsed_s


class Patience:
    """For a loop that looks often. No pause between two looks takes more than a tenth of it."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._stopwatch = seconds, Stopwatch(seconds / _FEWEST_LOOKS)

    def left_s(self) -> float:
        return max(0.0, self._seconds - self._stopwatch.read())

    def is_over(self) -> bool:
        return self.left_s() == 0


def sleep_awake(seconds: float) -> None:
    """In pieces, so that a stall takes the place of one at most."""
    for _ in range(_FEWEST_LOOKS):
        sleep(seconds / _FEWEST_LOOKS)
