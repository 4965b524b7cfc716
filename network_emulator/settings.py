"""What a live run is asked to do, checked before anything starts."""

import math
from dataclasses import dataclass
from pathlib import Path

from dvoc.common.errors import InputError
from dvoc.scenario.model import Scenario
from dvoc.scenario.timing import last_step, record_stride

_LONGEST_PERIOD_S = 0.5
_SCOPE_EVERY_S = 0.01
_HURRIED_BELOW_S = 5e-4
"""A sleep overshoots by a good part of a step this short."""
_HURRY_S = 1.5e-4
_TO_WAKE_AN_INVERTER_S = 3e-5
_SPIN_S = 2e-3


@dataclass(frozen=True)
class Settings:
    speed: float | None
    """Grid seconds in a wall second. None is unpaced."""
    period_s: float | None
    hurry_s: float
    """The end of each wait for the clock that is spent awake."""
    spin_s: float
    """How long each side of the link yields its core before it sleeps. Where steps leave time to
    wake every inverter it is 0, and the cores rest."""
    last_step: int | None
    record_stride: int
    scope_stride: int
    recording: Path | None
    summary: Path | None
    strict: bool

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        speed: float | None = 1.0,
        duration_s: float | None = None,
        recording: Path | None = None,
        record_every_s: float | None = None,
        summary: Path | None = None,
        strict: bool = False,
    ) -> "Settings":
        step_s = scenario.run.step_s
        if speed is not None and not step_s / _LONGEST_PERIOD_S <= speed < math.inf:
            raise InputError(
                f"--speed: must be max, or a number from {step_s / _LONGEST_PERIOD_S:g} up, "
                f"not {speed:g}"
            )
        period_s = step_s / speed if speed else 0
        is_hurried = period_s < _HURRIED_BELOW_S
        is_crowded = period_s < 2 * _TO_WAKE_AN_INVERTER_S * len(scenario.inverters)
        return cls(
            speed=speed,
            period_s=period_s or None,
            hurry_s=_HURRY_S * is_hurried,
            spin_s=(_SPIN_S + period_s) * (is_hurried or is_crowded),
            last_step=last_step(scenario, duration_s),
            record_stride=record_stride(scenario, record_every_s),
            scope_stride=max(1, math.floor(_SCOPE_EVERY_S / step_s + 1e-9)),
            recording=recording,
            summary=summary,
            strict=strict,
        )
