"""A run's length and its recording's interval, in steps."""

import math
from numbers import Real

from dvoc.common.errors import InputError, quoted
from dvoc.common.fields import LARGEST
from dvoc.scenario.model import Scenario

RECORD_EVERY_S = 0.01


def last_step(scenario: Scenario, duration_s: float | None) -> int | None:
    """None if neither the caller nor the scenario sets an end."""
    if duration_s is None:
        duration_s = scenario.run.duration_s
    return None if duration_s is None else scenario.step_at(check_seconds("duration", duration_s))


def check_seconds(name: str, seconds: float) -> float:
    is_number = isinstance(seconds, Real)
    if not (is_number and 0 <= seconds <= LARGEST):
        given = f"{seconds:g}" if is_number else quoted(seconds)
        raise InputError(f"{name}: must be from 0 to {LARGEST:g} seconds, not {given}")
    return seconds


def record_stride(scenario: Scenario, every_s: float | None) -> int:
    step_s = scenario.run.step_s
    if every_s is None:
        every_s = scenario.run.record_every_s
    if every_s is None:
        return max(1, round(RECORD_EVERY_S / step_s))
    if not isinstance(every_s, Real):
        raise InputError(f"record-every: must be a number of seconds, not {quoted(every_s)}")
    if not 0 < every_s <= LARGEST or not math.isclose(every_s / step_s, round(every_s / step_s)):
        raise InputError(
            f"record-every: must be a whole number of steps of {step_s:g} s, not {every_s:g} s"
        )
    return round(every_s / step_s)
