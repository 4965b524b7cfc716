"""A run's length and its recording's interval, in steps."""

import math

from dvoc.common.errors import InputError
from dvoc.scenario.fields import LARGEST
from dvoc.scenario.model import Scenario

RECORD_EVERY_S = 0.01


def last_step(scenario: Scenario, duration_s: float | None) -> int | None:
    """None if neither the caller nor the scenario sets an end."""
    if duration_s is None:
        duration_s = scenario.run.duration_s
    if duration_s is not None and not 0 <= duration_s <= LARGEST:
        raise InputError(f"duration: must be from 0 to {LARGEST:g} seconds, not {duration_s:g}")
    return None if duration_s is None else scenario.step_at(duration_s)


def record_stride(scenario: Scenario, every_s: float | None) -> int:
    step_s = scenario.run.step_s
    if every_s is None:
        every_s = scenario.run.record_every_s
    if every_s is None:
        return max(1, round(RECORD_EVERY_S / step_s))
    if not 0 < every_s <= LARGEST or not math.isclose(every_s / step_s, round(every_s / step_s)):
        raise InputError(
            f"record-every: must be a whole number of steps of {step_s:g} s, not {every_s:g} s"
        )
    return round(every_s / step_s)
