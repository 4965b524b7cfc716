"""Values against time, by which loads and the sun vary. It imports no NumPy."""

import bisect
import math
from collections.abc import Sequence
from functools import cached_property
from operator import sub
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from dvoc.scenario.fields import LARGEST, AnyCase, Flag, Name, Number, Positive, Table
from dvoc.scenario.profile_file import DAY_S, FileField, Notation, TimeZone

_FILE_KEYS = ("column", *Notation._fields)


class Segment(NamedTuple):
    """A profile from one instant to its next row."""

    value: float
    slope: float
    until_s: float


class Profile(Table):
    name: Name
    """Unique among profiles."""
    time_s: tuple[Number, ...] = ()
    """The rows' times, rising. Give these and `values`, or else a file."""
    values: tuple[Number, ...] = ()
    """One for each time. They are linear between rows."""
    file: FileField | None = None
    """A CSV file, relative to the scenario."""
    column: Annotated[str, Field(strict=True)] | None = None
    """The values' header. By default, the only column of numbers."""
    date_order: Annotated[Literal["dmy", "mdy", "ymd"], AnyCase] | None = None
    """For dates that make sense in more than one order."""
    time_zone: TimeZone | None = None
    """Of timestamps that have no offset, such as `Europe/Berlin`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the file does not show it."""
    max_gap_s: Positive | None = None
    """The longest step allowed between rows."""
    scale: Number = 1.0
    """Multiplies the values."""
    repeat: Flag = False
    """Starts again after each period."""

    @model_validator(mode="after")
    def _has_rows(self) -> Self:
        if self.file:
            if self.time_s or self.values:
                raise ValueError("file: give either this, or time_s and values")
            return self
        for key in _FILE_KEYS:
            if getattr(self, key) is not None:
                raise ValueError(f"{key}: only a profile from a file has this")
        if not (self.time_s or self.values):
            raise ValueError("needs a file, or time_s and values")
        if len(self.values) != len(self.time_s):
            raise ValueError(f"values: {len(self.values)} of them for {len(self.time_s)} times")
        for index, step_s in enumerate(map(sub, self.time_s[1:], self.time_s)):
            if step_s < 1 / LARGEST:
                raise ValueError(f"time_s: it must rise, and does not after {self.time_s[index]:g}")
        return self

    def rows(self) -> tuple[Sequence[float], Sequence[float]]:
        """The times, and the values before `scale`. The first call parses the file."""
        if not self.file:
            return self.time_s, self.values
        notation = Notation(self.date_order, self.time_zone, self.decimal, self.max_gap_s)
        return self.file.rows(self.column, notation)

    def inline(self) -> "Profile":
        """The same profile, with no need of a file."""
        times, values = map(tuple, self.rows())
        return self.model_copy(
            update=dict.fromkeys(("file", *_FILE_KEYS)) | {"time_s": times, "values": values}
        )

    @cached_property
    def _period_s(self) -> float:
        """A day whose last row is 23:45 lasts 24 h, and so does one whose last is 24:00."""
        times, _ = self.rows()
        span_s = times[-1] - times[0]
        days_s = math.ceil(span_s / DAY_S - 1e-9) * DAY_S
        longest_step_s = max(map(sub, times[1:], times), default=0)
        return days_s if 0 < days_s - span_s <= longest_step_s + 1e-3 else span_s

    def segment(self, at_s: float) -> Segment:
        """Its `until_s` is later than `at_s`, by more than rounding can undo."""
        times, values = self.rows()
        ahead_s = at_s + 16 * math.ulp(abs(at_s) + abs(times[0]) + 1)
        period_s = self._period_s if self.repeat else 0
        lap_s = math.floor((ahead_s - times[0]) / period_s) * period_s if period_s else 0
        row = bisect.bisect(times, ahead_s - lap_s)
        if row == 0:
            return Segment(self.scale * values[0], 0.0, times[0] + lap_s)
        if row < len(times):
            end_s, end = times[row], values[row]
        else:
            end_s, end = times[0] + period_s if period_s else math.inf, values[0]
        start_s, start = times[row - 1], values[row - 1]
        slope = (end - start) / (end_s - start_s) if start_s < end_s < math.inf else 0.0
        value = start + slope * max(at_s - lap_s - start_s, 0)
        return Segment(self.scale * value, self.scale * slope, end_s + lap_s)
