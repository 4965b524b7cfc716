"""Values against time, by which loads and the sun vary. It imports no NumPy."""

import bisect
import math
from itertools import pairwise
from typing import NamedTuple, Self

from pydantic import model_validator

from dvoc.scenario.fields import Flag, Name, Number, Table


class Segment(NamedTuple):
    """A profile from one instant to its next row."""

    value: float
    slope: float
    until_s: float


class Profile(Table):
    name: Name
    time_s: tuple[Number, ...]
    values: tuple[Number, ...]
    scale: Number = 1.0
    repeat: Flag = False

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if not 0 < len(self.values) == len(self.time_s):
            raise ValueError(f"values: {len(self.values)} of them for {len(self.time_s)} times")
        if any(b <= a for a, b in pairwise(self.time_s)):
            raise ValueError("time_s: it must rise")
        return self

    def segment(self, at_s: float) -> Segment:
        times, values = self.time_s, self.values
        period = times[-1] - times[0]
        lap = math.floor((at_s - times[0]) / period) * period if self.repeat and period else 0
        row = bisect.bisect(times, at_s - lap)
        if row == 0:
            return Segment(self.scale * values[0], 0.0, times[0] + lap)
        if row == len(times):
            until_s = at_s if self.repeat and period else math.inf
            return Segment(self.scale * values[-1], 0.0, until_s)
        slope = (values[row] - values[row - 1]) / (times[row] - times[row - 1])
        value = values[row - 1] + slope * (at_s - lap - times[row - 1])
        return Segment(self.scale * value, self.scale * slope, times[row] + lap)
