"""A column of times as seconds from its first row, which rise and leave no gap."""

import re
from array import array
from operator import sub
from statistics import median_low

from dvoc.common.errors import InputError, quoted
from dvoc.scenario.csv_cells import Column, Kind, kind_of
from dvoc.scenario.csv_dates import Timestamps, clock_times
from dvoc.scenario.csv_numbers import read_numbers
from dvoc.scenario.fields import LARGEST
from dvoc.scenario.profile_file import DAY_S, Notation

_UNITS_S = {
    "s|secs?|seconds?": 1,
    "ms|milliseconds?": 1e-3,
    "mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "days?": DAY_S,
}
_GAP_STEPS = 1.75
_FEW_ROWS = 10
_SPREADSHEET_DAYS = range(36_526, 54_789)  # The years 2000 to 2049.
_UNIX_MILLISECONDS = 1e11


def read_times(column: Column, notation: Notation) -> "array[float]":
    kind = kind_of(column.cells[0])
    if kind in (Kind.DATE, Kind.STAMP):
        return _dated(Timestamps(column), notation)
    if kind not in (Kind.CLOCK, Kind.NUMBER):
        raise column.error(0, "is not a time: write seconds, 13:30 or 2025-06-21 13:30")
    times = clock_times(column) if kind is Kind.CLOCK else _seconds(column, notation.decimal)
    # A few times, in seconds or hours apart, are the corners of a curve and no meter's readings.
    is_drawn = len(times) < _FEW_ROWS and (
        kind is Kind.NUMBER or all(step_s > 3600 for step_s in map(sub, times[1:], times))
    )
    return _checked(times, column, notation.max_gap_s or (LARGEST if is_drawn else None))


def _seconds(column: Column, decimal: str | None) -> list[float]:
    """In the unit that ends the column's name, if one does."""
    numbers = read_numbers(column, decimal)
    units_s = [
        unit_s
        for name in column.names[-1:]
        for words, unit_s in _UNITS_S.items()
        if re.search(rf"(?<![^\W_])(?<!of )(?<!of_)(?:{words})(?:[ _]of[ _]\w+)?\W*$", name.lower())
    ]
    step = numbers[1] - numbers[0] if len(numbers) > 1 else 0
    if not units_s and int(numbers[0]) in _SPREADSHEET_DAYS and 0 < step <= 1:
        raise column.error(
            0,
            "could be seconds or a spreadsheet's count of days; "
            "name the column time_s or time_days",
        )
    unit_s = units_s[0] if units_s else 1e-3 if numbers[0] > _UNIX_MILLISECONDS else 1
    return [(number - numbers[0]) * unit_s for number in numbers]


def _dated(stamps: Timestamps, notation: Notation) -> "array[float]":
    """In the one order of day and month in which the rows follow each other."""
    readings, errors = {}, []
    for order in stamps.orders(notation.date_order):
        times = stamps.times(order, notation.time_zone)
        try:
            readings[order] = _checked(times, stamps.column, notation.max_gap_s)
        except _StepError as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.index)
    first, *others = readings.values()
    for other in others:
        if other != first:
            index = [a == b for a, b in zip(first, other, strict=True)].index(False)
            choices = " or ".join(f'"{order}"' for order in readings)
            raise stamps.column.error(index, f"is an ambiguous date; give date_order = {choices}")
    return first


class _StepError(InputError):
    def __init__(self, column: Column, index: int, cause: str) -> None:
        super().__init__(*column.error(index, cause).args)
        self.index = index


def _checked(times: list[float], column: Column, max_gap_s: float | None) -> "array[float]":
    seconds = array("d", [time_s - times[0] for time_s in times])
    steps = list(map(sub, seconds[1:], seconds))
    usual_s = median_low(steps or [0])
    is_even = usual_s > 0 and 2 * sum(0.8 < x / usual_s < 1.2 for x in steps) >= len(steps)
    longest_s = max_gap_s or (_GAP_STEPS * usual_s if is_even else LARGEST)
    # A row out of place also leaves a gap, so this is looked for first.
    wrong = [index for index, x in enumerate(steps, 1) if not x >= 1 / LARGEST]
    for index in wrong or [index for index, x in enumerate(steps, 1) if x > longest_s + 1e-6]:
        step_s, before = steps[index - 1], quoted(column.cells[index - 1])
        if not wrong:
            cause = f"follows {before} after a gap of {step_s:.10g} s; fill it, or allow it"
            cause += f" with max_gap_s = {step_s:.10g}"
        elif step_s < 0:
            cause = f"is earlier than {before} above it, so time runs backwards"
        else:
            cause = "is the same time as the row above"
        if abs(abs(step_s - usual_s) - 3600) < 1 and kind_of(column.cells[index]) is Kind.STAMP:
            cause += '. If the clocks changed here, give a time_zone such as "Europe/Berlin"'
        raise _StepError(column, index, cause)
    if seconds[-1] > LARGEST:
        raise _StepError(column, len(steps), f"is more than {LARGEST:g} s after the first row")
    return seconds
